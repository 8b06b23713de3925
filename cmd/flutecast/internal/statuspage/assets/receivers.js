// What each receiver has reported of a broadcast's files.

import { $, fill, list } from "./dom.js";
import { andMore, clock, count, facts, fileName, hasEnded, number } from "./format.js";
import { Pager } from "./pager.js";

const section = $("#receivers");
export const pager = new Pager(section);

export function show(session) {
  const { detail, reporting, failing, file_count: total } = session;
  const none = hasEnded(session) ? "There are no receivers to list." : "A receiver appears here when it reports its first file.";
  pager.show(detail.receiver_page, reporting);
  fill(section, {
    summary: reporting > 0 && facts(`${number(reporting)} reported`, failing > 0 && `${number(failing)} with failures`),
    empty: pager.find ? "No receiver has that name or ID." : none,
  });
  list($(".rows", section), "#receiver-row", detail.receivers, (r) => r.id, (row, r) => {
    const has = `has ${number(r.confirmed)} of ${count(total, "file")}`;
    fill(row, {
      name: r.name,
      facts: facts(r.failed > 0 && has, `last report ${clock(r.time)}`, r.id !== r.name && `ID\u00a0${r.id}`),
      state: r.failed > 0 ? [`${count(r.failed, "file")} failed`, "bad"] : [has, r.confirmed === total ? "good" : ""],
      more: andMore(r.failed - r.failures.length),
    });
    list($(".failures", row), "#failure-row", r.failures, (f) => f.location, (item, f) =>
      fill(item, { name: fileName(f.location), reason: f.reason || "The receiver gave no reason." }),
    );
  });
}
