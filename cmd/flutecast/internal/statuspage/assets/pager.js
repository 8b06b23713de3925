// A search box and page buttons, for a list that may have thousands of rows.

import { $, fill, stamp } from "./dom.js";
import { refresh } from "./feedback.js";
import { number } from "./format.js";

export class Pager {
  from = 0;
  #box;
  #nav = stamp("#pager");

  constructor(section) {
    section.append(this.#nav);
    this.#nav.setAttribute("aria-label", `Pages of ${section.id}`);
    this.#box = $("input[type=search]", section);
    this.#box.oninput = () => this.#turnTo(0);
  }

  get find() {
    return this.#box.value.trim();
  }

  reset() {
    this.#box.value = "";
    this.from = 0;
  }

  // show takes the page that came, and the number of rows without a search.
  show({ from, rows, found }, total) {
    this.from = from;
    this.#box.hidden = total <= rows && !this.#box.value && this.#box !== document.activeElement;
    this.#nav.hidden = found <= rows;
    fill(this.#nav, { range: `${number(from + 1)}–${number(Math.min(from + rows, found))} of ${number(found)}` });
    for (const [name, to] of [[".previous", from - rows], [".next", from + rows]]) {
      const possible = to >= 0 && to < found;
      $(name, this.#nav).setAttribute("aria-disabled", !possible); // a disabled button would drop the focus
      $(name, this.#nav).onclick = () => possible && this.#turnTo(to);
    }
  }

  #turnTo(from) {
    this.from = from;
    refresh();
  }
}
