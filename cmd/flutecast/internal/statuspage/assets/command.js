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
  const word = (input, otherwise) => quote(plain(input.value.trim() || otherwise));
  fill($("#command"), { command: `flutecast recv --iface ${word($("#iface"), $("#iface").defaultValue)} --out ${word($("#out"), "incoming")} --announcement ${quote(url)}` });
}

export function showCommand(session, server) {
  url = session.detail.announcement_url;
  const local = /^(localhost\.?|127\.[\d.]+|\[::1\])$/.test(new URL(url).hostname);
  const loopback = !server.interface && !server.tunnel && !session.tunnel;
  // Loopback has different names on different systems. Another machine cannot use the server's own address.
  const isName = server.interface && !/^[\d.]+$|:/.test(server.interface);
  $("#iface").defaultValue = local || loopback ? server.interface || "127.0.0.1" : isName ? server.interface : "eth0";
  fill($("#command"), { reach: reach(local, loopback) });
  draw();
}

function reach(local, loopback) {
  if (local && loopback) return "Only this server's own machine can receive. To reach others, start the server with --iface and --listen.";
  if (local) return "Other machines cannot open this URL. To reach them, start the server with --listen.";
  if (loopback) return "Multicast stays on the server's machine, so each other receiver downloads its own copy. To change that, start the server with --iface.";
  return "Whoever has the URL can receive the files.";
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
