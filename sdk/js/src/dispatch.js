// Calls a step as the engine does: JSON text comes out, or a `Failure` or `Retry` is thrown.

import { Call } from "./call.js";
import { encode, messageOf, parseJson } from "./json.js";
import { Expand, Failure, Halt, Recovered, Retry } from "./results.js";
import { Step } from "./step.js";

/** @import { Host, RawCall } from "./call.js" */
/** @typedef {import("./step.js").Definition<unknown, unknown>} Definition */

/**
 * The steps among a module's exports, by name.
 * @param {object} exports
 * @returns {Map<string, Definition>}
 */
export function stepsOf(exports) {
  const steps = new Map();
  for (const [exported, value] of Object.entries(exports)) {
    if (!(value instanceof Step)) continue;
    const name = value.definition.name ?? exported;
    if (steps.has(name)) throw new Error(`two steps are named \`${name}\``);
    steps.set(name, value.definition);
  }
  if (steps.size === 0) {
    throw new Error("the plugin has no steps; write `export const NAME = step({ run() {} })`");
  }
  return steps;
}

/**
 * The JSON Schema of a step's arguments, which also says whether it only reads.
 * @param {string} name
 * @param {Definition} step
 * @returns {string | undefined}
 */
export function schemaOf(name, { args, readOnly }) {
  const schema = readOnly ? { ...args, "x-read-only": readOnly } : args;
  return schema && encode(schema, `the schema of \`${name}\``);
}

/**
 * @param {Definition} step
 * @param {RawCall} raw
 * @param {Host} host
 * @returns {Promise<{tag: "done" | "halt", val: string}
 *   | {tag: "expand", val: {value: string, steps: string}}>}
 */
export async function run(step, raw, host) {
  const result = await guard(() => step.run(parseJson(raw.args), new Call(raw, host)));
  if (result instanceof Halt) return { tag: "halt", val: encode(result.value) };
  if (result instanceof Expand) {
    const val = { value: encode(result.value), steps: encode(result.steps, "`steps`") };
    return { tag: "expand", val };
  }
  return { tag: "done", val: encode(result) };
}

/**
 * @param {Definition} step
 * @param {RawCall} raw
 * @param {Host} host
 * @param {Failure} reason
 * @returns {Promise<{tag: "done"} | {tag: "recovered", val: string}>}
 */
export async function compensate(step, raw, host, reason) {
  if (!step.compensate) throw unsupported(raw, "compensate");
  const result = await guard(() =>
    step.compensate?.(parseJson(raw.args), new Call(raw, host), reason),
  );
  // Any other value is ignored: an arrow function returns its last request unasked.
  return result instanceof Recovered
    ? { tag: "recovered", val: encode(result.value) }
    : { tag: "done" };
}

/**
 * @param {Definition} step
 * @param {RawCall} raw
 * @param {Host} host
 * @param {string} result
 * @returns {Promise<{tag: "done"}>}
 */
export async function undo(step, raw, host, result) {
  if (!step.undo) throw unsupported(raw, "undo");
  await guard(() => step.undo?.(parseJson(raw.args), new Call(raw, host), parseJson(result)));
  return { tag: "done" };
}

/**
 * @param {() => unknown} callback
 * @returns {Promise<unknown>}
 */
async function guard(callback) {
  try {
    const result = await callback();
    // A step that says `return new Retry()` for `throw new Retry()` has not succeeded.
    if (result instanceof Error) throw result;
    return result;
  } catch (error) {
    throw error instanceof Retry ? error : asFailure(error);
  }
}

/**
 * @param {unknown} error
 * @returns {Failure}
 */
export function asFailure(error) {
  if (error instanceof Failure) return error;
  if (!(error instanceof Error)) return new Failure("error", messageOf(error));
  return new Failure("error", String(error), { stack: error.stack });
}

/**
 * @param {RawCall} raw
 * @param {string} verb
 * @returns {Failure}
 */
function unsupported(raw, verb) {
  return new Failure("unsupported", `the step \`${raw.step}\` cannot ${verb}`);
}
