// The latest deliveries of the MCData server.

import { $, fill, list } from "./dom.js";
import { andMore, clock, count, facts, number, size } from "./format.js";

export function showDeliveries(mcdata) {
  $("#mcdata").hidden = !mcdata;
  if (!mcdata) return;
  fill($("#mcdata"), { summary: facts(`${count(mcdata.connected, "client")} connected`, `${size(mcdata.pool_used)} stored`) });
  list($("#mcdata .rows"), "#file-row", mcdata.deliveries, (d) => d.id, (row, d) => {
    const members = d.members ?? [];
    fill(row, {
      name: d.name,
      facts: facts(size(d.size), `${d.sender} to ${d.target}`, clock(d.time)),
      state: [d.emergency && "Emergency", "bad"],
      who: `${number(d.completed)} of ${count(d.recipients, "recipient")} confirmed it`,
      more: andMore(d.recipients - members.length),
    });
    $("progress", row).value = d.completed / (d.recipients || 1);
    $("progress", row).setAttribute("aria-label", "Recipients that confirmed it");
    list($(".people", row), "#person-row", members, (m) => m.user, (item, m) =>
      fill(item, { name: m.user, path: m.via ? [`by ${m.via}`, "good"] : [m.outcome, ""] }),
    );
  });
}
