// The component's side of the plugin interface. Only jco can import this.

import * as engine from "backstitch:plugin/host@1.0.0";
import * as dispatch from "../dispatch.js";
import { encode, parseJson } from "../json.js";
import { Failure, Retry } from "../results.js";
import { exchange } from "./http.js";

/** @import { Host, RawCall } from "../call.js" */
/** @typedef {{code: string, message: string, details?: string}} RawFailure */

/** @type {Host} */
const host = {
  log: (level, message) => engine.log(level, message),
  secret: (name) => engine.secret(name) ?? undefined,
  save: (key, value) => fallible(() => engine.save(key, value)),
  load: (key) => engine.load(key) ?? undefined,
  runBody: (args) => fallible(() => engine.runBody(args)),
  exchange,
};

/**
 * What the component exports as `step`.
 * @param {object} exports Those of the plugin's module.
 */
export function component(exports) {
  const steps = dispatch.stepsOf(exports);
  const info = Array.from(steps, ([name, step]) => ({
    name,
    description: step.description ?? "",
    argsSchema: dispatch.schemaOf(name, step),
  }));

  /**
   * @template T
   * @param {RawCall} call
   * @param {(step: dispatch.Definition) => Promise<T>} attempt
   */
  async function answer(call, attempt) {
    try {
      const step = steps.get(call.step);
      if (step) return await attempt(step);
      const names = [...steps.keys()].join(", ");
      throw new Failure(
        "unknown_step",
        `this plugin has no step \`${call.step}\`; it has ${names}`,
      );
    } catch (error) {
      if (error instanceof Retry) return { tag: "retry", val: lowerRetry(error) };
      return { tag: "failed", val: lower(dispatch.asFailure(error)) };
    }
  }

  return {
    describe: () => info,
    /** @type {(name: string, capability: "compensate" | "undo") => boolean} */
    can: (name, capability) => steps.get(name)?.[capability] !== undefined,
    /** @param {RawCall} call */
    run: (call) => answer(call, (step) => dispatch.run(step, call, host)),
    /** @type {(call: RawCall, reason: RawFailure) => Promise<object>} */
    compensate: (call, reason) =>
      answer(call, (step) => dispatch.compensate(step, call, host, lift(reason))),
    /** @type {(call: RawCall, result: string) => Promise<object>} */
    undo: (call, result) => answer(call, (step) => dispatch.undo(step, call, host, result)),
  };
}

/**
 * An import that fails throws an error whose `payload` is the failure.
 * @template T
 * @param {() => T} call
 * @returns {T}
 */
function fallible(call) {
  try {
    return call();
  } catch (error) {
    const { payload } = /** @type {{payload?: RawFailure}} */ (error);
    throw payload ? lift(payload) : error;
  }
}

/**
 * @param {RawFailure} raw
 * @returns {Failure}
 */
function lift({ code, message, details }) {
  return new Failure(code, message, details ? parseJson(details) : undefined);
}

/**
 * @param {Failure} failure
 * @returns {RawFailure}
 */
function lower({ code, message, details }) {
  const raw = { code: code.toWellFormed(), message: message.toWellFormed() };
  try {
    return details === undefined ? raw : { ...raw, details: encode(details, "`details`") };
  } catch (unwritable) {
    const standIn = new Failure("", "", dispatch.asFailure(unwritable).message);
    if (Object(details).in_doubt === true) standIn.inDoubt();
    return { ...raw, details: encode(standIn.details) };
  }
}

/**
 * @param {Retry} retry
 * @returns {{reason?: RawFailure, afterMs?: number}}
 */
function lowerRetry({ reason, afterMs = Number.NaN }) {
  const wait = Math.round(Math.min(Math.max(afterMs, 0), 2 ** 32 - 1));
  return { reason: reason && lower(reason), afterMs: Number.isNaN(wait) ? undefined : wait };
}
