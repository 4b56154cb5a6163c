// What a step returns or throws, beside a plain result.

/** Why a step failed. `code` is for programs, `message` for people. */
export class Failure extends Error {
  /**
   * @param {string} code
   * @param {string} message
   * @param {unknown} [details]
   */
  constructor(code, message, details) {
    super(message);
    this.name = "Failure";
    this.code = String(code);
    this.details = details;
  }

  /**
   * Says that the step may have had its effect, by adding `in_doubt: true` to the details.
   * Details that are no plain object move under `value`. Gives this same failure, to throw.
   * @returns {this}
   */
  inDoubt() {
    const details = this.details ?? {};
    const isPlain = [Object.prototype, null].includes(Object.getPrototypeOf(details));
    this.details = { ...(isPlain ? details : { value: details }), in_doubt: true };
    return this;
  }
}

/** Asks for another attempt. `afterMs` replaces the workflow's backoff for this one wait. */
export class Retry extends Error {
  /** @param {{reason?: Failure, afterMs?: number}} [request] */
  constructor(request = {}) {
    const { reason, afterMs } = request;
    const misused = typeof request !== "object" || request instanceof Error;
    if (misused || !(reason === undefined || reason instanceof Failure)) {
      throw new TypeError("write new Retry({ reason: new Failure(code, message), afterMs })");
    }
    super(reason?.message ?? "the step asked for another attempt");
    this.name = "Retry";
    this.reason = reason;
    this.afterMs = afterMs;
  }
}

/** A result with a request to the engine, which would be lost if it were written as JSON. */
export class Outcome {
  /** @returns {never} */
  toJSON() {
    throw new TypeError(`${this.constructor.name} cannot be used here`);
  }
}

/**
 * Pauses the run. `value` is the step's result.
 * @template T
 */
export class Halt extends Outcome {
  /** @param {T} value */
  constructor(value) {
    super();
    this.value = value;
  }
}

/**
 * A result, and steps to add to the running workflow, written as under `steps:`.
 * @template T
 */
export class Expand extends Outcome {
  /**
   * @param {T} value
   * @param {Record<string, unknown>} steps
   */
  constructor(value, steps) {
    super();
    this.value = value;
    this.steps = steps;
  }
}

/**
 * From `compensate`: carry on with `value` as the step's result.
 * @template T
 */
export class Recovered extends Outcome {
  /** @param {T} value */
  constructor(value) {
    super();
    this.value = value;
  }
}
