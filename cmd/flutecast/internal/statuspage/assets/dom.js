// The page is updated in place, so that focus, selections and open lists last.
// Data reaches it through textContent alone.

export const $ = (selector, root = document) => root.querySelector(selector);
export const stamp = (template) => $(template).content.firstElementChild.cloneNode(true);

// plain takes out the direction overrides, which could make one name pass for another.
export const plain = (text) => text.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, "\ufffd");

// fill sets the text of the first element whose data-f names each key. A value
// of [text, tone] also colours it. An element without text is not shown.
export function fill(root, values) {
  for (const [key, value] of Object.entries(values)) {
    const [text, tone] = Array.isArray(value) ? value : [value];
    const element = $(`[data-f="${key}"]`, root);
    const shown = plain(text || "");
    if (element.textContent !== shown) element.textContent = shown;
    if (tone !== undefined) element.dataset.tone = tone;
  }
}

// list makes parent's children match items, with one copy of the template each.
export function list(parent, template, items, keyOf, update) {
  const wanted = new Map((items ?? []).map((item, i) => [String(keyOf(item, i)), item]));
  const rows = new Map();
  for (const row of [...parent.children]) {
    if (wanted.has(row.dataset.key)) rows.set(row.dataset.key, row);
    else row.remove();
  }
  let next = parent.firstElementChild;
  for (const [key, item] of wanted) {
    const row = rows.get(key) ?? stamp(template);
    row.dataset.key = key;
    // A row that is moved loses the focus, so the others move around that one.
    if (row === next || row.contains(document.activeElement)) next = row.nextElementSibling;
    else parent.insertBefore(row, next);
    update(row, item);
  }
}

// holdFocus returns a function to call after a change. If that has removed or hidden
// what had the focus, it goes to the nearest section, and not to the top of the page.
export function holdFocus() {
  const places = [];
  for (let e = document.activeElement; e && e !== document.body; e = e.parentElement?.closest("[tabindex]")) places.push(e);
  const shown = (element) => element.getClientRects().length > 0;
  return () => {
    const now = document.activeElement;
    if (now === document.body || !shown(now)) places.find(shown)?.focus({ preventScroll: true });
  };
}
