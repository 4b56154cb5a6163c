// The bar at the top of every page.

/** @import { Tenant } from "./types.js" */
import { link } from "./address.js";
import { signOut } from "./api.js";
import { fill, h, landmark } from "./dom.js";
import { icon } from "./icons.js";
import { PAGES } from "./pages.js";
import { button, logo } from "./widgets.js";

const THEME = "backstitch-theme";

export function restoreTheme() {
  document.documentElement.dataset.theme = localStorage.getItem(THEME) ?? "system";
}

/** To the opposite of the system's theme, and back to following it. */
function switchTheme() {
  const opposite = matchMedia("(prefers-color-scheme: dark)").matches ? "light" : "dark";
  if (localStorage.getItem(THEME) === opposite) localStorage.removeItem(THEME);
  else localStorage.setItem(THEME, opposite);
  restoreTheme();
}

/** @param {Tenant} tenant @param {string} [current] The name of the page that is open. */
export function drawBar(tenant, current) {
  const links = PAGES.map(({ name, title }) =>
    h("a", { href: link(name), "aria-current": name === current && "page" }, title),
  );
  const themeLabel = "Switch between light and dark";
  fill(
    landmark("bar"),
    h(
      "a",
      { class: "brand", href: "#/", "aria-label": "Backstitch" },
      logo(),
      h("b", {}, "Backstitch"),
    ),
    h("nav", { "aria-label": "Pages" }, links),
    h("span", { class: "tenant" }, tenant.name),
    tenant.read_only && h("span", { class: "badge" }, "read-only"),
    button(icon("theme"), switchTheme, {
      class: "quiet",
      title: themeLabel,
      "aria-label": themeLabel,
    }),
    button("Sign out", () => signOut(), { class: "quiet" }),
  );
}
