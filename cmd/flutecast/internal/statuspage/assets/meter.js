// Rates, from the counters of successive snapshots.

const leastMs = 700; // over less, a rate is mostly noise
export const historyMs = 60000;

let before;
let after;

// history is the rate on the wire, as {time, bits}.
export let history = [];

export function reset() {
  [before, after, history] = [undefined, undefined, []];
}

export function take(snapshot) {
  const time = Date.parse(snapshot.time);
  if (time < after?.time) reset(); // another server, or its clock was set back
  if (time - after?.time < leastMs) return;
  const counters = new Map([
    ["totals", snapshot.totals],
    ...snapshot.sessions.map((s) => [sessionKey(s), s.counters]),
    ...(snapshot.mb2?.bearers ?? []).map((b) => [bearerKey(b), b.counters]),
  ]);
  [before, after] = [after, { time, counters }];
  if (before) history = [...history.filter((s) => s.time > time - historyMs), { time, bits: bits("totals") }];
}

export const sessionKey = (session) => `session ${session.id}`;
export const bearerKey = (bearer) => `bearer ${bearer.tmgi}/${bearer.flow}`;

// Counters start again when the server does, so a rate is never below zero.
export function perSecond(key, counter) {
  const growth = after?.counters.get(key)?.[counter] - before?.counters.get(key)?.[counter];
  return growth > 0 ? (1000 * growth) / (after.time - before.time) : 0;
}

export const bits = (key) => 8 * perSecond(key, "wire_bytes");
