// Polls the server, and shows the sign-in form, the home view or one broadcast.

import * as api from "./api.js";
import * as broadcast from "./broadcast.js";
import { $, fill, holdFocus, list, plain } from "./dom.js";
import { clock, facts, nameOf, problem } from "./format.js";
import * as home from "./home.js";
import * as meter from "./meter.js";

const pollMs = 1000;
const hiddenPollMs = 10000;

let timer;
let turn = 0; // a reply that a later request overtook is dropped
let arriving = false; // the next view takes the focus
let seenAt;

const sessionID = () => location.hash.match(/^#\/broadcasts\/(\d+)$/)?.[1];

async function poll() {
  clearTimeout(timer);
  const mine = ++turn;
  const began = performance.now();
  const id = sessionID();
  const [view, error] = await api.view(id && broadcast.query(id)).then((v) => [v], (e) => [undefined, e]);
  if (mine !== turn) return;
  if (error?.status === 401) return askForToken(error);
  // A server that is slow to answer is asked less often.
  timer = setTimeout(poll, document.hidden ? hiddenPollMs : Math.max(pollMs, view ? 2 * (performance.now() - began) : 0));
  const restoreFocus = holdFocus();
  $("main").classList.toggle("stale", !view);
  if (view) show(view, id);
  else showOffline(error);
  restoreFocus();
}

function showOffline(error) {
  const age = seenAt ? ` What you see is from ${clock(seenAt)}.` : "";
  fill(document, {
    link: ["offline", "bad"],
    role: "",
    trouble: [`No contact: ${error.message}.${age} This page keeps trying.`, "bad"],
  });
}

function askForToken(error) {
  $("main").hidden = true;
  fill(document, { link: ["signed out", ""], trouble: "", refusal: api.token() && `Refused: ${error.message}.` });
  // Only a new page is sure to hold nothing of the last user's.
  if (seenAt) return location.reload();
  api.setToken("");
  $("#sign-in").hidden = false;
  $("#token").focus();
}

function show(view, id) {
  const { version, provider, role, bmsc } = view;
  const standby = role === "standby";
  const session = id && bmsc.sessions.find((s) => s.id === id);
  const path = bmsc.tunnel ? `tunnel to ${bmsc.tunnel}` : `multicast on ${bmsc.interface || "loopback"}`;
  seenAt = Date.now();
  meter.take(bmsc);
  fill(document, {
    about: facts(version, path, provider === "*" ? "operator" : provider),
    link: ["connected", "good"],
    role: [role, standby ? "warn" : "good"],
    trouble: [standby && standbyText(view.role_reason), "warn"],
  });
  document.title = plain(facts(session && nameOf(session), "Flutecast"));
  $("#sign-in").hidden = true;
  $("#sign-out").hidden = !api.token();
  $("main").hidden = standby;

  const current = session ? "#broadcast" : id ? "#missing" : "#home";
  for (const name of ["#broadcast", "#missing", "#home"]) $(name).hidden = name !== current;
  if (session) broadcast.show(session, bmsc);
  else if (!id) home.show(view);
  showErrors(bmsc.errors.filter((e) => !id || e.session_id === id), !id);
  if (arriving) $("h2", $(current)).focus();
  arriving = false;
}

function standbyText(reason) {
  return `This server is on standby${reason ? `: ${reason}` : ""}. It shows and sends no broadcasts until it takes over. Open the active server to work with them.`;
}

function showErrors(errors, withSession) {
  $("#errors").hidden = errors.length === 0;
  list($("#errors .rows"), "#error-row", errors, (e) => e.time + e.message, (row, e) =>
    fill(row, { time: clock(e.time), session: withSession && e.session_id && `Session ${e.session_id}`, message: problem(e.message) }),
  );
}

function arrive() {
  arriving = true;
  broadcast.reset();
  poll();
}

$("#sign-in").onsubmit = (event) => {
  event.preventDefault();
  api.setToken($("#token").value.trim());
  $("#token").value = "";
  arrive();
};
$("#sign-out").onclick = () => {
  api.setToken("");
  location.replace(location.pathname);
};
addEventListener("hashchange", arrive);
addEventListener("refresh", poll);
document.addEventListener("visibilitychange", () => !document.hidden && seenAt && poll());
poll();
