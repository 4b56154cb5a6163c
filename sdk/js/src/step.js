/** @import { Call } from "./call.js" */
/** @import { Expand, Failure, Halt, Recovered } from "./results.js" */

/**
 * @template T
 * @typedef {T | Promise<T>} Awaitable
 */

/**
 * @template Args, Result
 * @typedef {object} Definition
 * @property {string} [name] The name after the slash in `uses`. Default: that of the export.
 * @property {string} [description]
 * @property {object} [args] A JSON Schema for the arguments.
 * @property {boolean | {unless: string[]}} [readOnly] Whether the step only reads, so that a
 *   rollback does not list it as left behind; `unless` one of those arguments is given and not null.
 * @property {(args: Args, call: Call) => Awaitable<Result | Halt<Result> | Expand<Result>>} run
 *   Does the work. After a crash it is called again with the same idempotency key.
 * @property {(args: Args, call: Call, result: Result) => unknown} [undo]
 *   Takes back the step's success.
 * @property {(args: Args, call: Call, reason: Failure) => Awaitable<Recovered<Result> | void>}
 *   [compensate] Cleans up after the step's own failure. `Retry` asks for `run` again.
 */

const CALLBACKS = ["run", "undo", "compensate"];
const KEYS = ["name", "description", "args", "readOnly", ...CALLBACKS];

/**
 * What `step` makes.
 * @template Args, Result
 */
export class Step {
  /** @param {Definition<Args, Result>} definition */
  constructor(definition) {
    // A misspelt `undo` would otherwise show only as an effect left behind.
    for (const [key, value] of Object.entries({ run: undefined, ...Object(definition) })) {
      if (!KEYS.includes(key)) {
        throw new TypeError(`a step has no \`${key}\`; it has ${KEYS.join(", ")}`);
      }
      if (CALLBACKS.includes(key) && typeof value !== "function") {
        throw new TypeError(`a step's \`${key}\` must be a function`);
      }
    }
    const { readOnly = false } = definition;
    if (typeof readOnly !== "boolean" && !Array.isArray(readOnly?.unless)) {
      throw new TypeError('a step\'s `readOnly` must be a boolean or like { unless: ["save_to"] }');
    }
    this.definition = definition;
  }
}

/**
 * Defines a step. Export it from `plugin.js` or `plugin.ts`.
 * @template Args, Result
 * @param {Definition<Args, Result>} definition
 * @returns {Step<Args, Result>}
 */
export function step(definition) {
  return new Step(definition);
}
