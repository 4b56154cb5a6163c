// Shows a user's value or failure.

/** @import { Failure, Value } from "./types.js" */
import { h } from "./dom.js";
import { pieces, stringify } from "./json.js";
import { button, part } from "./widgets.js";

/** How many characters are added at a time. A value may have millions. */
const PORTION = 10_000;

/** @param {Value} value */
function* shortPieces(value) {
  for (const [kind, text] of pieces(value, "  ")) {
    for (let at = 0; at < text.length; at += PORTION) yield [kind, text.slice(at, at + PORTION)];
  }
}

/** @param {string} title @param {Value} value */
export function valuePart(title, value) {
  const text = h("pre", { class: "value", tabindex: 0 });
  const more = button("Show more", showMore, { class: "small" });
  const rest = shortPieces(value);
  let next = rest.next();

  function showMore() {
    for (let length = 0; length < PORTION && !next.done; next = rest.next()) {
      const [kind, piece] = next.value;
      text.append(kind === "mark" ? piece : h("span", { class: kind }, piece));
      length += piece.length;
    }
    more.hidden = Boolean(next.done);
  }

  async function copy() {
    await navigator.clipboard.writeText(stringify(value, "  "));
    copier.textContent = "Copied";
    setTimeout(() => copier.replaceChildren("Copy"), 1500);
  }

  const copier = button("Copy", copy, { class: "quiet small copy" });
  showMore();
  return part(title, isSecureContext && copier, text, more);
}

/** @param {Failure} failure */
export function failurePart({ code, message, details }) {
  const words = h("p", { class: "failure", "data-tone": "bad" }, h("code", {}, code), " ", message);
  return [part("Error", words), details !== null && valuePart("Details", details)];
}
