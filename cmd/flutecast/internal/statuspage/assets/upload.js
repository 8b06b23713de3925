// The progress and the failures of uploads. They go on while another view is open.

import { $, fill, holdFocus, list } from "./dom.js";
import { notify, refresh } from "./feedback.js";
import { andMore, count, facts, nameOf, number, size } from "./format.js";
import { Queue } from "./queue.js";

const maxFailures = 20; // that are listed
const redrawMs = 100; // thousands of small files would otherwise keep the browser drawing
const section = $("#uploads");
const queues = new Map(); // by push URL, which no later session has
let shown;
let timer;

export function upload(session, items) {
  let queue = queues.get(session.push_url);
  if (!queue || queue.stopped || (!queue.busy && queue.failures.length === 0)) {
    queue = new Queue(session, () => changed(session, queue));
    queues.set(session.push_url, queue);
  }
  queue.add(items);
}

function changed(session, queue) {
  if (!queue.busy) {
    const inView = !$("#broadcast").hidden && shown.id === session.id;
    notify(inView ? outcome(queue) : `${nameOf(session)}: ${outcome(queue)}`, queue.failures.length > 0 ? "bad" : "");
    refresh();
  }
  timer ??= setTimeout(redraw, redrawMs);
}

function outcome({ files, accepted, failures, stopped }) {
  if (accepted === files) return `The server has taken ${count(files, "file")}.`;
  const rest = [stopped && " You stopped the upload.", failures.length > 0 && ` ${count(failures.length, "file")} could not be uploaded.`];
  return `The server has taken ${number(accepted)} of ${count(files, "file")}.${rest.filter(Boolean).join("")}`;
}

function redraw() {
  clearTimeout(timer);
  timer = undefined;
  const restoreFocus = holdFocus();
  showUpload(shown);
  restoreFocus();
}

export function showUpload(session) {
  shown = session;
  const queue = queues.get(session.push_url);
  section.hidden = !queue || queue.accepted === queue.files;
  if (section.hidden) return;
  const { busy, failures } = queue;
  const [current] = queue.running.keys();
  fill(section, {
    summary: busy ? facts(`Uploading ${count(queue.files, "file")}`, `${number(queue.accepted)} done`, `${size(queue.doneBytes)} of ${size(queue.bytes)}`) : outcome(queue),
    now: busy && (queue.waitingFor ? `Waiting to try again: ${queue.waitingFor}.` : current.path),
    more: andMore(failures.length - maxFailures),
  });
  $("progress", section).value = queue.bytes ? queue.doneBytes / queue.bytes : queue.accepted / queue.files;
  $("progress", section).hidden = $("#stop-upload").hidden = !busy;
  $("#dismiss-upload").hidden = busy;
  $("#retry-upload").hidden = busy || failures.length === 0;
  list($(".rows", section), "#failure-row", failures.slice(0, maxFailures), (_, i) => i, (row, item) => fill(row, { name: item.path, reason: item.error }));
}

$("#stop-upload").onclick = () => queues.get(shown.push_url)?.stop();
$("#retry-upload").onclick = () => {
  const { failures } = queues.get(shown.push_url);
  queues.delete(shown.push_url);
  upload(shown, failures);
  redraw();
};
$("#dismiss-upload").onclick = () => {
  queues.delete(shown.push_url);
  redraw();
};
addEventListener("beforeunload", (event) => {
  if ([...queues.values()].some((queue) => queue.busy)) event.preventDefault();
});
