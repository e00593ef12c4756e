// Small helpers for the document. Whatever comes from a plant or a config is set as text, never as markup.

export const $ = (id) => document.getElementById(id);

export function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

// Text is replaced only when it differs, so that a selection in it survives.
export function write(target, text, className = target.className) {
  if (target.textContent !== (text ?? "")) target.textContent = text ?? "";
  if (target.className !== className) target.className = className;
}

export function show(id, text, className) {
  write($(id), text, className);
  $(id).hidden = !text;
}

// Makes a parent's children match a list. A child stays with its key, and the one in focus is never moved.
export function reconcile(parent, items, keyOf, create, update = () => {}) {
  const children = new Map([...parent.children].map((child) => [child.dataset.key, child]));
  const wanted = new Map(items.map((item) => [String(keyOf(item)), item]));
  for (const [key, child] of children) if (!wanted.has(key)) child.remove();
  let cursor = parent.firstChild;
  for (const [key, item] of wanted) {
    const child = children.get(key) ?? create(item);
    child.dataset.key = key;
    update(child, item);
    if (child === cursor || child === document.activeElement) cursor = child.nextSibling;
    else parent.insertBefore(child, cursor);
  }
}
