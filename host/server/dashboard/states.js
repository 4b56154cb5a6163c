// What a run's status and a step's last event mean, and how each looks.

/** @import { Icon } from "./icons.js" */
/** @import { Run, StepRow } from "./types.js" */
import { h } from "./dom.js";
import { icon } from "./icons.js";

/** @typedef {{ label: string, tone: string, icon: Icon }} State */

/** @type {(label: string, tone: string, icon: Icon) => State} */
const state = (label, tone, icon) => ({ label, tone, icon });

/** @type {Record<string, State>} */
export const STATUSES = {
  queued: state("queued", "idle", "clock"),
  running: state("running", "active", "spinner"),
  halted: state("halted", "waiting", "pause"),
  rolling_back: state("rolling back", "undone", "spinner"),
  succeeded: state("succeeded", "good", "check"),
  failed: state("failed", "bad", "cross"),
  stuck: state("stuck", "stuck", "alert"),
  undone: state("undone", "undone", "undo"),
  cancelled: state("cancelled", "idle", "stop"),
};

/** The most pressing first: a step with many elements shows the first that any of them is in. */
export const STATES = {
  undoing: state("undoing", "undone", "spinner"),
  running: STATUSES.running,
  retrying: state("retrying", "waiting", "clock"),
  waiting: state("waiting", "waiting", "pause"),
  inDoubt: state("in doubt", "stuck", "alert"),
  undoFailed: state("undo failed", "stuck", "alert"),
  cleanupFailed: state("compensation failed", "stuck", "alert"),
  failed: STATUSES.failed,
  compensated: state("compensated", "bad", "undo"),
  stopped: state("stopped", "idle", "stop"),
  settled: state("settled by hand", "undone", "check"),
  undone: STATUSES.undone,
  recovered: state("recovered", "good", "check"),
  done: state("done", "good", "check"),
  skipped: state("skipped", "idle", "dash"),
};

/** @type {Record<string, State>} */
export const AFTER_EVENT = {
  run_start: STATES.running,
  run_complete: STATES.done,
  run_halt: STATES.done,
  run_retry: STATES.retrying,
  run_error: STATES.failed,
  compensate_start: STATES.undoing,
  compensate_complete: STATES.compensated,
  compensate_continue: STATES.recovered,
  compensate_retry: STATES.retrying,
  compensate_error: STATES.cleanupFailed,
  undo_start: STATES.undoing,
  undo_complete: STATES.undone,
  undo_retry: STATES.undoing,
  undo_error: STATES.undoFailed,
  skip: STATES.skipped,
};

/** @param {{ status: string }} run */
export const isMoving = ({ status }) => status === "running" || status === "rolling_back";

/** Whether nothing more happens unless somebody asks. @param {{ status: string }} run */
export const hasEnded = (run) => !isMoving(run) && !["queued", "halted"].includes(run.status);

/** `ship/label` for `ship[3]/label`. @param {string} path */
export const shapeOf = (path) => path.replace(/\[[^/]*/g, "");

/** As far as a step's last event tells. @param {Run} run @param {string} event */
export function stateAfter(run, event) {
  const state = AFTER_EVENT[event];
  if (![STATES.running, STATES.retrying, STATES.undoing].includes(state)) return state;
  if (hasEnded(run)) return STATES.stopped;
  return isMoving(run) ? state : STATES.waiting;
}

/** @param {Run} run @param {StepRow} row */
export function stateOf(run, row) {
  if (row.settled) return STATES.settled;
  const state = stateAfter(run, row.last_event);
  /** @param {{ step: string }} entry */
  const isThis = ({ step }) => step === row.step;
  if ((run.outstanding.find(isThis) ?? run.left.find(isThis))?.why === "in_doubt")
    return STATES.inDoubt;
  if (state === STATES.running && run.waiting.some(isThis)) return STATES.waiting;
  // What was cut short by another's failure must not look like its cause.
  const isBystander =
    state === STATES.failed && row.error === "interrupted" && !run.errors.some(isThis);
  return isBystander ? STATES.stopped : state;
}

/** @param {State} state */
export function badge(state, label = state.label) {
  return h("span", { class: "badge", "data-tone": state.tone }, icon(state.icon), label);
}
