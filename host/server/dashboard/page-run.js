// One run, kept up to date.

/** @import { Origin, Page, Run, RunView, StepPage } from "./types.js" */
import { link, remember } from "./address.js";
import { get, path } from "./api.js";
import { h, sync } from "./dom.js";
import { between, date } from "./format.js";
import { loadGraph } from "./graph.js";
import { inspector } from "./inspector.js";
import { isShortcut } from "./keys.js";
import { poll } from "./poll.js";
import { actions } from "./run-actions.js";
import { runGraph } from "./run-graph.js";
import { notices } from "./run-notices.js";
import { badge, hasEnded, isMoving, STATUSES } from "./states.js";
import { stepList } from "./step-list.js";
import { heading, moment, switcher } from "./widgets.js";

const MOVING_MS = 500;
const RESTING_MS = 2500;

/** After this many looks with no news, a run that is meant to be moving counts as resting. */
const QUIET_LOOKS = 6;
const QUICK_TO_REPLAY = 10_000;

/** @param {RunView} view */
function runHeading(view) {
  const { run, origin } = view;
  const workflow = origin.parent
    ? run.workflow
    : h("a", { href: link("workflows", run.workflow) }, run.workflow);
  const about = [
    h("span", {}, workflow, origin.version !== null && `, version ${origin.version}`),
    origin.parent &&
      h("span", {}, "Spawned by ", h("a", { href: link("runs", origin.parent) }, origin.parent)),
    h("span", {}, "Started ", moment(origin.created)),
    hasEnded(run) && h("span", {}, `Took ${between(origin.created, origin.updated)}`),
  ];
  return heading(
    [h("span", { class: "path" }, run.id), badge(STATUSES[run.status])],
    about,
    actions(view),
  );
}

/** Why nothing happens, unless it is plain. @param {RunView} view @param {number} events */
async function whyStalled({ run, signal }, events) {
  if (hasEnded(run) || run.waiting.length || events > QUICK_TO_REPLAY) return "";
  /** @type {{ stalled: string | null }} */
  const { stalled } = await get(path`runs/${run.id}/details`, signal);
  return (stalled ?? "").replace(/\d{4}-\d\d-\d\dT[\d:.]+Z/g, date);
}

/** @type {Page} */
export async function runPage({ id, query, tenant, signal }) {
  const route = path`runs/${id}`;
  const [run, origin, drawing] = await Promise.all([
    /** @type {Promise<Run>} */ (get(route, signal)),
    /** @type {Promise<Origin>} */ (get(`${route}/origin`, signal)),
    loadGraph(`${route}/graph`, signal),
  ]);
  /** @type {RunView} */
  const view = {
    run,
    origin,
    signal,
    canWrite: !tenant.read_only,
    step: query.get("step") ?? "",
    shape: query.get("shape") ?? "",
    select,
    refresh: poll(signal, refresh),
  };
  const [top, middle, announcer] = [
    h("div"),
    h("div"),
    h("p", { class: "unseen", role: "status" }),
  ];
  const graph = drawing.picture && runGraph(drawing.picture, view);
  const [timeline, details] = [stepList(view, signal), inspector(view)];
  let [seen, stalled, quietLooks] = ["", "", 0];

  /** @param {string} step */
  function select(step, shape = "") {
    Object.assign(view, { step, shape });
    remember({ step, shape });
    graph?.markSelected();
    timeline.markSelected();
    details.open();
    // On a narrow screen it is below the graph.
    if (step || shape) details.element.firstElementChild?.scrollIntoView({ block: "nearest" });
  }

  function drawRun() {
    const { status, errors, outstanding, waiting } = view.run;
    sync(top, [[status, view.origin.updated, !waiting.length]], () => runHeading(view));
    sync(middle, [[status, errors, outstanding, waiting, stalled]], () => notices(view, stalled));
    sync(announcer, [status], () => h("span", {}, `The run is ${STATUSES[status].label}.`));
  }

  async function refresh() {
    // The run is asked for first, so that its steps are never behind its status.
    view.run = await get(route, signal);
    drawRun();
    /** @type {StepPage} */
    const page = await get(
      `${route}/steps?last_event=run_start,run_error,undo_error,compensate_error,compensate_retry&limit=500`,
      signal,
    );
    const { status, waiting, outstanding } = view.run;
    const mark = [status, page.seq, waiting.length, outstanding.length].join();
    quietLooks = mark === seen ? quietLooks + 1 : 0;
    const restsAfter = isMoving(view.run) ? QUIET_LOOKS : 0;
    if (!quietLooks) {
      stalled = "";
      graph?.paint(page);
      details.refresh();
      if (hasEnded(view.run)) view.origin = await get(`${route}/origin`, signal);
    }
    if (quietLooks === restsAfter) stalled = await whyStalled(view, page.seq);
    drawRun();
    // The bars of steps in progress grow even when nothing happens.
    if (!quietLooks || !hasEnded(view.run)) timeline.refresh();
    seen = mark;
    return quietLooks < restsAfter ? MOVING_MS : RESTING_MS;
  }

  /** @param {string} name */
  function showTab(name) {
    timeline.element.hidden = name !== "timeline";
    for (const part of [drawing.element, drawing.zoom])
      part?.toggleAttribute("hidden", name === "timeline");
    timeline.refresh();
  }

  const tab = query.get("view") ?? (graph ? "graph" : "timeline");
  const tabs = switcher(
    "View",
    [
      ["graph", "Graph"],
      ["timeline", "Timeline"],
    ],
    tab,
    (name) => {
      remember({ view: name });
      showTab(name);
    },
  );
  addEventListener(
    "keydown",
    (event) => event.key === "Escape" && isShortcut(event) && select(""),
    { signal },
  );
  showTab(tab);
  drawRun();
  graph?.markSelected();
  const steps = h(
    "section",
    { class: "panel", "aria-label": "Steps" },
    h("header", { class: "tools" }, tabs, drawing.zoom),
    drawing.element,
    timeline.element,
  );
  return h(
    "div",
    { class: "run" },
    top,
    announcer,
    middle,
    h("div", { class: "split" }, steps, details.element),
  );
}
