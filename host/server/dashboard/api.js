// Talks to the server, with the user's token.

/** @import { Value } from "./types.js" */
import { Numeral, parse, stringify } from "./json.js";

const TOKEN = "backstitch-token";

/** A page asks for several things at once, which a low request rate lets through only in turn. */
const RETRIES = 5;

/** The keys under which an answer has users' own values or names. These stay as `Value`s. */
const VERBATIM = ["args", "context", "details", "inputs", "payload_schema", "result", "shapes"];

export class ApiError extends Error {
  /** @param {number} status 0 if there was no answer. @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** @type {(error: unknown, status: number) => boolean} */
export const hasStatus = (error, status) => error instanceof ApiError && error.status === status;

export const storedToken = () => sessionStorage.getItem(TOKEN) ?? localStorage.getItem(TOKEN);

/** @param {string} token @param {boolean} outlivesTab */
export function storeToken(token, outlivesTab) {
  (outlivesTab ? localStorage : sessionStorage).setItem(TOKEN, token);
}

/** Forgets the token, and tells the window with a `signout` event. */
export function signOut(reason = "") {
  sessionStorage.removeItem(TOKEN);
  localStorage.removeItem(TOKEN);
  dispatchEvent(new CustomEvent("signout", { detail: reason }));
}

/**
 * A template tag that escapes what is put in a path.
 * @param {TemplateStringsArray} fixed @param {string[]} parts
 */
export const path = (fixed, ...parts) => String.raw(fixed, ...parts.map(encodeURIComponent));

/**
 * A query string with its `?`, or nothing. It leaves out what is undefined or empty.
 * @param {Record<string, string | number | boolean | null | undefined>} values
 */
export function search(values) {
  const given = Object.entries(values).filter(([, value]) => (value ?? "") !== "");
  const text = String(new URLSearchParams(given.map(([name, value]) => [name, String(value)])));
  return text && `?${text}`;
}

/**
 * @param {string} route What follows `/v1/`.
 * @param {RequestInit} options
 * @returns {Promise<string>}
 */
export async function request(route, options, token = storedToken(), retries = RETRIES) {
  const headers = {
    authorization: `Bearer ${token}`,
    "content-type": "application/json",
  };
  const response = await fetch(`v1/${route}`, { ...options, headers }).catch(() => {
    throw new ApiError(0, "the server cannot be reached");
  });
  if (response.ok) return response.text();
  if (response.status === 429 && !options.method && retries) {
    const seconds = Number(response.headers.get("retry-after")) || 1;
    await new Promise((resolve) => setTimeout(resolve, seconds * 1000));
    return request(route, options, token, retries - 1);
  }
  // A proxy's answer may not be JSON.
  const problem = await response.json().catch(() => null);
  const reason = problem?.detail ?? `the server answered ${response.status}`;
  if (response.status === 401 && token === storedToken()) signOut(reason);
  throw new ApiError(response.status, reason);
}

/** @type {<T>(route: string, signal?: AbortSignal) => Promise<T>} */
export const get = async (route, signal) => decode(await request(route, { signal }));

/** @type {<T>(route: string, body: Record<string, Value | undefined>) => Promise<T>} */
export const post = async (route, body) => {
  const given = Object.entries(body).filter(([, value]) => value !== undefined);
  const text = stringify(new Map(/** @type {[string, Value][]} */ (given)));
  return decode(await request(route, { method: "POST", body: text }));
};

/** @type {<T>(text: string) => T} */
const decode = (text) => /** @type {never} */ (plain(parse(text)));

/** @type {(value: Value) => unknown} */
function plain(value) {
  if (value instanceof Numeral) return Number(value);
  if (Array.isArray(value)) return value.map(plain);
  if (!(value instanceof Map)) return value;
  return Object.fromEntries(
    Array.from(value, ([key, item]) => [key, VERBATIM.includes(key) ? item : plain(item)]),
  );
}
