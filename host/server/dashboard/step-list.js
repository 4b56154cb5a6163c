// A run's steps, filtered and paged by the server, so that any number of them costs the same.

/** @import { Period, RunView, StepPage, StepRow } from "./types.js" */
/** @import { State } from "./states.js" */
import { get, path, search } from "./api.js";
import { fill, h, sync } from "./dom.js";
import { between, count, duration, instant } from "./format.js";
import { poll } from "./poll.js";
import { AFTER_EVENT, badge, hasEnded, STATES, stateOf } from "./states.js";
import { button, empty, loading, searchBox, select, table } from "./widgets.js";

const PAGE_SIZE = 100;

/** @param {State[]} states */
const inState = (...states) => ({
  last_event: Object.keys(AFTER_EVENT)
    .filter((event) => states.includes(AFTER_EVENT[event]))
    .join(),
});

/** @type {Record<string, { last_event?: string, has_error?: boolean }>} */
const FILTERS = {
  "Any state": {},
  "In progress": inState(STATES.running, STATES.retrying, STATES.undoing),
  Done: inState(STATES.done, STATES.recovered),
  "Had an error": { has_error: true },
  "Rolled back": inState(STATES.undone, STATES.compensated),
  "Rollback failed": inState(STATES.undoFailed, STATES.cleanupFailed),
  Skipped: inState(STATES.skipped),
};

/** The style sheet places a bar, so a row need not change as time passes. @param {Period} period @param {string} tone @param {number} zero */
function bar({ started, ended }, tone, zero) {
  const element = h("span", { class: "bar", "data-tone": tone });
  element.style.setProperty("--from", `${instant(started) - zero}`);
  if (ended) element.style.setProperty("--to", `${instant(ended) - zero}`);
  return element;
}

/** @param {RunView} view @param {StepRow} step @param {State} state @param {string} [shape] */
function row(view, step, state, shape) {
  const { run, rollback, progress, attempts } = step;
  const cut = step.step.lastIndexOf("/") + 1;
  const words = [h("span", { class: "above" }, step.step.slice(0, cut)), step.step.slice(cut)];
  const name = button(words, () => view.select(step.step, shape), {
    class: "item",
    "data-item": true,
    "data-key": step.step,
  });
  const notes = [
    progress && count(progress.done) + (progress.total ? ` of ${count(progress.total)}` : " done"),
    attempts > 1 && `${attempts} attempts`,
    step.error && (step.cured ? `${step.error}, cured` : step.error),
  ].filter((note) => note);
  const zero = instant(view.origin.created);
  const runTone = step.last_event.startsWith("undo") ? "good" : rollback ? "bad" : state.tone;
  const bars = [
    bar(run, runTone, zero),
    rollback && bar(rollback, state.tone === "stuck" ? "stuck" : "undone", zero),
  ];
  return h(
    "tr",
    {},
    h("td", {}, name, notes.length > 0 && h("small", {}, notes.join(" · "))),
    h("td", {}, badge(state)),
    h("td", {}, run.ended && state !== STATES.skipped && between(run.started, run.ended)),
    h("td", {}, h("div", { class: "track" }, bars)),
  );
}

/** From the first start to the last end, in milliseconds since the run began. @param {RunView} view @param {StepRow[]} steps */
function extent({ origin, run }, steps) {
  const now = hasEnded(run) ? instant(origin.updated) : Date.now();
  const periods = steps.flatMap(({ run, rollback }) => (rollback ? [run, rollback] : [run]));
  const times = periods.flatMap(({ started, ended }) => [
    instant(started),
    ended ? instant(ended) : now,
  ]);
  return [Math.min(...times), Math.max(...times)].map((time) => time - instant(origin.created));
}

/** @param {RunView} view @param {AbortSignal} signal @param {string} [shape] Only the elements of this step. */
export function stepList(view, signal, shape) {
  let [contains, filter, offset, total] = ["", "Any state", 0, 0];
  const [body, note, range] = [h("tbody"), h("div", {}, loading()), h("span", { role: "status" })];
  const list = table(["Step", "State", "Took", ""], body);
  const axis = h("div", { class: "axis" });
  list.querySelector("th:last-child")?.append(axis);

  const lastOffset = () => Math.max(Math.ceil(total / PAGE_SIZE) - 1, 0) * PAGE_SIZE;
  /** @type {[string, () => number][]} */
  const turns = [
    ["First", () => 0],
    ["Previous", () => Math.max(offset - PAGE_SIZE, 0)],
    ["Next", () => Math.min(offset + PAGE_SIZE, lastOffset())],
    ["Last", lastOffset],
  ];
  const turners = turns.map(([label, target]) =>
    button(label, () => turnTo(target()), { class: "quiet small" }),
  );
  const scroller = h("div", { class: "scroller" }, list, note);
  const tools = h(
    "div",
    { class: "tools" },
    searchBox("Find a step, such as [42]", "", (text) => {
      contains = text;
      turnTo(0);
    }),
    select(
      "State",
      Object.keys(FILTERS).map((name) => [name, name]),
      filter,
      (name) => {
        filter = name;
        turnTo(0);
      },
    ),
  );
  const element = h(
    "div",
    { class: "steps", tabindex: -1 },
    tools,
    scroller,
    h("footer", { class: "pager" }, range, turners),
  );

  /** @param {number} wanted */
  function turnTo(wanted) {
    offset = wanted;
    scroller.scrollTop = 0;
    refresh();
  }

  /** @param {StepPage} page @param {number} first */
  function draw({ steps, truncated }, first) {
    const items = steps.map((step) => ({
      step,
      state: stateOf(view.run, step),
    }));
    sync(body, items, ({ step, state }) => row(view, step, state, shape));
    markSelected();
    const [from, to] = steps.length ? extent(view, steps) : [0, 0];
    list.style.setProperty("--start", `${from}`);
    list.style.setProperty("--end", `${Math.max(to, from + 0.001)}`);
    fill(
      axis,
      [from, to].map((ms) => h("span", {}, duration(ms))),
    );
    fill(
      note,
      !steps.length && empty("No steps", "None that match have started."),
      truncated &&
        h(
          "p",
          { class: "content about" },
          "This run is so large that its later steps are listed only if they had an error.",
        ),
    );
    range.textContent =
      total > PAGE_SIZE
        ? `${count(first + 1)}–${count(first + steps.length)} of ${count(total)}`
        : `${total} ${total === 1 ? "step" : "steps"}`;
    turns.forEach(([, target], index) => {
      turners[index].hidden = total <= PAGE_SIZE;
      turners[index].ariaDisabled = target() === offset ? "true" : null;
    });
  }

  function markSelected() {
    for (const name of body.querySelectorAll("button"))
      name.ariaPressed = String(name.dataset.key === view.step);
  }

  const refresh = poll(signal, async () => {
    if (element.hidden) return;
    const query = {
      ...FILTERS[filter],
      shape,
      contains,
      offset,
      limit: PAGE_SIZE,
    };
    /** @type {StepPage} */
    const page = await get(path`runs/${view.run.id}/steps` + search(query), signal);
    total = page.total;
    // Steps leave a filter as the run goes on.
    if (offset > lastOffset()) turnTo(lastOffset());
    else draw(page, query.offset);
  });
  return { element, refresh, markSelected };
}
