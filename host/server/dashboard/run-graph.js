// Colours a workflow's drawing by where a run stands.

/** @import { State } from "./states.js" */
/** @import { Run, RunView, StepPage } from "./types.js" */
import { svg, sync } from "./dom.js";
import { count } from "./format.js";
import { icon } from "./icons.js";
import { STATES, shapeOf, stateAfter, stateOf } from "./states.js";

const PRESSING_FIRST = Object.values(STATES);

/** A character's width in a label. */
const ADVANCE = 6.05;

/** @typedef {[State, number][]} Tally How many elements are in each state, the most pressing first. */

/**
 * Counts every step by its last event, and then corrects that for those whose rows are at hand.
 * @param {Run} run @param {StepPage} page @returns {Map<string, Tally>}
 */
function tallies(run, { shapes, steps }) {
  const rows = Map.groupBy(steps, ({ step }) => shapeOf(step));

  /** @type {(shape: string, events: Map<string, unknown>) => Tally} */
  function tally(shape, events) {
    const counts = new Map(PRESSING_FIRST.map((state) => [state, 0]));
    /** @type {(state: State, number: number) => void} */
    const add = (state, number) => counts.set(state, (counts.get(state) ?? 0) + number);
    for (const [event, number] of events) add(stateAfter(run, event), Number(number));
    for (const row of rows.get(shape) ?? []) {
      add(stateAfter(run, row.last_event), -1);
      add(stateOf(run, row), 1);
    }
    return [...counts].filter(([, number]) => number > 0);
  }
  return new Map(Array.from(shapes, ([shape, events]) => [shape, tally(shape, events)]));
}

/**
 * What is drawn over a step's box: an icon, a label, and a bar if its elements differ.
 * @param {SVGRectElement} box @param {State} state @param {string} label @param {Tally} tally
 */
function marks(box, state, label, tally) {
  const [width, height] = [box.width.baseVal.value, box.height.baseVal.value];
  const total = tally.reduce((sum, [, number]) => sum + number, 0);
  const labelWidth = label.length * ADVANCE + 12;
  // If it can, it keeps to the right of the arrow that leaves the box.
  const left = width - labelWidth + (labelWidth < width / 2 - 12 ? -8 : 10);
  // One in a million still has a visible share.
  const [least, room] = [4, width - 18];
  let x = 9;
  const shares = tally.toReversed().map(([{ tone }, number]) => {
    const share = least + ((room - least * tally.length) * number) / total;
    x += share;
    return svg("rect", {
      class: "share",
      "data-tone": tone,
      x: x - share,
      y: 1,
      width: share,
      height: 3,
    });
  });
  return svg(
    "g",
    { class: "marks", "data-tone": state.tone },
    icon(state.icon, { x: 11, y: 11.5 }),
    tally.length > 1 && shares,
    label && [
      svg("rect", {
        class: "label",
        x: left,
        y: height - 5,
        width: labelWidth,
        height: 15,
        rx: 7.5,
      }),
      svg("text", { x: left + 6, y: height + 6 }, label),
    ],
  );
}

/** @type {(group: Element) => string} */
function shapeOfGroup(group) {
  const outer = group.parentElement?.closest("[data-step]");
  return (outer ? `${shapeOfGroup(outer)}/` : "") + group.getAttribute("data-step");
}

/** @param {SVGSVGElement} picture @param {RunView} view */
export function runGraph(picture, view) {
  picture.role = "group";
  picture.classList.add("live");
  picture.ariaBusy = "true";
  const nodes = Array.from(picture.querySelectorAll("[data-step]"), (group) => {
    const shape = shapeOfGroup(group);
    const box = /** @type {SVGRectElement} */ (group.firstElementChild);
    box.role = "button";
    box.dataset.item = "";
    box.addEventListener("click", () => view.select("", shape));
    box.addEventListener("keydown", (event) => {
      if (event.key !== "Enter" && event.key !== " ") return;
      event.preventDefault();
      view.select("", shape);
    });
    return { shape, group, box, overlay: group.appendChild(svg("g")) };
  });

  return {
    /** @param {StepPage} page With the rows of steps that are in progress or have failed. */
    paint(page) {
      picture.ariaBusy = null;
      const all = tallies(view.run, page);
      const unfinished = page.steps.filter((row) => row.last_event === "run_start");
      const progresses = new Map(unfinished.map(({ step, progress }) => [step, progress]));
      for (const { shape, group, box, overlay } of nodes) {
        const tally = all.get(shape) ?? [];
        const [state, number] = tally[0] ?? [];
        const isMany = tally.length > 1 || number > 1;
        const words = isMany
          ? tally.map(([{ label }, number]) => `${count(number)} ${label}`)
          : [state?.label ?? "not started"];
        const progress = progresses.get(shape);
        // The labels of bodies inside bodies would pile up in one corner.
        const isPlain =
          box.matches(".frame") || (!isMany && (state === STATES.done || state === STATES.skipped));
        let label = isPlain ? "" : words[0];
        if (progress?.total) label = `${count(progress.done)} of ${count(progress.total)}`;

        box.ariaLabel = `${shape}: ${words.join(", ")}`;
        box.dataset.tone = state?.tone ?? "none";
        group.classList.toggle("started", Boolean(state));
        sync(overlay, state ? [[state, label, tally]] : [], () => marks(box, state, label, tally));
      }
    },

    /** Marks the open step, which is also the one that Tab stops at. */
    markSelected() {
      const selected = view.shape || shapeOf(view.step);
      const stop = nodes.find(({ shape }) => shape === selected) ?? nodes[0];
      for (const node of nodes) {
        node.box.ariaPressed = String(node.shape === selected);
        node.box.tabIndex = node === stop ? 0 : -1;
      }
    },
  };
}
