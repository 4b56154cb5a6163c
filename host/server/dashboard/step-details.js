// What has happened to one step: its values, its logs and each attempt.

/** @import { StepEvent, StepHistory } from "./types.js" */
import { h } from "./dom.js";
import { between, capitalised } from "./format.js";
import { AFTER_EVENT, badge } from "./states.js";
import { failurePart, valuePart } from "./value.js";
import { moment, part } from "./widgets.js";

/** @typedef {{ start?: StepEvent, end?: StepEvent, last: StepEvent }} Attempt */

/** Pairs each start with its end. A long history may have lost its first start. @param {StepEvent[]} events */
function attempts(events) {
  /** @type {Attempt[]} */
  const found = [];
  for (const event of events) {
    const previous = found.at(-1);
    if (event.event.endsWith("_start")) found.push({ start: event, last: event });
    else if (previous && !previous.end) Object.assign(previous, { end: event, last: event });
    else found.push({ end: event, last: event });
  }
  return found;
}

/** @param {{ start?: StepEvent, end?: Pick<StepEvent, "result" | "error"> }} attempt */
function values({ start, end }) {
  const args = start?.args;
  const hasArgs = args !== undefined && !(args instanceof Map && !args.size);
  return [
    ...(end?.error ? failurePart(end.error) : []),
    hasArgs && valuePart("Arguments", args),
    end?.result !== undefined && valuePart("Result", end.result),
  ];
}

/** Its values are drawn when it is opened. @param {Attempt} attempt */
function attemptLine(attempt) {
  const { start, end, last } = attempt;
  const [phase, outcome] = last.event.split("_");
  const state = AFTER_EVENT[last.event];
  const summary = h(
    "summary",
    { "data-key": `attempt ${(start ?? last).seq}` },
    h("b", {}, `${capitalised(phase)} ${last.attempt}`),
    end
      ? badge(state, outcome === "retry" ? "retried" : state.label)
      : h("span", { class: "badge" }, "started"),
    h("code", {}, end?.error?.code),
    h("small", {}, start && end && between(start.time, end.time)),
  );
  const draw = () =>
    line.append(
      h("div", { class: "parts" }, h("small", {}, moment((start ?? last).time)), values(attempt)),
    );
  const line = h("details", { class: "attempt" }, summary);
  line.addEventListener("toggle", draw, { once: true });
  return line;
}

/** @param {StepHistory} history */
export function stepDetails({ events, logs }) {
  const all = attempts(events.filter(({ event }) => event !== "skip"));
  const lastRun = all.findLast(({ last }) => last.event.startsWith("run"));
  // A compensation can give the result, and a failed undo matters more than anything before it.
  const result = events.findLast(
    (event) => event.result !== undefined && !event.event.endsWith("_start"),
  )?.result;
  const error = all.at(-1)?.end?.error ?? lastRun?.end?.error;
  const lines = logs.map(({ level, message }) =>
    h("li", { "data-level": level }, h("small", {}, level), h("span", {}, message)),
  );
  return h(
    "div",
    { class: "parts" },
    !all.length &&
      h(
        "p",
        { class: "about" },
        "It did not run, because its ",
        h("code", {}, "when"),
        " was falsy.",
      ),
    values({ start: lastRun?.start, end: { result, error } }),
    lines.length > 0 && part("Logs", h("ol", { class: "logs", tabindex: 0 }, lines)),
    all.length > 0 && part("Attempts", all.map(attemptLine)),
  );
}
