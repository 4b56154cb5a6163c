// The list of deployed workflows.

/** @import { Deployment, Page } from "./types.js" */
import { link } from "./address.js";
import { get } from "./api.js";
import { h } from "./dom.js";
import { empty, heading, moment, rowLink, table } from "./widgets.js";

/** @param {Deployment} workflow */
function row({ name, version, digest, deployed }) {
  const cells = [
    rowLink(link("workflows", name), name),
    `${version}`,
    moment(deployed),
    h("code", {}, digest.slice(0, 19)),
  ];
  return h(
    "tr",
    {},
    cells.map((cell) => h("td", {}, cell)),
  );
}

/** @type {Page} */
export async function workflowsPage({ signal }) {
  /** @type {{ workflows: Deployment[] }} */
  const { workflows } = await get("workflows", signal);
  const server = new URL(".", location.href).href.slice(0, -1);
  const list = workflows.length
    ? table(["Workflow", "Version", "Deployed", "Digest"], h("tbody", {}, workflows.map(row)))
    : empty(
        "Nothing is deployed yet",
        h("code", {}, `backstitch deploy workflow.yaml --server ${server}`),
      );
  return h("div", {}, heading("Workflows"), h("div", { class: "panel workflows" }, list));
}
