// HTTP requests, on top of whatever carries them.

import { encode, messageOf, parseJson, stringifyJson } from "./json.js";
import { Failure } from "./results.js";

/**
 * @typedef {object} Options
 * @property {string} [method]
 * @property {Record<string, string>} [headers]
 * @property {string | Uint8Array} [body]
 * @property {unknown} [json] Encoded as the body.
 * @property {boolean} [check] Unless false, a status from 400 up fails with `http_NNN`.
 * @property {number[]} [inDoubt] Statuses, beside 502 and 504, after which an unsafe request may
 *   have had its effect.
 */

/**
 * A request as it is sent. Header names are in lower case.
 * @typedef {{method: string, url: string, headers: Record<string, string>, body: Uint8Array}} Sent
 */

/** A failure is journaled and displayed, so it keeps only the start of a body. */
const FAILURE_BODY_LIMIT = 64 << 10;

export const SAFE_METHODS = ["GET", "HEAD", "OPTIONS", "TRACE"];

/**
 * The answers after which a request may have had its effect.
 * @type {WeakSet<HttpResponse>}
 */
const doubtful = new WeakSet();

/** A server's whole answer. Header names are in lower case. */
export class HttpResponse {
  /**
   * @param {number} status
   * @param {Iterable<[string, string]>} headers
   * @param {Uint8Array} body
   */
  constructor(status, headers, body) {
    const joined = new Map();
    for (const [name, value] of headers) {
      // Cookies hold commas.
      const separator = name === "set-cookie" ? "\n" : ", ";
      joined.set(name, joined.has(name) ? joined.get(name) + separator + value : value);
    }
    this.status = status;
    /** @type {Record<string, string>} */
    this.headers = Object.fromEntries(joined);
    this.body = body;
  }

  /** The body as UTF-8, with U+FFFD for anything else. */
  text() {
    return new TextDecoder().decode(this.body);
  }

  /** The body as JSON. Fails with `invalid_response` if it is not. */
  json() {
    try {
      return parseJson(this.text());
    } catch (error) {
      const message = `the response is not JSON: ${messageOf(error)}`;
      throw after(this, new Failure("invalid_response", message));
    }
  }
}

/**
 * @param {(request: Sent) => Promise<HttpResponse>} exchange
 * @param {string | URL} url
 * @param {Options} options
 * @param {unknown} traceparent
 * @returns {Promise<HttpResponse>}
 */
export async function send(exchange, url, { check = true, inDoubt = [], ...options }, traceparent) {
  // Checked before anything is sent, since a slip would hide a doubt.
  if (!Array.isArray(inDoubt) || !inDoubt.every(Number.isInteger)) {
    throw new TypeError("`inDoubt` takes statuses, such as [500]");
  }
  const request = prepare(url, options, traceparent);
  const response = await exchange(request);
  if (!SAFE_METHODS.includes(request.method) && mayHaveActed(response.status, inDoubt)) {
    doubtful.add(response);
  }
  if (response.status >= 400 && check) throw after(response, refusal(request, response));
  return response;
}

/**
 * @param {number} status
 * @param {number[]} doubted
 * @returns {boolean}
 */
function mayHaveActed(status, doubted) {
  // These two ask for the same request elsewhere.
  if (status < 400) return status !== 307 && status !== 308;
  // A proxy gives 502 and 504 without knowing what the server behind it did.
  return [502, 504, ...doubted].includes(status);
}

/**
 * @param {HttpResponse} response
 * @param {Failure} failure
 * @returns {Failure}
 */
function after(response, failure) {
  return doubtful.has(response) ? failure.inDoubt() : failure;
}

/**
 * A failure that names the request, less its query, which often holds a key.
 * @param {Sent} request
 * @param {string} code
 * @param {string} cause
 * @param {unknown} [details]
 * @returns {Failure}
 */
export function requestFailure({ method, url }, code, cause, details) {
  return new Failure(code, `${method} ${url.split("?")[0]}: ${cause}`, details);
}

/**
 * @param {string | URL} url
 * @param {Options} options
 * @param {unknown} traceparent
 * @returns {Sent}
 */
function prepare(url, { method = "GET", headers: given = {}, body, json, ...rest }, traceparent) {
  const [unknown] = Object.keys(rest);
  if (unknown) {
    throw new TypeError(
      `there is no option \`${unknown}\`; use method, headers, body, json, check, inDoubt`,
    );
  }
  /** @type {Record<string, string>} */
  const headers = typeof traceparent === "string" ? { traceparent } : {};
  if (json !== undefined) {
    body = encode(json, "the request's body", "invalid_request");
    headers["content-type"] = "application/json";
  }
  for (const [name, value] of given instanceof Headers ? given : Object.entries(given)) {
    headers[name.toLowerCase()] = String(value);
  }
  const bytes =
    typeof body === "string" ? new TextEncoder().encode(body) : (body ?? new Uint8Array());
  if (!(bytes instanceof Uint8Array)) {
    throw new TypeError("`body` must be a string or a Uint8Array; `json` takes any value");
  }
  method = method.toUpperCase();
  // Some servers answer 411 to these without a length.
  if (bytes.length > 0 || ["POST", "PUT", "PATCH"].includes(method)) {
    headers["content-length"] = String(bytes.length);
  }
  return { method, url: address(String(url)), headers, body: bytes };
}

/**
 * @param {string} text
 * @returns {string}
 */
function address(text) {
  if (!/^https?:\/\/[^/]/i.test(text)) {
    throw new Failure("invalid_request", "the URL must start with http:// or https:// and a host");
  }
  const url = new URL(text);
  if (url.username || url.password) {
    throw new Failure("invalid_request", "the URL holds a user name; send credentials in a header");
  }
  return url.origin + url.pathname + url.search;
}

/**
 * @param {Sent} request
 * @param {HttpResponse} response
 * @returns {Failure}
 */
function refusal(request, { status, headers, body: bytes }) {
  const text = new TextDecoder().decode(bytes.subarray(0, FAILURE_BODY_LIMIT));
  let body;
  try {
    body = parseJson(text);
    // `1e400` has become an infinity, with which the details could not be written.
    stringifyJson(body);
  } catch {
    body = text;
  }
  const details = { status, headers, body };
  return requestFailure(request, `http_${status}`, `the server answered ${status}`, details);
}
