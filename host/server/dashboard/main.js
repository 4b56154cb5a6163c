// Signs the user in, and shows the page that the address names.

/** @import { Tenant } from "./types.js" */
import { address } from "./address.js";
import { get, storedToken } from "./api.js";
import { drawBar, restoreTheme } from "./bar.js";
import { fill, h, landmark } from "./dom.js";
import { explain } from "./format.js";
import { listenForKeys } from "./keys.js";
import { signInPage } from "./page-sign-in.js";
import { PAGES } from "./pages.js";
import { button, empty, loading } from "./widgets.js";

const main = landmark("page");
let leaving = new AbortController();

/** @type {Tenant | undefined} */
let tenant;

/** @param {AbortSignal} signal */
async function addressedPage(signal) {
  tenant ??= /** @type {Tenant} */ (await get("tenant", signal));
  const { name, id, query } = address();
  const section = name ? PAGES.find((page) => page.name === name) : PAGES[0];
  drawBar(tenant, section?.name);
  const page = id ? section?.one : section?.all;
  if (!page) throw new Error("there is no such page");
  document.title = `${id || section?.title} · Backstitch`;
  return page({ id, query, tenant, signal });
}

/** @param {unknown} error */
function failure(error) {
  const ways = [button("Try again", () => show()), h("a", { class: "button", href: "#/" }, "Runs")];
  return empty("This page cannot be shown", explain(error), h("div", { class: "row" }, ways));
}

async function show(whySignedOut = "") {
  leaving.abort();
  leaving = new AbortController();
  const { signal } = leaving;
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  if (storedToken()) {
    fill(main, loading());
    const page = await addressedPage(signal).catch(failure);
    if (signal.aborted) return;
    fill(main, page);
  } else {
    tenant = undefined;
    document.title = "Sign in · Backstitch";
    fill(landmark("bar"));
    fill(main, signInPage(whySignedOut, show));
  }
  scrollTo(0, 0);
  const first = main.querySelector("[autofocus]");
  (first instanceof HTMLElement ? first : main).focus({ preventScroll: true });
}

addEventListener("hashchange", () => show());
addEventListener("signout", (event) => show(/** @type {CustomEvent<string>} */ (event).detail));
restoreTheme();
listenForKeys();
show();
