import { send } from "./http.js";
import { encode, parseJson } from "./json.js";
import { Failure } from "./results.js";

/** @import { HttpResponse, Options, Sent } from "./http.js" */
/** @typedef {"trace" | "debug" | "info" | "warn" | "error"} Level */

/**
 * The engine, or a test's stand-in for it. JSON crosses it as text.
 * @typedef {object} Host
 * @property {(level: Level, message: string) => void} log
 * @property {(name: string) => string | undefined} secret
 * @property {(key: string, value: Uint8Array) => void} save
 * @property {(key: string) => Uint8Array | undefined} load
 * @property {(args: string) => string} runBody
 * @property {(request: Sent) => Promise<HttpResponse>} exchange
 */

/**
 * A call as the engine sends it.
 * @typedef {Record<"step" | "args" | "options" | "context" | "meta" | "runId" | "path"
 *   | "idempotencyKey", string> & {attempt: number}} RawCall
 */

/** One request to a step, and what the engine offers it. */
export class Call {
  #host;

  /**
   * @param {RawCall} raw
   * @param {Host} host
   */
  constructor(raw, host) {
    this.#host = host;
    this.step = raw.step;
    this.options = /** @type {Record<string, unknown>} */ (parseJson(raw.options));
    this.context = /** @type {Record<string, unknown>} */ (parseJson(raw.context));
    /** Further facts from the engine, such as `traceparent`. */
    this.meta = /** @type {Record<string, unknown>} */ (parseJson(raw.meta));
    this.runId = raw.runId;
    /** Where this step stands in the run, such as `ship[3]/label`. */
    this.path = raw.path;
    /** Counts from 1. `undo` counts its own attempts. */
    this.attempt = raw.attempt;
    /** The same on every attempt and after a crash; different for every other step and run. */
    this.idempotencyKey = raw.idempotencyKey;
  }

  /**
   * Adds a line to the step's log. `console` ends up there too.
   * @param {string} message
   * @param {Level} [level]
   */
  log(message, level = "info") {
    this.#host.log(level, String(message).toWellFormed());
  }

  /**
   * A secret that this plugin was granted. Fails with `denied` for any other.
   * @param {string} name
   * @returns {string}
   */
  secret(name) {
    const value = this.#host.secret(name);
    if (value === undefined) throw new Failure("denied", `the secret ${name} was not granted`);
    return value;
  }

  /**
   * Durably keeps a note for this step's later attempts, `compensate` and `undo`.
   * @param {string} key
   * @param {Uint8Array} value
   */
  save(key, value) {
    if (!(value instanceof Uint8Array)) {
      throw new TypeError("a note must be a Uint8Array; use new TextEncoder().encode(text)");
    }
    this.#host.save(key, value);
  }

  /**
   * The note that this step last saved under `key`.
   * @param {string} key
   * @returns {Uint8Array | undefined}
   */
  load(key) {
    return this.#host.load(key);
  }

  /**
   * Runs the steps that an `around` step wraps, and gives their result.
   * @param {unknown} args
   * @returns {unknown}
   */
  runBody(args) {
    return parseJson(this.#host.runBody(encode(args, "`args`", "invalid_arguments")));
  }

  /**
   * Sends a request to an origin that the operator granted. Requests go one at a time, and
   * redirects are not followed.
   * @param {string | URL} url
   * @param {Options} [options]
   * @returns {Promise<HttpResponse>}
   */
  http(url, options = {}) {
    return send(this.#host.exchange, url, options, this.meta.traceparent);
  }
}
