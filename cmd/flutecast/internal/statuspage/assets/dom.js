// The page is updated in place, so that focus, selections and open lists last.
// Data reaches it through textContent alone.

export const $ = (selector, root = document) => root.querySelector(selector);

// fill sets the text of the first element whose data-f names each key. A value
// of [text, tone] also colours it.
export function fill(root, values) {
  for (const [key, value] of Object.entries(values)) {
    const [text, tone] = Array.isArray(value) ? value : [value];
    const element = $(`[data-f="${key}"]`, root);
    // Direction overrides could make one name pass for another.
    const plain = text.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, "\ufffd");
    if (element.textContent !== plain) element.textContent = plain;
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
  [...wanted].forEach(([key, item], i) => {
    const row = rows.get(key) ?? $(template).content.firstElementChild.cloneNode(true);
    row.dataset.key = key;
    if (parent.children[i] !== row) parent.insertBefore(row, parent.children[i] ?? null);
    update(row, item);
  });
}
