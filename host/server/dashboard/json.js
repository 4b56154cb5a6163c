// JSON that loses nothing. `JSON.parse` rounds large integers, turns 1.0 into 1, and moves keys
// that look like numbers to the front.

/** @import { Value } from "./types.js" */

/** A number, as it was written. */
export class Numeral {
  /** @param {string} text */
  constructor(text) {
    this.text = text;
  }

  toString() {
    return this.text;
  }
}

/**
 * @param {string} text
 * @returns {Value}
 * @throws {SyntaxError}
 */
export function parse(text) {
  // The browser checks the grammar and words the error, so what follows can trust the text.
  JSON.parse(text);
  const tokens = /[[\]{}"]|[\w.+-]+/g;
  const next = () => tokens.exec(text)?.[0] ?? "";

  /** @returns {string} */
  function restOfString() {
    const start = tokens.lastIndex - 1;
    let end = start + 1;
    while (text[end] !== '"') end += text[end] === "\\" ? 2 : 1;
    tokens.lastIndex = end + 1;
    return JSON.parse(text.slice(start, end + 1));
  }

  /** @type {(first: string) => Value} */
  function value(first) {
    if (first === '"') return restOfString();
    if (first === "[") {
      const items = [];
      for (let token = next(); token !== "]"; token = next()) items.push(value(token));
      return items;
    }
    if (first === "{") {
      const entries = new Map();
      while (next() !== "}") entries.set(restOfString(), value(next()));
      return entries;
    }
    return /^[-\d]/.test(first) ? new Numeral(first) : JSON.parse(first);
  }

  return value(next());
}

/**
 * A value's text, piece by piece, so that a large one can be shown in part.
 * @param {Value} value
 * @param {string} indent Empty for one line.
 * @returns {Generator<[kind: "key" | "string" | "literal" | "mark", text: string]>}
 */
export function* pieces(value, indent, margin = indent && "\n") {
  if (typeof value === "string") return yield ["string", JSON.stringify(value)];
  if (!(value instanceof Map || Array.isArray(value))) return yield ["literal", String(value)];
  const [open, close] = value instanceof Map ? "{}" : "[]";
  let isEmpty = true;
  for (const [key, item] of value.entries()) {
    yield ["mark", (isEmpty ? open : ",") + margin + indent];
    isEmpty = false;
    if (typeof key === "string") yield ["key", `${JSON.stringify(key)}:${indent && " "}`];
    yield* pieces(item, indent, margin + indent);
  }
  yield ["mark", (isEmpty ? open : margin) + close];
}

/** @param {Value} value */
export function stringify(value, indent = "") {
  return Array.from(pieces(value, indent), ([, text]) => text).join("");
}
