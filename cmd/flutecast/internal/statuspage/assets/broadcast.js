// The view of one broadcast, and what can be done to it as a whole.

import { showCommand } from "./command.js";
import { $, fill } from "./dom.js";
import { act, ask } from "./feedback.js";
import * as files from "./files.js";
import { clock, count, facts, hasEnded, nameOf, rate, stateOf } from "./format.js";
import * as meter from "./meter.js";
import { showPicker } from "./picker.js";
import * as receivers from "./receivers.js";
import { changeBroadcast } from "./settings.js";
import { showUpload } from "./upload.js";
import * as xmb from "./xmb.js";

// query asks for the pages that are open.
export const query = (id) => ({
  session: id,
  "find-file": files.pager.find,
  "first-file": files.pager.from,
  "find-receiver": receivers.pager.find,
  "first-receiver": receivers.pager.from,
});

export function reset() {
  files.pager.reset();
  receivers.pager.reset();
}

export function show(session, server) {
  const ended = hasEnded(session);
  fill($("#summary"), {
    name: nameOf(session),
    state: stateOf(session),
    rate: session.state === "active" && rate(meter.bits(meter.sessionKey(session))),
    facts: facts(
      session.rate > 0 && `up to ${rate(session.rate)} on the wire`,
      session.priority > 0 ? `priority ${session.priority}` : "ordinary priority",
      `group ${session.group}, TSI ${session.tsi}`,
      session.tunnel && `tunnel to ${session.tunnel}`,
      session.provider !== "*" && session.provider,
      `session ${session.id}`,
    ),
    period: periodOf(session, Date.parse(server.time)),
  });
  $("#change").hidden = $("#stop").hidden = $("#steps").hidden = ended;
  $("#resume").hidden = $("#delete").hidden = !ended;
  $("#change").onclick = () => changeBroadcast(session);
  $("#stop").onclick = () => stop(session);
  $("#resume").onclick = () => act(xmb.resume(session), "The broadcast has started again.", "The broadcast did not start");
  $("#delete").onclick = () => remove(session);
  showCommand(session, server);
  showPicker(session);
  showUpload(session);
  files.show(session);
  receivers.show(session);
}

function periodOf(session, now) {
  const { start, stop, closes, sent_files } = session.detail;
  if (hasEnded(session)) {
    const unsent = session.file_count - sent_files;
    const loss = unsent > 0 ? ` It left ${count(unsent, "file")} unsent.` : "";
    const kept = now < Date.parse(closes) ? `Its files and the list of receivers are kept until ${clock(closes)}.` : "Its files and the list of receivers are no longer kept.";
    return [`This broadcast ended at ${clock(stop)}.${loss} ${kept}`, unsent > 0 ? "warn" : ""];
  }
  if (now < Date.parse(start)) return [`This broadcast starts at ${clock(start)}. Files that you add wait until then.`, "warn"];
  return [stop && `This broadcast ends at ${clock(stop)}.`, ""];
}

async function stop(session) {
  const unsent = session.file_count - session.detail.sent_files;
  const text = `${unsent > 0 ? `It has ${count(unsent, "file")} still to send. ` : ""}Receivers keep the files that they have. You can start it again.`;
  if (await ask({ title: "Stop this broadcast?", subject: nameOf(session), text, yes: "Stop broadcast" })) {
    act(xmb.stop(session), "The broadcast has stopped.", "The broadcast did not stop");
  }
}

async function remove(session) {
  const text = "The server deletes its files and reports, and its command stops working. Receivers keep the files that they have.";
  if (!(await ask({ title: "Delete this broadcast?", subject: nameOf(session), text, yes: "Delete broadcast" }))) return;
  if (await act(xmb.remove(session), "The broadcast is deleted.", "The broadcast was not deleted")) location.hash = "#/";
}
