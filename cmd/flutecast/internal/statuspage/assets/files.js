// The files of a broadcast. Only a receiver's report makes one count as confirmed.

import * as api from "./api.js";
import { $, fill, list, plain } from "./dom.js";
import { act, ask } from "./feedback.js";
import { andMore, count, facts, fileName, hasEnded, number, percent, problem, size } from "./format.js";
import { Pager } from "./pager.js";

const highestPriority = 100;
const section = $("#files");
export const pager = new Pager(section);

export function show(session) {
  const { detail, file_count: total } = session;
  pager.show(detail.file_page, total);
  fill(section, {
    summary: total > 0 && facts(
      `${number(detail.sent_files)} of ${number(total)} sent`,
      `${number(detail.confirmed_files)} confirmed by all`,
      detail.failed_files > 0 && `${number(detail.failed_files)} with failures`,
    ),
    empty: total > 0 ? "No file has that name." : hasEnded(session) ? "The server holds no files of this broadcast." : "There are no files yet.",
  });
  list($(".rows", section), "#file-row", session.files, (f) => `${session.id} ${f.location}`, (row, file) => {
    showFile(row, session, file);
    showActions(row, session, file);
  });
}

function showFile(row, session, file) {
  const known = Math.max(session.reporting, file.confirmed + file.failed);
  const tone = file.confirmed === 0 ? "" : file.confirmed < known ? "warn" : "good";
  const confirmed = `Confirmed by ${file.confirmed < known ? `${number(file.confirmed)} of ` : ""}${count(known, "receiver")}`;
  fill(row, {
    name: fileName(file.location),
    facts: facts(size(file.size), file.priority !== 0 && (file.priority === highestPriority ? "goes first" : `priority ${file.priority}`)),
    state: [stateOf(session, file), file.error ? "bad" : ""],
    who: [file.confirmed > 0 && confirmed, tone],
    failed: file.failed > 0 && `Failed at ${count(file.failed, "receiver")}`,
    more: andMore(file.confirmed + file.failed - file.receivers.length),
  });
  const bar = $("progress", row);
  bar.value = file.state === "sent" ? 1 : file.progress;
  bar.dataset.tone = file.state === "transmitting" ? "busy" : tone || (file.failed > 0 || file.error ? "bad" : "");
  bar.setAttribute("aria-label", `Share sent of ${plain(fileName(file.location))}`);
  $("details", row).hidden = file.confirmed + file.failed === 0;
  list($(".people", row), "#person-row", file.receivers, (_, i) => i, (item, r) => fill(item, { name: r.name, path: pathOf(r, file) }));
}

function stateOf(session, file) {
  if (file.error) return `Failed: ${problem(file.error)}`;
  switch (file.state) {
    case "sent":
      return file.confirmed + file.failed === 0 && "Sent, but no receiver has confirmed it";
    case "transmitting":
      return facts(`Sending, ${percent(file.progress)}`, file.rounds < 0 ? `round ${file.round}` : file.rounds > 1 && `round ${file.round} of ${file.rounds}`);
    case "pending":
      return "Waiting to be fetched";
    default:
      return session.state === "active" ? "Waiting for its turn" : "Waiting for the broadcast to start";
  }
}

function pathOf(receiver, file) {
  if (!receiver.success) return [receiver.reason || "failed, and gave no reason", "bad"];
  if (receiver.repaired_bytes === 0) return ["has it", "good"];
  return [receiver.repaired_bytes >= file.size ? "has it, all by unicast" : `has it, ${size(receiver.repaired_bytes)} by unicast`, "good"];
}

function showActions(row, session, file) {
  const name = fileName(file.location);
  // A new priority would send a file on air from its start.
  const waiting = !hasEnded(session) && ["pending", "fetched", "prepared"].includes(file.state);
  const first = waiting && file.priority < highestPriority && "Send first";
  const verb = file.state === "sent" || hasEnded(session) ? "Remove" : "Cancel";
  fill(row, { first, cancel: verb });
  $(".first", row).setAttribute("aria-label", plain(`Send first: ${name}`));
  $(".first", row).onclick = () => act(api.setPriority(session, file, highestPriority), `${name} goes first.`, `${name} keeps its place`);
  $(".cancel", row).setAttribute("aria-label", plain(`${verb} ${name}`));
  $(".cancel", row).onclick = async () => {
    const text = "The server deletes it. Receivers that have a part of it drop that part, and those that have all of it keep it.";
    if (await ask({ title: `${verb} this file?`, subject: name, text, yes: `${verb} file` })) {
      act(api.cancel(session, file), `${name} is ${verb === "Cancel" ? "cancelled" : "removed"}.`, `${name} is still there`);
    }
  };
}
