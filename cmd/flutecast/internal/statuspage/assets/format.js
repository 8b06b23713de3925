// Numbers and names as people read them.

function scaled(value, step, units) {
  let unit = 0;
  for (; value >= step && unit < units.length - 1; unit++) value /= step;
  return `${Number(value.toFixed(value < 100 && unit > 0 ? 1 : 0))} ${units[unit]}`;
}

export const size = (bytes) => scaled(bytes, 1024, ["B", "KiB", "MiB", "GiB", "TiB"]);
export const rate = (bits) => scaled(bits, 1000, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s"]);
export const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;
export const clock = (time) => new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "medium" });
export const facts = (...parts) => parts.filter(Boolean).join(" · ");

// fileName is the path at which a receiver stores a Content-Location.
export function fileName(location) {
  const path = location.replace(/^[a-z][a-z0-9+.-]*:\/\/[^/]*\//i, "").replace(/\?.*/, "");
  try {
    return decodeURIComponent(path) || location;
  } catch {
    return path;
  }
}
