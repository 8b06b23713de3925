// The home view: all broadcasts, and the server's load.

import { $, fill, list } from "./dom.js";
import { count, facts, hasEnded, nameOf, number, rate, size, stateOf } from "./format.js";
import { showBearers } from "./mb2.js";
import { showDeliveries } from "./mcdata.js";
import * as meter from "./meter.js";
import { Pager } from "./pager.js";
import { startBroadcast } from "./settings.js";

const rows = 20;
const section = $("#broadcasts");
const pager = new Pager(section);

$("#start").onclick = startBroadcast;

export function show({ bmsc, mcdata }) {
  showBroadcasts(bmsc.sessions);
  showFigures(bmsc);
  showBearers(bmsc.mb2);
  showDeliveries(mcdata);
}

function showBroadcasts(sessions) {
  const find = pager.find.toLowerCase();
  const found = sessions.filter((s) => `${nameOf(s)} ${s.provider}`.toLowerCase().includes(find));
  found.sort((a, b) => hasEnded(a) - hasEnded(b) || b.id - a.id);
  const from = Math.min(pager.from, Math.floor(Math.max(found.length - 1, 0) / rows) * rows);
  pager.show({ from, rows, found: found.length }, sessions.length);
  fill(section, {
    empty: find ? "No broadcast has that name." : "There are no broadcasts yet. Start one, run its command on each receiver, and add files.",
  });
  list($(".rows", section), "#broadcast-row", found.slice(from, from + rows), (s) => s.id, (row, s) => {
    $("a", row).href = `#/broadcasts/${encodeURIComponent(s.id)}`;
    fill(row, {
      name: nameOf(s),
      state: stateOf(s),
      failing: [s.failing > 0 && `${count(s.failing, "receiver")} failed`, "bad"],
      facts: facts(count(s.file_count, "file"), count(s.reporting, "receiver"), s.priority > 0 && `priority ${s.priority}`, s.provider !== "*" && s.provider, `session ${s.id}`),
      rate: s.state === "active" && rate(meter.bits(meter.sessionKey(s))),
    });
  });
}

function showFigures({ totals, sessions, link_rate, spool_used, spool_quota }) {
  fill($("#figures"), {
    rate: rate(meter.bits("totals")),
    sent: facts(link_rate > 0 && `link budget ${rate(link_rate)}`, `${size(totals.wire_bytes)} sent`, `${size(totals.fec_bytes)} of it error correction`),
    peak: `peak ${rate(drawChart(meter.history))}`,
    files: count(totals.sent_files, "file"),
    sessions: `${number(sessions.filter((s) => s.state === "active").length)} of ${count(sessions.length, "broadcast")} on air`,
    ingested: size(totals.ingested_bytes),
    ingest: facts(count(totals.ingested_files, "file"), count(totals.ingest_errors, "error")),
    repairRate: `${Math.round(meter.perSecond("totals", "repair_requests"))} a second`,
    repair: facts(`${size(totals.repair_unicast_bytes)} unicast`, `${size(totals.repair_multicast_bytes)} multicast`),
    spool: size(spool_used),
    quota: spool_quota > 0 ? `of ${size(spool_quota)}` : "no quota",
  });
}

// drawChart returns the peak, to which it scales the chart.
function drawChart(samples) {
  const peak = Math.max(0, ...samples.map((s) => s.bits));
  const x = (s) => 600 * (1 - (samples.at(-1).time - s.time) / meter.historyMs);
  const line = samples.map((s) => `${x(s)},${99 - (94 * s.bits) / (peak || 1)}`).join(" L");
  $("path.line").setAttribute("d", line && `M${line}`);
  $("path.area").setAttribute("d", line && `M${line} V100 H${x(samples[0])} Z`);
  return peak;
}
