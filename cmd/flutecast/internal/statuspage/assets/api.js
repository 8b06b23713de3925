// Requests to the server, with the token if one was entered.

const storageKey = "flutecast-token";

export const token = () => sessionStorage.getItem(storageKey);
export const setToken = (value) => (value ? sessionStorage.setItem(storageKey, value) : sessionStorage.removeItem(storageKey));

// request uses XMLHttpRequest because fetch cannot report an upload's progress.
function request(method, path, { body, onProgress, timeout = 0 } = {}) {
  return new Promise((resolve, reject) => {
    const xhr = new XMLHttpRequest();
    xhr.open(method, path);
    xhr.responseType = "json";
    xhr.timeout = timeout;
    if (token()) xhr.setRequestHeader("Authorization", `Bearer ${token()}`);
    if (onProgress) xhr.upload.onprogress = (event) => onProgress(event.loaded / (event.total || 1));
    xhr.onloadend = () => {
      if (xhr.status >= 200 && xhr.status < 300) return resolve(xhr.response);
      const message = xhr.response?.message ?? (xhr.status ? `status ${xhr.status}` : "the server did not answer");
      reject(Object.assign(new Error(message), { status: xhr.status }));
    };
    xhr.send(body);
  });
}

export const view = () => request("GET", "/status", { timeout: 10000 });

// The push URL may name the server differently, so only its path is used.
export function send(session, file, onProgress) {
  const folder = new URL(session.push_url, location.href).pathname.replace(/\/?$/, "/");
  return request("PUT", folder + encodeURIComponent(file.name), { body: file, onProgress });
}

export function cancel(session, file) {
  const query = new URLSearchParams({ location: file.location });
  return request("DELETE", `/status/sessions/${encodeURIComponent(session.id)}/files?${query}`);
}
