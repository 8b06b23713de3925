// Polls the server, and shows the overview or the sign-in form.

import * as api from "./api.js";
import { $, fill } from "./dom.js";
import { count, facts, rate, size } from "./format.js";
import { showBearers, showDeliveries, showErrors, showSessions } from "./rows.js";

const pollMs = 1000;
const chartMs = 60000;

let previous; // the snapshot before this one, for rates
let samples = [];
let timer;
let turn = 0; // a reply that a sign-in or sign-out overtook is dropped

async function poll() {
  clearTimeout(timer);
  const mine = ++turn;
  const [view, error] = await api.view().then((v) => [v], (e) => [undefined, e]);
  if (mine !== turn) return;
  if (error?.status === 401) return askForToken(error);
  timer = setTimeout(poll, pollMs);
  $("main").classList.toggle("stale", !view);
  showLink(view ? "live" : `offline: ${error.message}`, view ? "good" : "bad");
  if (view) show(view);
}

function showLink(text, tone) {
  if ($("#link").textContent !== text) $("#link").textContent = text;
  $("#link").dataset.tone = tone;
}

function askForToken(error) {
  $("#refusal").textContent = api.token() ? `Refused: ${error.message}.` : "";
  api.setToken("");
  [previous, samples] = [undefined, []];
  showSessions([]);
  showBearers();
  showDeliveries([]);
  showErrors([]);
  showLink("signed out", "");
  $("#about").textContent = "";
  $("main").hidden = $("#sign-out").hidden = true;
  $("#sign-in").hidden = false;
  $("#token").focus();
}

function show({ version, provider, bmsc, mcdata }) {
  $("#sign-in").hidden = true;
  $("main").hidden = false;
  $("#sign-out").hidden = !api.token();
  $("#about").textContent = facts(version, bmsc.tunnel ? `tunnel to ${bmsc.tunnel}` : `multicast on ${bmsc.interface || "loopback"}`, provider === "*" ? "operator" : provider);
  $("#mcdata").hidden = !mcdata;
  showBMSC(bmsc);
  if (mcdata) {
    fill($("#mcdata"), { summary: facts(`${count(mcdata.connected, "client")} connected`, `${size(mcdata.pool_used)} stored`) });
    showDeliveries(mcdata.deliveries);
  }
}

function showBMSC(now) {
  const time = Date.parse(now.time);
  const seconds = previous ? (time - Date.parse(previous.time)) / 1000 : 0;
  // Counters start again when the server does, so a rate is never below zero.
  const perSecond = (counter, after, before) => (before && seconds > 0 ? Math.max(0, after[counter] - before[counter]) / seconds : 0);
  const { totals } = now;
  const sessions = now.sessions ?? [];
  const bits = 8 * perSecond("wire_bytes", totals, previous?.totals);
  if (previous) samples = [...samples.filter((s) => s.time > time - chartMs), { time, bits }];

  fill($("#overview"), {
    rate: rate(bits),
    sent: facts(now.link_rate > 0 && `link budget ${rate(now.link_rate)}`, `${size(totals.wire_bytes)} sent`, `${size(totals.fec_bytes)} of it FEC`),
    peak: `peak ${rate(drawChart(time))}`,
    active: `${sessions.filter((s) => s.state === "active").length} active`,
    sessions: facts(`${sessions.length} in all`, `${count(totals.sent_files, "file")} sent`),
    ingested: size(totals.ingested_bytes),
    ingest: facts(count(totals.ingested_files, "file"), count(totals.ingest_errors, "error")),
    repairRate: `${Math.round(perSecond("repair_requests", totals, previous?.totals))} req/s`,
    repair: facts(`${size(totals.repair_unicast_bytes)} unicast`, `${size(totals.repair_multicast_bytes)} multicast`),
    spool: size(now.spool_used),
    quota: now.spool_quota > 0 ? `of ${size(now.spool_quota)}` : "no quota",
  });
  const earlier = new Map(previous?.sessions?.map((s) => [s.id, s.counters]));
  showSessions(sessions, (s) => 8 * perSecond("wire_bytes", s.counters, earlier.get(s.id)));
  const before = (b) => previous?.mb2?.bearers.find((old) => old.tmgi === b.tmgi && old.flow === b.flow)?.counters;
  showBearers(now.mb2, (b) => 8 * perSecond("wire_bytes", b.counters, before(b)));
  showErrors(now.errors);
  previous = now;
}

// drawChart returns the peak, to which it scales the chart.
function drawChart(now) {
  const peak = Math.max(0, ...samples.map((s) => s.bits));
  const x = (s) => 600 * (1 - (now - s.time) / chartMs);
  const line = samples.map((s) => `${x(s)},${99 - (94 * s.bits) / (peak || 1)}`).join(" L");
  $(".line").setAttribute("d", line && `M${line}`);
  $(".area").setAttribute("d", line && `M${line} V100 H${x(samples[0])} Z`);
  return peak;
}

function useToken(token) {
  api.setToken(token);
  $("#token").value = "";
  poll();
}

$("#sign-in").onsubmit = (event) => {
  event.preventDefault();
  useToken($("#token").value.trim());
};
$("#sign-out").onclick = () => useToken("");
addEventListener("edited", poll);
poll();
