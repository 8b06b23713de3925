// Numbers and names as people read them.

function scaled(value, step, units) {
  let unit = 0;
  for (; value >= step && unit < units.length - 1; unit++) value /= step;
  return `${Number(value.toFixed(value < 100 && unit > 0 ? 1 : 0))} ${units[unit]}`;
}

export const size = (bytes) => scaled(bytes, 1024, ["B", "KiB", "MiB", "GiB", "TiB"]);
export const rate = (bits) => scaled(bits, 1000, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s"]);
export const number = (n) => n.toLocaleString("en");
export const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;
export const percent = (share) => `${Math.floor(share * 100)}%`;
export const facts = (...parts) => parts.filter(Boolean).join(" · ");
export const andMore = (n) => n > 0 && `and ${number(n)} more`;

// clock leaves out today's date.
export function clock(time) {
  const date = new Date(time);
  const today = date.toDateString() === new Date().toDateString();
  return date.toLocaleString([], { dateStyle: today ? undefined : "medium", timeStyle: "medium" });
}

// fileName is the path at which a receiver stores a Content-Location.
export function fileName(location) {
  const path = location.replace(/^[a-z][a-z0-9+.-]*:\/\/[^/]*\//i, "").replace(/\?.*/, "");
  try {
    return decodeURIComponent(path) || location;
  } catch {
    return path;
  }
}

// problem words an error of the xMB interface for someone who knows only the console.
export const problem = (message) =>
  message
    .replace(/^file:\/\/\/\S+/, fileName)
    .replace(/not sent before session-stop$/, "not sent before the broadcast ended")
    .replace(/" failed: xMB status \d+: /, '" failed: ');

export const nameOf = (session) => session.name || `Broadcast ${session.id}`;
export const hasEnded = (session) => session.state === "terminated";

export function stateOf(session) {
  if (hasEnded(session)) return ["ended", ""];
  return session.state === "active" ? ["on air", "good"] : ["not started", "warn"];
}
