// The keys that work on every page.

/** @type {Record<string, number>} */
const MOVES = { ArrowDown: 1, j: 1, ArrowUp: -1, k: -1 };

/** @param {ParentNode} parent @param {string} selector */
function visible(parent, selector) {
  const all = /** @type {NodeListOf<HTMLElement>} */ (parent.querySelectorAll(selector));
  return [...all].filter((element) => !element.closest("[hidden]"));
}

/**
 * The element that a key leads to. Rows and steps are marked `data-item`, in a `data-list`.
 * @param {string} key @param {Element} focused
 */
function destination(key, focused) {
  if (key === "/") return visible(document, "input[type=search]")[0];
  const list = focused.closest("[data-list]");
  if (!list) return key === "j" || key === "k" ? visible(document, "[data-item]")[0] : undefined;
  const items = visible(list, "[data-item]");
  if (key === "Home" || key === "End") return items.at(key === "Home" ? 0 : -1);
  return items[items.indexOf(/** @type {HTMLElement} */ (focused)) + MOVES[key]];
}

/** Whether a key is for the page, rather than for a field, a dialog or the browser. @param {KeyboardEvent} event */
export function isShortcut({ target, ctrlKey, metaKey, altKey }) {
  const isTaken = target instanceof Element && target.closest("input, textarea, select, dialog");
  return !(isTaken || ctrlKey || metaKey || altKey);
}

export function listenForKeys() {
  addEventListener("keydown", (event) => {
    const next =
      isShortcut(event) && destination(event.key, document.activeElement ?? document.body);
    if (!next) return;
    event.preventDefault();
    next.focus();
  });
}
