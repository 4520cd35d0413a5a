// The only way that data reaches the document: as text nodes, never as markup.

import { language } from "./words.js";

export const byId = (id) => document.getElementById(id);

/** `el("span.badge.good", {title}, "text", child)`. Null and false are left out. */
export function el(selector, ...parts) {
  const [tag, ...classes] = selector.split(".");
  const node = document.createElement(tag);
  if (classes.length) node.className = classes.join(" ");
  for (const part of parts.flat(Infinity)) {
    if (part === null || part === undefined || part === false) continue;
    if (part instanceof Node || typeof part !== "object") node.append(part);
    else for (const [name, value] of Object.entries(part)) node.setAttribute(name, value);
  }
  return node;
}

/** Leaves equal text alone, so that a screen reader does not announce it again. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** A description list of those `[name, value]` pairs that have a value. */
export function facts(pairs) {
  const known = pairs.filter(([, value]) => value !== null && value !== undefined && value !== "");
  return el(
    "dl",
    known.map(([name, value]) => [el("dt", name), el("dd", value)]),
  );
}

/** Make `node` like `model` in place, so that focus, selection and open details survive. */
function morph(node, model) {
  if (node.nodeName !== model.nodeName) return node.replaceWith(model);
  if (node.nodeType === Node.TEXT_NODE) return setText(node, model.textContent);
  for (const name of new Set([...node.getAttributeNames(), ...model.getAttributeNames()])) {
    const value = model.getAttribute(name);
    if (name === "open" || value === node.getAttribute(name)) continue;
    if (value === null) node.removeAttribute(name);
    else node.setAttribute(name, value);
  }
  fill(node, ...model.childNodes);
}

export function fill(node, ...models) {
  const old = [...node.childNodes];
  models.forEach((model, at) => (old[at] ? morph(old[at], model) : node.append(model)));
  old.slice(models.length).forEach((extra) => extra.remove());
}

const drawn = new WeakMap();

/** Show a row for each item. A row is drawn again only if its item or the language is another. */
export function fillList(list, items, key, draw, emptyText) {
  if (!items.length) {
    drawn.delete(list);
    return fill(list, el("li.empty", emptyText));
  }
  const before = drawn.get(list) ?? new Map();
  const rows = new Map();
  for (const item of items) {
    const row = before.get(item[key]);
    if (row && (row.item !== item || row.language !== language)) morph(row.node, draw(item));
    rows.set(item[key], { item, language, node: row?.node ?? draw(item) });
  }
  const nodes = new Set([...rows.values()].map((row) => row.node));
  for (const child of [...list.children]) if (!nodes.has(child)) child.remove();
  [...nodes].forEach((node, at) => {
    if (list.children[at] !== node) list.insertBefore(node, list.children[at] ?? null);
  });
  drawn.set(list, rows);
}
