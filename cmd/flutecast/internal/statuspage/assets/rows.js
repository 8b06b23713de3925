// Sessions, files, bearers, deliveries and errors.

import * as api from "./api.js";
import { $, fill, list } from "./dom.js";
import { clock, count, facts, fileName, rate, size } from "./format.js";

export function showSessions(sessions, rateOf) {
  list($("#sessions"), "#session-row", sessions, (s) => s.id, (row, session) => {
    const hidden = session.file_count - (session.files?.length ?? 0);
    fill(row, {
      name: session.name || `Service ${session.service_id}`,
      state: [session.state, { active: "good", announced: "warn" }[session.state] ?? ""],
      facts: facts(
        `Session ${session.id}`,
        session.provider !== "*" && session.provider,
        session.ingest_mode,
        `${session.group} TSI ${session.tsi}${session.tunnel ? `, tunnel to ${session.tunnel}` : ""}`,
        session.priority > 0 && `priority ${session.priority}`,
        session.rate > 0 && `up to ${rate(session.rate)}`,
      ),
      rate: rate(rateOf(session)),
      more: hidden > 0 ? `and ${count(hidden, "more file")}` : "",
    });
    const picker = $("input", row);
    $(".send", row).hidden = !session.push_url;
    $(".send", row).onclick = () => picker.click();
    picker.onchange = () => sendFiles(row, session, picker);
    list($(".files", row), "#file-row", session.files, (f) => f.location, (item, file) => {
      showFile(item, file);
      $(".cancel", item).onclick = () => cancelFile(row, session, file);
    });
  });
}

function notify(row, text, failed = false) {
  $(".notice", row).textContent = text;
  $(".notice", row).classList.toggle("bad", failed);
}

async function sendFiles(row, session, picker) {
  const files = [...picker.files];
  const failures = [];
  picker.value = "";
  $(".send", row).disabled = true;
  for (const file of files) {
    await api
      .send(session, file, (share) => notify(row, `Uploading ${file.name}: ${Math.floor(share * 100)}%`))
      .catch((error) => failures.push(`${file.name} was not accepted: ${error.message}.`));
  }
  $(".send", row).disabled = false;
  notify(row, failures.join(" ") || `Accepted ${count(files.length, "file")}.`, failures.length > 0);
  dispatchEvent(new Event("edited"));
}

async function cancelFile(row, session, file) {
  const name = fileName(file.location);
  if (!confirm(`Withdraw ${name}? Receivers that lack it will not get it.`)) return;
  await api.cancel(session, file).then(
    () => notify(row, `Withdrew ${name}.`),
    (error) => notify(row, `${name} was not withdrawn: ${error.message}.`, true),
  );
  dispatchEvent(new Event("edited"));
}

function showFile(item, file) {
  const sending = file.state === "transmitting";
  const rounds = file.rounds < 0 ? `carousel, round ${file.round}` : file.rounds > 1 && `round ${file.round} of ${file.rounds}`;
  fill(item, {
    name: fileName(file.location),
    facts: facts(size(file.size), file.fec && `FEC ${file.fec}`, file.priority > 0 && `priority ${file.priority}`),
    state: facts(sending ? `${file.state} ${Math.floor(file.progress * 100)}%` : file.state, sending && rounds),
    who: count(file.confirmed, "receiver"),
    cancel: file.state === "sent" || file.state === "failed" ? "Remove" : "Cancel",
  });
  $(".state p", item).classList.toggle("bad", file.state === "failed");
  $("progress", item).value = file.state === "sent" ? 1 : file.progress;
  showPeople(item, (file.receivers ?? []).map((r) => ({ name: r.name, path: pathOf(r, file) })));
}

function pathOf(receiver, file) {
  if (!receiver.success) return [receiver.reason || "failed", "bad"];
  if (receiver.repaired_bytes === 0) return ["multicast", "good"];
  if (receiver.repaired_bytes >= file.size) return ["unicast", "warn"];
  return [`multicast + ${size(receiver.repaired_bytes)} unicast`, "warn"];
}

function showPeople(item, people) {
  const button = $(".who", item);
  button.disabled = people.length === 0;
  button.onclick = () => {
    const open = !$(".people", item).toggleAttribute("hidden");
    button.setAttribute("aria-expanded", open);
  };
  list($(".people", item), "#person-row", people, (_, i) => i, fill);
}

export function showBearers(mb2, rateOf) {
  $("#mb2").hidden = !mb2;
  const peers = mb2?.peers ?? [];
  fill($("#mb2"), {
    summary: facts(`${peers.filter((p) => p.connected).length} of ${count(peers.length, "peer")} connected`, count(peers.reduce((n, p) => n + p.tmgis, 0), "TMGI")),
  });
  list($("#bearers"), "#bearer-row", mb2?.bearers, (b) => `${b.tmgi}/${b.flow}`, (row, b) => {
    const drops = Object.entries(b.counters.dropped ?? {}).map(([reason, n]) => n > 0 && `${n.toLocaleString("en")} dropped (${reason})`);
    fill(row, {
      name: `TMGI ${b.tmgi}, flow ${b.flow}`,
      state: [b.state, { active: "good", waiting: "warn", failed: "bad" }[b.state]],
      facts: facts(b.peer, b.address, `priority ${b.priority}`, b.guaranteed > 0 && `${rate(b.guaranteed)} guaranteed`, `up to ${rate(b.rate)}`, `until ${clock(b.expires)}`),
      packets: facts(`${count(b.counters.packets, "packet")} forwarded`, ...drops),
      rate: rate(rateOf(b)),
    });
  });
}

export function showDeliveries(deliveries) {
  list($("#deliveries"), "#file-row", deliveries, (d) => d.id, (item, d) => {
    fill(item, {
      name: d.name,
      facts: facts(d.emergency && "EMERGENCY", size(d.size), `${d.sender} to ${d.target}`),
      state: clock(d.time),
      who: `${d.completed} of ${d.recipients} have it`,
    });
    $(".cancel", item).hidden = true;
    $("progress", item).value = d.completed / (d.recipients || 1);
    const path = (m) => (m.via ? [m.via, m.via === "mbms" ? "good" : "warn"] : [m.outcome, ""]);
    showPeople(item, (d.members ?? []).map((m) => ({ name: m.user, path: path(m) })));
  });
}

export function showErrors(errors) {
  list($("#errors"), "#error-row", errors, (e) => e.time + e.message, (row, e) =>
    fill(row, { time: clock(e.time), session: e.session_id && `Session ${e.session_id}`, message: e.message }),
  );
}
