// A broadcast is an xMB session. One that is started here has a service of its own.

import { view, xmb } from "./api.js";

const ownClass = "urn:flutecast:service-class:console";

const servicePath = (session) => `/services/${session.service_id}`;
const sessionPath = (session) => `${servicePath(session)}/sessions/${session.id}`;
const unix = (time) => Math.floor(Date.parse(time) / 1000);

// unset is the settings of a session that nobody has changed. The rate is in Mbit/s.
export const unset = { rate: 0, follow: false, priority: 0, repeat: false, profile: "lan" };

export async function settingsOf(session) {
  const { "max-ingest-bitrate": kbits = 0, "x-delivery": delivery, "mc-extension": mc } = await xmb("GET", sessionPath(session));
  return {
    rate: kbits / 1000,
    follow: delivery.rate === "auto",
    priority: mc ? mc["arp-priority-level"] || 15 : 0,
    repeat: delivery.carousel.mode !== "none",
    profile: delivery.profile,
    // Having no priority means having no mc-extension, and its other properties would go with it.
    needsPriority: Object.keys(mc ?? {}).some((key) => key !== "arp-priority-level" && key !== "tmgi"),
  };
}

// patchFor names only what differs, so that the rest stays as its provider set it.
function patchFor(old, wanted) {
  const delivery = {};
  const patch = { "x-delivery": delivery };
  if (wanted.rate !== old.rate) patch["max-ingest-bitrate"] = Math.round(wanted.rate * 1000);
  if (wanted.follow !== old.follow) delivery.rate = wanted.follow ? "auto" : "fixed";
  if (wanted.repeat !== old.repeat) delivery.carousel = { mode: wanted.repeat ? "back-to-back" : "none" };
  if (wanted.priority !== old.priority) {
    patch["mc-extension"] = wanted.priority ? { "arp-priority-level": wanted.priority } : null;
    delivery.profile = old.profile; // which mc-extension would otherwise switch
  }
  return patch;
}

export const change = (session, old, wanted) => xmb("PATCH", sessionPath(session), patchFor(old, wanted));

// start returns the new session's ID. It uses PATCH, because a POST succeeds even if its body is refused.
export async function start(name, settings) {
  const session = { service_id: (await xmb("POST", "/services"))["service-res-id"] };
  try {
    await xmb("PATCH", servicePath(session), { "service-names": [name], "service-class": ownClass });
    session.id = (await xmb("POST", `${servicePath(session)}/sessions`))["session-res-id"];
    await xmb("PATCH", sessionPath(session), {
      ...patchFor(unset, settings),
      "session-start": 0,
      "session-stop": null,
      "files-session": { "ingest-mode": "Push" },
    });
  } catch (error) {
    await xmb("DELETE", servicePath(session)).catch(() => {}); // the first error is the one to tell
    throw error;
  }
  return session.id;
}

// stop takes the server's time, since the browser's clock may be wrong.
export async function stop(session) {
  const now = unix((await view({ session: session.id })).bmsc.time);
  return xmb("PATCH", sessionPath(session), { "session-start": Math.min(unix(session.detail.start), now), "session-stop": now });
}

export const resume = (session) => xmb("PATCH", sessionPath(session), { "session-stop": null });

// remove leaves a service that a provider made, or has added to.
export async function remove(session) {
  const service = await xmb("GET", servicePath(session));
  const alone = service["service-class"] === ownClass && (await xmb("GET", `${servicePath(session)}/sessions`)).length === 1;
  return xmb("DELETE", alone ? servicePath(session) : sessionPath(session));
}
