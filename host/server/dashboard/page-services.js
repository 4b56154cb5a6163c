// The gateway's services that the tenant is granted, with the state of each target.

/** @import { State } from "./states.js" */
/** @import { Page, Service } from "./types.js" */
import { get } from "./api.js";
import { h, sync } from "./dom.js";
import { poll } from "./poll.js";
import { badge } from "./states.js";
import { empty, heading, table } from "./widgets.js";

const REFRESH_MS = 2000;

/** @type {Record<string, State>} */
const TARGET_STATES = {
  initial: { label: "initial", tone: "active", icon: "spinner" },
  healthy: { label: "healthy", tone: "good", icon: "check" },
  unhealthy: { label: "unhealthy", tone: "bad", icon: "cross" },
  draining: { label: "draining", tone: "idle", icon: "stop" },
};

/** @param {Service} service */
function row({ name, algorithm, targets }) {
  const badges = targets.map(({ state }, index) =>
    h("li", {}, badge(TARGET_STATES[state], `#${index + 1} ${state}`)),
  );
  const cells = [
    h("code", {}, `http://${name}/`),
    algorithm?.replace("_", " ") ?? "removed",
    h("ul", {}, badges),
  ];
  return h(
    "tr",
    {},
    cells.map((cell) => h("td", {}, cell)),
  );
}

/** @param {Service[]} services */
function list(services) {
  return services.length
    ? table(["Service", "Algorithm", "Targets"], h("tbody", {}, services.map(row)))
    : empty("No services are granted", [
        "The operator grants one with ",
        h("code", {}, "backstitch tenant set TENANT --allow-service NAME"),
      ]);
}

/** @type {Page} */
export async function servicesPage({ signal }) {
  const panel = h("div", { class: "panel services" });
  poll(signal, async () => {
    /** @type {{ services: Service[] }} */
    const { services } = await get("services", signal);
    sync(panel, [services], list);
    return REFRESH_MS;
  });
  const about = "Workflows call these by name. Only healthy targets get requests.";
  return h("div", {}, heading("Services", about), panel);
}
