// Pushes files to one session, a few at a time, and waits out a server that is away.

import * as api from "./api.js";

const lanes = 3; // of a browser's six connections, so that the page can still poll
const retryMs = 1000;
const maxBreaks = 3; // for one file, while the server is there
const passing = [429, 502, 503, 504];

// An item has a path, and a file or an error.
export class Queue {
  files = 0;
  bytes = 0;
  accepted = 0;
  failures = []; // items
  running = new Map(); // the bytes that have left, by item
  waitingFor = ""; // why it is held up

  #session;
  #onChange;
  #items = [];
  #next = 0;
  #endedBytes = 0;
  #abort = new AbortController();

  constructor(session, onChange) {
    this.#session = session;
    this.#onChange = onChange;
  }

  get busy() {
    return this.running.size > 0;
  }

  get stopped() {
    return this.#abort.signal.aborted;
  }

  get doneBytes() {
    return [...this.running.values()].reduce((sum, n) => sum + n, this.#endedBytes);
  }

  add(items) {
    for (const item of items) {
      this.files++;
      this.bytes += item.file?.size ?? 0;
      if (item.file) this.#items.push(item);
      else this.failures.push(item);
    }
    this.#advance();
  }

  stop() {
    this.#abort.abort();
  }

  #advance() {
    while (!this.stopped && this.running.size < lanes && this.#next < this.#items.length) {
      const item = this.#items[this.#next++];
      this.running.set(item, 0);
      this.#push(item)
        .then(() => this.accepted++, (error) => this.stopped || this.failures.push({ ...item, error: error.message }))
        .finally(() => {
          this.running.delete(item);
          this.#endedBytes += item.file.size;
          this.#advance();
        });
    }
    this.#onChange();
  }

  async #push(item) {
    const { signal } = this.#abort;
    const onProgress = (bytes) => {
      this.running.set(item, bytes);
      this.#onChange();
    };
    for (let breaks = 0; ; ) {
      signal.throwIfAborted();
      try {
        return await api.push(this.#session, item.path, item.file, { signal, onProgress });
      } catch (error) {
        if (signal.aborted || (error.status !== 0 && !passing.includes(error.status))) throw error;
        if (error.status === 0) await checkReadable(item.file);
        if (error.status === 0 && (await isThere()) && ++breaks === maxBreaks) {
          throw new Error("The connection broke each time. If the server refused the file, its reason is under Recent errors.");
        }
        this.waitingFor = error.message;
        onProgress(0);
        await new Promise((resolve) => setTimeout(resolve, retryMs));
        this.waitingFor = "";
      }
    }
  }
}

const isThere = () => api.view().then((view) => view.role !== "standby", () => false);

// A browser reports a file that it cannot read as a network fault.
function checkReadable(file) {
  return file.slice(0, 1).arrayBuffer().catch(() => {
    throw new Error("The browser cannot read it. It may have changed since you chose it, so choose it again.");
  });
}
