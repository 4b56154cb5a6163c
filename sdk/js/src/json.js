// JSON that keeps integers exact.

import { Failure } from "./results.js";

/** The engine refuses deeper values, and a cycle ends here too. */
const MAX_DEPTH = 100;

/** The shortest integer that a `number` cannot hold has 16 digits. */
const LONG_NUMBER = /[\d.eE+-]{16,}/g;

/** A whole surrogate pair, half of one, or an escaped backslash, which starts neither. */
const ESCAPE = /\\ud[89ab]..\\ud[c-f]..|(\\u)d[89a-f][\da-f]{2}|\\\\/gi;

/**
 * Like `JSON.parse`, but an integer that a `number` cannot hold becomes a `bigint`, and half of a
 * surrogate pair U+FFFD.
 * @param {string} given
 * @returns {unknown}
 */
export function parseJson(given) {
  const text = mendSurrogates(String(given));
  const rounded = JSON.parse(text);
  if (!mayBeRounded(rounded)) return rounded;
  return restore(rounded, JSON.parse(quoteLargeIntegers(text)));
}

/**
 * @param {string} text
 * @returns {string}
 */
function mendSurrogates(text) {
  // A regular expression is interpreted here, and slow.
  if (!text.includes("\\ud") && !text.includes("\\uD")) return text;
  return text.replace(ESCAPE, (whole, start) => (start ? `${start}fffd` : whole));
}

/**
 * @param {unknown} value
 * @returns {boolean}
 */
function mayBeRounded(value) {
  if (typeof value === "number") return Math.abs(value) > Number.MAX_SAFE_INTEGER;
  return isObject(value) && Object.values(value).some(mayBeRounded);
}

/**
 * Skips strings with `indexOf`, since a regular expression is interpreted here, and slow.
 * @param {string} text Valid JSON.
 * @returns {string}
 */
function quoteLargeIntegers(text) {
  const pieces = [];
  for (let at = 0; at < text.length; ) {
    const found = text.indexOf('"', at);
    const open = found < 0 ? text.length : found;
    const close = found < 0 ? open : endOfString(text, open);
    const between = text.slice(at, open);
    pieces.push(between.length < 16 ? between : between.replace(LONG_NUMBER, quoteIfLarge));
    pieces.push(text.slice(open, close));
    at = close;
  }
  return pieces.join("");
}

/**
 * @param {string} text
 * @param {number} open Where the string's first quotation mark is.
 * @returns {number} The position after its last one.
 */
function endOfString(text, open) {
  for (let quote = open; ; ) {
    quote = text.indexOf('"', quote + 1);
    let backslashes = 0;
    while (text[quote - 1 - backslashes] === "\\") backslashes++;
    if (backslashes % 2 === 0) return quote + 1;
  }
}

/**
 * @param {string} number
 * @returns {string}
 */
function quoteIfLarge(number) {
  return /^-?\d+$/.test(number) && !Number.isSafeInteger(Number(number)) ? `"${number}"` : number;
}

/**
 * The two readings of a document differ just where a large integer stood.
 * @param {unknown} rounded
 * @param {unknown} quoted
 * @returns {unknown}
 */
function restore(rounded, quoted) {
  if (typeof rounded === "number" && typeof quoted === "string") return BigInt(quoted);
  if (isObject(rounded) && isObject(quoted)) {
    for (const key of Object.keys(rounded)) rounded[key] = restore(rounded[key], quoted[key]);
  }
  return rounded;
}

/**
 * Like `JSON.stringify`, but writes a `bigint` as an integer, and throws for what would otherwise
 * be lost in silence, such as `NaN` or a `Map`.
 * @param {unknown} value
 * @returns {string}
 */
export function stringifyJson(value) {
  return write(value, 0);
}

/**
 * @param {unknown} given
 * @param {number} depth
 * @returns {string}
 */
function write(given, depth) {
  const value = isObject(given) && typeof given.toJSON === "function" ? given.toJSON() : given;
  if (value === null || value === undefined) return "null";
  if (typeof value === "number") return writeNumber(value);
  if (typeof value === "bigint" || typeof value === "boolean") return String(value);
  // UTF-8 cannot hold a lone surrogate, such as `slice` leaves of an emoji.
  if (typeof value === "string") return JSON.stringify(value.toWellFormed());
  if (depth === MAX_DEPTH) throw new TypeError(`it has a cycle or is over ${MAX_DEPTH} deep`);
  if (Array.isArray(value)) return `[${Array.from(value, (item) => write(item, depth + 1))}]`;
  const kind = Object.prototype.toString.call(value).slice("[object ".length, -1);
  if (kind !== "Object") throw new TypeError(`it holds a value of type ${kind}`);
  const members = Object.entries(value).filter(([, member]) => member !== undefined);
  return `{${members.map(([key, member]) => `${write(key, 0)}:${write(member, depth + 1)}`)}}`;
}

/**
 * @param {number} value
 * @returns {string}
 */
function writeNumber(value) {
  if (!Number.isFinite(value)) throw new TypeError(`it holds ${value}`);
  if (Object.is(value, -0)) return "-0.0";
  // Written in full, a large float would pass for an exact integer.
  return Math.abs(value) > Number.MAX_SAFE_INTEGER ? value.toExponential() : String(value);
}

/**
 * @param {unknown} value
 * @param {string} [what]
 * @param {string} [code]
 * @returns {string}
 */
export function encode(value, what = "the result", code = "invalid_result") {
  try {
    return stringifyJson(value);
  } catch (error) {
    throw new Failure(code, `${what} is not JSON: ${messageOf(error)}`);
  }
}

/**
 * @param {unknown} error Anything can be thrown.
 * @returns {string}
 */
export function messageOf(error) {
  return String(isObject(error) && error.message ? error.message : error);
}

/**
 * @param {unknown} value
 * @returns {value is Record<string, unknown>}
 */
function isObject(value) {
  return typeof value === "object" && value !== null;
}
