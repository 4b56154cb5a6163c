// The panel beside the graph. It shows the run's own values, one step, or a step's elements.

/** @import { Child } from "./dom.js" */
/** @import { RunView, StepHistory, StepPage, StepRow } from "./types.js" */
import { get, path, search } from "./api.js";
import { fill, h, sync } from "./dom.js";
import { icon } from "./icons.js";
import { poll } from "./poll.js";
import { answer, skip } from "./run-actions.js";

import { badge, shapeOf, stateOf } from "./states.js";
import { stepDetails } from "./step-details.js";
import { stepList } from "./step-list.js";
import { failurePart, valuePart } from "./value.js";
import { button, empty, loading } from "./widgets.js";

/** @typedef {{ header: HTMLElement, body: HTMLElement, refresh(): void }} Content */

/** @param {Child[]} children */
const header = (...children) => h("header", { class: "tools" }, ...children);

/** @param {RunView} view @returns {Content} */
function runContent(view) {
  const body = h("div", { class: "content" });
  function refresh() {
    const [{ status, result, errors }, { inputs, context }] = [view.run, view.origin];
    sync(body, [[status, errors.length]], () =>
      h(
        "div",
        { class: "parts" },
        status === "succeeded" && valuePart("Result", result),
        valuePart("Inputs", inputs),
        context.size > 0 && valuePart("Context", context),
        errors.filter(({ step }) => !step).flatMap(failurePart),
        h(
          "p",
          { class: "about" },
          "Choose a step to see its arguments, result, attempts and logs.",
        ),
      ),
    );
  }
  refresh();
  return { header: header(h("h2", {}, "This run")), body, refresh };
}

/** @param {RunView} view @param {AbortSignal} signal @returns {Content} */
function stepContent(view, signal) {
  const { step, shape } = view;
  const route = path`runs/${view.run.id}`;
  const [title, standing] = [h("h2", { class: "path" }, step || shape), h("div")];
  const body = h("div", { class: "content" }, loading());
  /** @type {ReturnType<typeof stepList> | undefined} */
  let elements;
  let shownSeq = 0;

  /** @param {StepRow} row */
  async function showStep(row) {
    const { run, canWrite } = view;
    const state = stateOf(run, row);
    const [waits, isOutstanding] = [run.waiting, run.outstanding].map(
      (all) => canWrite && all.some(({ step }) => step === row.step),
    );
    title.textContent = row.step;
    sync(standing, [[state, waits, isOutstanding]], () =>
      h(
        "div",
        { class: "row" },
        badge(state),
        waits && answer(view, row.step),
        isOutstanding && skip(view, row.step),
      ),
    );
    // A history costs the server a replay of the journal, so it is fetched only when it has grown.
    if (row.seq === shownSeq) return;
    /** @type {StepHistory} */
    const history = await get(`${route}/step${search({ path: row.step })}`, signal);
    shownSeq = row.seq;
    sync(body, [row.seq], () => stepDetails(history));
  }

  const refresh = poll(signal, async () => {
    if (elements) return elements.refresh();
    const query = {
      shape: step ? shapeOf(step) : shape,
      contains: step,
      limit: step ? 1000 : 1,
    };
    /** @type {StepPage} */
    const { steps, total } = await get(`${route}/steps${search(query)}`, signal);
    const row = step ? steps.find((row) => row.step === step) : steps[0];
    if (!row) return fill(body, empty("Not started", "The run has not reached this step."));
    if (step || total === 1) return showStep(row);
    elements = stepList(view, signal, shape);
    title.textContent = shape;
    fill(standing);
    body.replaceWith(elements.element);
  });

  const back = step && shape && button("‹ All", () => view.select("", shape), { class: "quiet" });
  const close = button(icon("cross"), () => view.select(""), {
    class: "quiet",
    "aria-label": "Close the step",
  });
  return { header: header(back, title, standing, close), body, refresh };
}

/** @param {RunView} view */
export function inspector(view) {
  const element = h("section", {
    class: "panel inspector",
    "aria-label": "Details",
    tabindex: -1,
  });
  let leaving = new AbortController();
  /** @type {Content} */
  let content;

  /** Shows what is selected. */
  function open() {
    const hadFocus = element.contains(document.activeElement);
    leaving.abort();
    leaving = new AbortController();
    const signal = AbortSignal.any([view.signal, leaving.signal]);
    content = view.step || view.shape ? stepContent(view, signal) : runContent(view);
    fill(element, content.header, content.body);
    if (hadFocus) element.focus({ preventScroll: true });
  }
  open();
  return { element, open, refresh: () => content.refresh() };
}
