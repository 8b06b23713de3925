// Requests to the server, with the token if one was entered.

const storageKey = "flutecast-token";
const patienceMs = 15000;

export const token = () => sessionStorage.getItem(storageKey);
export const setToken = (value) => (value ? sessionStorage.setItem(storageKey, value) : sessionStorage.removeItem(storageKey));

// request fails with an Error whose status is 0 if no answer came. It uses
// XMLHttpRequest because fetch cannot report an upload's progress.
function request(method, path, { body, type, onProgress, signal, timeout = patienceMs } = {}) {
  return new Promise((resolve, reject) => {
    const xhr = new XMLHttpRequest();
    const abort = () => xhr.abort();
    xhr.open(method, path);
    xhr.responseType = "json";
    xhr.timeout = timeout;
    if (token()) xhr.setRequestHeader("Authorization", `Bearer ${token()}`);
    if (type) xhr.setRequestHeader("Content-Type", type);
    if (onProgress) xhr.upload.onprogress = (event) => onProgress(event.loaded);
    xhr.onloadend = () => {
      signal?.removeEventListener("abort", abort);
      if (xhr.status >= 200 && xhr.status < 300) return resolve(xhr.response);
      const message = xhr.response?.message ?? (xhr.status ? `the server answered with status ${xhr.status}` : "the server did not answer");
      reject(Object.assign(new Error(message), { status: xhr.status }));
    };
    signal?.addEventListener("abort", abort);
    xhr.send(body);
  });
}

export const xmb = (method, path, json) => request(method, `/xmb/v1.0${path}`, json && { body: JSON.stringify(json), type: "application/json" });

export async function view(focus = { session: "" }) {
  const reply = await request("GET", `/status?${new URLSearchParams(focus)}`);
  if (!reply?.bmsc) throw new Error("something other than Flutecast answered");
  return reply;
}

// The push URL may name the server differently, so only its path is used.
export function push(session, path, file, options) {
  const folder = new URL(session.push_url, location.href).pathname.replace(/\/?$/, "/");
  return request("PUT", folder + path.split("/").map(encodeURIComponent).join("/"), { ...options, body: file, timeout: 0 });
}

const fileRoute = (session, query) => `/status/sessions/${encodeURIComponent(session.id)}/files?${new URLSearchParams(query)}`;

export const cancel = (session, { location }) => request("DELETE", fileRoute(session, { location }));
export const setPriority = (session, { location }, priority) => request("PATCH", fileRoute(session, { location, priority }));
