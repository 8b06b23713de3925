// The command that receives a broadcast.

import { $, fill, plain } from "./dom.js";
import { notify } from "./feedback.js";

let url = "";

// quote makes one word for a POSIX shell. Only a leading ~/ keeps its meaning.
function quote(word) {
  const [, home, rest] = word.match(/^(~\/|)(.*)$/s);
  return home + (/^[\w@%+:,./-]*$/.test(rest) ? rest : `'${rest.replaceAll("'", "'\\''")}'`);
}

function draw() {
  const word = (input) => quote(plain(input.value.trim() || input.defaultValue));
  fill($("#recv"), { iface: `--iface ${word($("#iface"))}`, out: `--out ${word($("#out"))}`, url: quote(url) });
}

export function showCommand(session, server) {
  url = session.detail.announcement_url;
  const local = /^(localhost\.?|127\.[\d.]+|\[::1\])$/.test(new URL(url).hostname);
  const loopback = !server.interface && !server.tunnel && !session.tunnel;
  const guess = likelyInterface(server.interface, local || loopback);
  if ($("#iface").defaultValue !== guess) $("#iface").defaultValue = guess;
  const reach = local ? (loopback ? "nowhere" : "local") : loopback ? "loopback" : "everywhere";
  for (const hint of $("#reach").children) hint.hidden = hint.dataset.when !== reach;
  draw();
}

// Loopback's name differs between systems, and its address does not. Another
// machine may well have an interface of the server's name, but never of its address.
function likelyInterface(servers, sameMachine) {
  if (sameMachine) return servers || "127.0.0.1";
  return servers && !/^[\d.]+$|:/.test(servers) ? servers : "eth0";
}

async function copy(text, what) {
  // The Clipboard API exists only on HTTPS and on localhost.
  const done = (await navigator.clipboard?.writeText(text).then(() => true, () => false)) || copyByEvent(text);
  notify(done ? `The ${what} is copied.` : "The browser did not allow copying. Select the text, and copy it yourself.", done ? "" : "bad");
}

function copyByEvent(text) {
  const supply = (event) => {
    event.clipboardData.setData("text/plain", text);
    event.preventDefault();
  };
  getSelection().selectAllChildren($("#recv")); // some browsers copy nothing without a selection
  document.addEventListener("copy", supply);
  const done = document.execCommand("copy");
  document.removeEventListener("copy", supply);
  if (done) getSelection().removeAllRanges();
  return done;
}

$("#iface").oninput = $("#out").oninput = draw;
$("#copy-command").onclick = () => copy($("#recv").textContent, "command");
$("#copy-url").onclick = () => copy(url, "announcement URL");
