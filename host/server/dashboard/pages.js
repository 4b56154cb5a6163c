// The pages, in the order of the top bar. `#/NAME` opens `all`, and `#/NAME/ID` opens `one`.

/** @import { Page } from "./types.js" */
import { runPage } from "./page-run.js";
import { runsPage } from "./page-runs.js";
import { servicesPage } from "./page-services.js";
import { workflowPage } from "./page-workflow.js";
import { workflowsPage } from "./page-workflows.js";

/** @type {{ name: string, title: string, all: Page, one?: Page }[]} */
export const PAGES = [
  { name: "runs", title: "Runs", all: runsPage, one: runPage },
  {
    name: "workflows",
    title: "Workflows",
    all: workflowsPage,
    one: workflowPage,
  },
  { name: "services", title: "Services", all: servicesPage },
];
