// The list of runs.

/** @import { Deployment, Page, RunSummary } from "./types.js" */
import { link, remember } from "./address.js";
import { get, hasStatus, path, search } from "./api.js";
import { h, sync } from "./dom.js";
import { between, capitalised } from "./format.js";
import { poll } from "./poll.js";
import { badge, hasEnded, STATUSES } from "./states.js";
import { empty, heading, loading, moment, rowLink, searchBox, select, table } from "./widgets.js";

const PAGE_SIZE = 50;
const REFRESH_MS = 2000;

/** @typedef {Record<"id" | "status" | "workflow" | "cursor", string>} Filter */

/**
 * @param {Filter} filter @param {AbortSignal} signal
 * @returns {Promise<{ runs: RunSummary[], next: string | null }>}
 */
async function find({ id, ...filter }, signal) {
  /** @type {Awaited<ReturnType<typeof find>>} */
  const page = await get(`runs${search({ ...filter, id_part: id, limit: PAGE_SIZE })}`, signal);
  if (!id || page.runs.length) return page;
  // `id_part` finds only generated ids.
  try {
    /** @type {RunSummary} */
    const run = await get(path`runs/${id}/origin`, signal);
    const fits =
      [run.status, ""].includes(filter.status) && [run.workflow, ""].includes(filter.workflow);
    return fits ? { runs: [run], next: null } : page;
  } catch (error) {
    if (hasStatus(error, 404)) return page;
    throw error;
  }
}

/** @param {RunSummary} run */
function row(run) {
  const took = hasEnded(run) && between(run.created, run.updated);
  const cells = [
    rowLink(link("runs", run.id), run.id),
    run.workflow,
    badge(STATUSES[run.status]),
    moment(run.created),
    took,
  ];
  return h(
    "tr",
    {},
    cells.map((cell) => h("td", {}, cell)),
  );
}

/** @param {Filter} filter */
function nothing(filter) {
  if (filter.id)
    return empty(
      "No runs match",
      "Give a whole id, or six characters from either end of a generated one.",
    );
  if (Object.values(filter).some(Boolean)) return empty("No runs match", "Try fewer filters.");
  return empty("No runs yet", [
    "Start one from ",
    h("a", { href: link("workflows") }, "a workflow"),
    ".",
  ]);
}

/** @type {Page} */
export async function runsPage({ query, tenant, signal }) {
  const [id, status, workflow, cursor] = ["id", "status", "workflow", "cursor"].map(
    (name) => query.get(name) ?? "",
  );
  let filter = { id, status, workflow, cursor };
  /** @type {{ workflows: Deployment[] }} */
  const { workflows } = await get("workflows", signal);
  const [body, foot] = [h("tbody"), h("div", {}, loading())];

  /** @param {string | null} next */
  function pager(next) {
    /** @type {(text: string, cursor: string) => HTMLElement} */
    const to = (text, cursor) =>
      h("a", { class: "button", href: link("runs", "", { ...filter, cursor }) }, text);
    return h(
      "footer",
      { class: "pager" },
      filter.cursor && to("Newest", ""),
      next && to("Older", next),
    );
  }

  const refresh = poll(signal, async () => {
    const { runs, next } = await find(filter, signal);
    sync(body, runs, row);
    sync(foot, [[filter, next, !runs.length]], () => (runs.length ? pager(next) : nothing(filter)));
    return REFRESH_MS;
  });

  /** @type {(name: keyof Filter) => (value: string) => void} */
  const narrow = (name) => (value) => {
    filter = { ...filter, [name]: value, cursor: "" };
    remember(filter);
    if (start) start.href = link("workflows", filter.workflow);
    refresh();
  };
  // A workflow that has been removed still has runs.
  const names = new Set(["", ...workflows.map(({ name }) => name), workflow]);
  const statuses = ["", ...Object.keys(STATUSES)];
  const tools = h(
    "div",
    { class: "tools" },
    searchBox("Find a run by id", id, narrow("id")),
    select(
      "Workflow",
      [...names].map((name) => [name, name || "Any workflow"]),
      workflow,
      narrow("workflow"),
    ),
    select(
      "Status",
      statuses.map((name) => [name, capitalised(STATUSES[name]?.label ?? "any status")]),
      status,
      narrow("status"),
    ),
  );
  const start =
    !tenant.read_only &&
    h("a", { class: "button primary", href: link("workflows", workflow) }, "Start a run");
  const list = table(["Run", "Workflow", "Status", "Started", "Took"], body);
  return h(
    "div",
    {},
    heading("Runs", null, start),
    h("div", { class: "panel runs" }, tools, list, foot),
  );
}
