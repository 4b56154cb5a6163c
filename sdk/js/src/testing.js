// Runs steps natively, against a fake host.

import * as dispatch from "./dispatch.js";
import { HttpResponse } from "./http.js";
import { encode, parseJson } from "./json.js";
import { Expand, Failure, Halt, Recovered } from "./results.js";

/** @import { Host, Level, RawCall } from "./call.js" */
/** @import { Sent } from "./http.js" */
/** @import { Step } from "./step.js" */

/**
 * @typedef {object} Setup
 * @property {Record<string, string>} [secrets]
 * @property {(request: Sent) => Response | Promise<Response>} [http] Answers `call.http`.
 * @property {(args: unknown) => unknown} [body] Makes this an `around` step.
 * @property {object} [options]
 * @property {object} [context]
 * @property {object} [meta]
 */

/**
 * One step of one run. Its key and notes last from call to call, as in the engine. Values pass
 * through JSON, and an exception comes out as the `Failure` that the engine would see.
 * @template Args, Result
 */
export class Harness {
  /** @type {{level: Level, message: string}[]} */
  logs = [];
  /** @type {Map<string, Uint8Array>} */
  notes = new Map();
  /** @type {Sent[]} */
  requests = [];
  /** What the next call sees as `call.attempt`. */
  attempt = 1;
  idempotencyKey = crypto.randomUUID();
  #step;
  #args;
  #setup;

  /**
   * @param {Step<Args, Result>} step
   * @param {Args} args
   * @param {Setup} [setup]
   */
  constructor(step, args, setup = {}) {
    this.#step = /** @type {dispatch.Definition} */ (step.definition);
    this.#args = encode(args ?? {}, "`args`", "invalid_arguments");
    this.#setup = setup;
  }

  /** Gives the result, a `Halt` or an `Expand`. Rejects with a `Failure` or a `Retry`. */
  async run() {
    const { tag, val } = await dispatch.run(this.#step, this.#call(), this.#host());
    if (tag !== "expand") return tag === "halt" ? new Halt(this.#result(val)) : this.#result(val);
    const steps = /** @type {Record<string, unknown>} */ (parseJson(val.steps));
    return new Expand(this.#result(val.value), steps);
  }

  /** @param {Failure} reason */
  async compensate(reason) {
    const answer = await dispatch.compensate(this.#step, this.#call(), this.#host(), reason);
    return answer.tag === "recovered" ? new Recovered(this.#result(answer.val)) : undefined;
  }

  /** @param {Result} result */
  async undo(result) {
    await dispatch.undo(this.#step, this.#call(), this.#host(), encode(result));
  }

  /** @param {string} text */
  #result(text) {
    return /** @type {Result} */ (parseJson(text));
  }

  /** @returns {RawCall} */
  #call() {
    const { options = {}, context = {}, meta = {} } = this.#setup;
    const step = this.#step.name ?? "step";
    return {
      step,
      args: this.#args,
      options: encode(options),
      context: encode(context),
      meta: encode(meta),
      runId: "test",
      path: step,
      attempt: this.attempt,
      idempotencyKey: this.idempotencyKey,
    };
  }

  /** @returns {Host} */
  #host() {
    const { secrets = {}, http, body } = this.#setup;
    return {
      log: (level, message) => this.logs.push({ level, message }),
      secret: (name) => (Object.hasOwn(secrets, name) ? secrets[name] : undefined),
      save: (key, value) => this.notes.set(key, value.slice()),
      load: (key) => this.notes.get(key)?.slice(),
      runBody: (args) => {
        if (!body) throw new Failure("no_body", "only an `around` step has a body; pass `body`");
        return encode(body(parseJson(args)));
      },
      exchange: async (request) => {
        if (!http) throw new Failure("denied", "there is no server; pass `http` to Harness");
        this.requests.push(request);
        const response = await http(request);
        const bytes = new Uint8Array(await response.arrayBuffer());
        return new HttpResponse(response.status, response.headers, bytes);
      },
    };
  }
}
