// The bearers of MB2 peers.

import { $, fill, list } from "./dom.js";
import { clock, count, facts, number, rate } from "./format.js";
import { bearerKey, bits } from "./meter.js";

export function showBearers(mb2) {
  $("#mb2").hidden = !mb2;
  const peers = mb2?.peers ?? [];
  fill($("#mb2"), {
    summary: facts(`${peers.filter((p) => p.connected).length} of ${count(peers.length, "peer")} connected`, count(peers.reduce((n, p) => n + p.tmgis, 0), "TMGI")),
  });
  list($("#mb2 .rows"), "#bearer-row", mb2?.bearers, bearerKey, (row, b) => {
    const drops = Object.entries(b.counters.dropped ?? {}).map(([reason, n]) => n > 0 && `${number(n)} dropped (${reason})`);
    fill(row, {
      name: `TMGI ${b.tmgi}, flow ${b.flow}`,
      state: [b.state, { active: "good", waiting: "warn", failed: "bad" }[b.state]],
      facts: facts(b.peer, b.address, `priority ${b.priority}`, b.guaranteed > 0 && `${rate(b.guaranteed)} guaranteed`, `up to ${rate(b.rate)}`, `until ${clock(b.expires)}`),
      packets: facts(`${count(b.counters.packets, "packet")} forwarded`, ...drops),
      rate: rate(bits(bearerKey(b))),
    });
  });
}
