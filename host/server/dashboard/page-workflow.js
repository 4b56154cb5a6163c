// One workflow, and the form that starts it. `?from=RUN` fills the form in as that run had it.

/** @import { Origin, Page, Run, Workflow } from "./types.js" */
import { link } from "./address.js";
import { get, path, post } from "./api.js";
import { h } from "./dom.js";
import { editor, option } from "./fields.js";
import { form } from "./form.js";
import { loadGraph } from "./graph.js";
import { valuePart } from "./value.js";
import { heading, moment } from "./widgets.js";

/** @param {Workflow} workflow @param {Origin} [earlier] */
function startForm(workflow, earlier) {
  const inputs = editor("inputs", workflow.inputs, earlier?.inputs);
  const earlierContext = earlier?.context.size ? earlier.context : undefined;
  const options = [
    option("Run id", "string", "With the same id and inputs, a run is started only once."),
    option("Context", "object", "Goes over the workflow's own context.", earlierContext),
    option("Fail at", "string", "The path of a step that is to fail, to rehearse a rollback."),
  ];

  async function send() {
    const [id, context, failAt] = options.map((option) => option.read());
    const body = {
      inputs: inputs.read(),
      id,
      context,
      fail_at: failAt && [failAt],
    };
    /** @type {Run} */
    const run = await post(path`workflows/${workflow.name}/runs`, body);
    location.hash = link("runs", run.id);
  }

  const source = earlier && [
    "Filled in from ",
    h("a", { href: link("runs", earlier.id) }, earlier.id),
    ", except for sensitive values.",
    earlier.version !== workflow.version && " The workflow has a new version since.",
  ];
  const more = h(
    "div",
    { class: "fields" },
    options.map(({ element }) => element),
  );
  const content = [
    source && h("p", { class: "about" }, source),
    inputs.element,
    h("details", { open: Boolean(earlierContext) }, h("summary", {}, "Options"), more),
  ];
  return form({ verb: "Start run", content, send });
}

/** @type {Page} */
export async function workflowPage({ id, query, tenant, signal }) {
  const from = query.get("from");
  const [workflow, earlier, graph] = await Promise.all([
    /** @type {Promise<Workflow>} */ (get(path`workflows/${id}`, signal)),
    from ? /** @type {Promise<Origin>} */ (get(path`runs/${from}/origin`, signal)) : undefined,
    loadGraph(path`workflows/${id}/graph`, signal),
  ]);
  const about = [
    workflow.description && h("span", {}, workflow.description),
    h("span", {}, `Version ${workflow.version}, deployed `, moment(workflow.deployed)),
  ];
  const [title, content] = tenant.read_only
    ? ["Inputs", valuePart("Schema", workflow.inputs)]
    : [earlier ? "Run again" : "Start a run", startForm(workflow, earlier)];
  return h(
    "div",
    {},
    heading(
      id,
      about,
      h("a", { class: "button", href: link("runs", "", { workflow: id }) }, "See its runs"),
    ),
    h(
      "div",
      { class: "split form-first" },
      h(
        "section",
        { class: "panel" },
        h("header", { class: "tools" }, h("h2", {}, title)),
        h("div", { class: "content" }, content),
      ),
      h(
        "section",
        { class: "panel" },
        h("header", { class: "tools" }, h("h2", {}, "Graph"), graph.zoom),
        graph.element,
      ),
    ),
  );
}
