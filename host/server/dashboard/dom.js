// Makes and updates elements. A string is always text; nothing here reads markup.

/**
 * @typedef {Node | string | false | null | undefined} Leaf
 * @typedef {Leaf | Leaf[]} Child
 * @typedef {Record<string, string | number | boolean | undefined | EventListener>} Attributes
 */

/** @param {Child[]} children */
const present = (children) =>
  /** @type {(Node | string)[]} */ (children.flat().filter((child) => child));

/**
 * @template {Element} E
 * @param {E} element @param {Attributes} attributes @param {Child[]} children
 */
function furnish(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name.replace(/^on/, ""), value);
    else if (typeof value === "boolean") element.toggleAttribute(name, value);
    else if (value !== undefined) element.setAttribute(name, String(value));
  }
  element.append(...present(children));
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} T
 * @param {T} tag @param {Attributes} attributes @param {Child[]} children
 */
export function h(tag, attributes = {}, ...children) {
  return furnish(document.createElement(tag), attributes, children);
}

/**
 * @template {keyof SVGElementTagNameMap} T
 * @param {T} tag @param {Attributes} attributes @param {Child[]} children
 */
export function svg(tag, attributes = {}, ...children) {
  return furnish(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** @param {Element} parent @param {Child[]} children */
export function fill(parent, ...children) {
  parent.replaceChildren(...present(children));
}

/** @param {string} id One in index.html. */
export const landmark = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** What `sync` made each element from. @type {WeakMap<Element, string>} */
const sources = new WeakMap();

/**
 * Gives `parent` a child for each item. The child of an unchanged item stays, with its focus,
 * selection and scroll. Otherwise the focus goes to the new element with the same `data-key`.
 * @template T
 * @param {Element} parent @param {T[]} items @param {(item: T) => Element} build
 */
export function sync(parent, items, build) {
  const focused = parent.contains(document.activeElement) ? document.activeElement : null;
  const old = new Map(Array.from(parent.children, (child) => [sources.get(child), child]));
  const children = items.map((item) => {
    const source = JSON.stringify(item, (_, value) => (value instanceof Map ? [...value] : value));
    const child = old.get(source) ?? build(item);
    old.delete(source);
    sources.set(child, source);
    return child;
  });
  const kept = new Set(children);
  for (const child of [...parent.children]) if (!kept.has(child)) child.remove();
  children.forEach((child, index) => {
    if (parent.children[index] !== child)
      parent.insertBefore(child, parent.children[index] ?? null);
  });

  if (!focused || focused === document.activeElement) return;
  const key = CSS.escape(focused.getAttribute("data-key") ?? "");
  const heir = parent.querySelector(`[data-key="${key}"]`) ?? parent.closest('[tabindex="-1"]');
  if (heir instanceof HTMLElement) heir.focus({ preventScroll: true });
}
