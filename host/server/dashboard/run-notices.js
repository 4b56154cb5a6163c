// What a run needs a person to know: its errors, what keeps it stuck or stays done, and what it waits for.

/** @import { Child } from "./dom.js" */
/** @import { State } from "./states.js" */
/** @import { RunView } from "./types.js" */
import { h } from "./dom.js";
import { capitalised, count } from "./format.js";
import { icon } from "./icons.js";
import { answer, skip } from "./run-actions.js";
import { STATES, STATUSES } from "./states.js";
import { button } from "./widgets.js";

const MOST_SHOWN = 4;

/** @type {Record<string, string>} */
const WHYS = {
  undo_failed: "could not be undone, so its effect may still be there.",
  compensate_failed: "could not clean up after its failure.",
  in_doubt: "may or may not have had its effect.",
  cancelled: "was not undone, because the rollback was cancelled.",
  no_undo: "stays done, because it has no undo.",
};

/** @type {Record<string, string>} */
const FAILED = {
  run: "failed",
  compensate: "failed to compensate",
  undo: "failed to undo",
};

/**
 * @template T
 * @param {State} look @param {T[]} items @param {(item: T) => [words: Child, action?: Child]} line
 * @param {number} total How many there are, where `items` may not have them all.
 */
function notice(look, items, line, total = items.length) {
  const lines = items.slice(0, MOST_SHOWN).map(line);
  const rest = Math.max(total, items.length) - lines.length;
  if (rest) lines.push([`And ${count(rest)} more, which the timeline lists.`]);
  const rows = lines.map(([words, action]) =>
    h("li", {}, icon(look.icon), h("p", {}, words), action),
  );
  return rows.length > 0 && h("ul", { class: "notice", "data-tone": look.tone }, rows);
}

/** @param {RunView} view @param {string} stalled Why it is not moving, or empty. */
export function notices(view, stalled) {
  const { run, canWrite } = view;
  /** @param {string} step */
  const name = (step) =>
    step ? button(step, () => view.select(step), { class: "item" }) : "The run";
  /** @type {(error: (typeof run.errors)[number]) => Child} */
  const told = ({ step, phase, code, message }) => [
    name(step),
    ` ${FAILED[phase]} with `,
    h("code", {}, code),
    `: ${message}`,
  ];
  // The failed rollback of a step that a person has settled needs no more attention.
  const errors = run.errors.filter(
    ({ step, phase }) => phase === "run" || !run.settled.includes(step),
  );
  return h(
    "div",
    { class: "notices" },
    notice(
      STATUSES.stuck,
      run.outstanding,
      ({ step, why }) => [
        [name(step), ` ${WHYS[why]}`],
        canWrite && run.status === "stuck" && skip(view, step),
      ],
      run.outstanding_count,
    ),
    notice(
      STATUSES.failed,
      errors.filter(({ cured }) => !cured),
      (error) => [told(error)],
    ),
    notice(
      STATES.inDoubt,
      run.left,
      ({ step, why }) => [[name(step), ` ${WHYS[why]}`]],
      run.left_count,
    ),
    notice(STATES.settled, run.settled, (step) => [[name(step), " was settled by hand."]]),
    notice(
      STATES.recovered,
      errors.filter(({ cured }) => cured),
      (error) => [["Cured by a later attempt: ", h("span", {}, told(error))]],
    ),
    notice(STATUSES.halted, run.waiting, ({ step, correlation_id: id }) => [
      [name(step), " waits for an answer", id && " to ", id && h("code", {}, id), "."],
      canWrite && answer(view, step),
    ]),
    notice(STATUSES.queued, stalled ? [stalled] : [], (why) => [`${capitalised(why)}.`]),
    notice(STATUSES.cancelled, run.reason ? [run.reason] : [], (why) => [`Cancelled: ${why}`]),
  );
}
