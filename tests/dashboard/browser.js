// Gives a test file a server and headless Chromium, and each test a window.

/** @import { BrowserContextOptions, Locator, Page } from "playwright-core" */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { after, test } from "node:test";
import { chromium } from "playwright-core";
import { ROOT, serve } from "./server.js";

/** Only a failing test waits this long, but a loaded machine must not fail one. */
const PATIENCE_MS = Number(process.env.DASHBOARD_PATIENCE_MS ?? 240_000);

const onPath = (process.env.PATH ?? "").split(delimiter).map((folder) => join(folder, "chromium"));
const executablePath = process.env.CHROMIUM ?? onPath.find(existsSync);
assert.ok(executablePath, "install `chromium`, or set CHROMIUM to the browser's path");

const browser = await chromium.launch({
  executablePath,
  args: ["--disable-gpu", "--disable-quic"],
});
export const server = await serve();
after(() => Promise.all([browser.close(), server.stop()]));

/** Serves the files as they are now, with the server's headers, which spares a build. @param {Page} page */
async function serveFromDisk(page) {
  const { headers } = await fetch(server.url);
  await page.route(/^http:\/\/[^/]+\/(assets\/.*)?$/, (route) =>
    route.fulfill({
      path: join(
        ROOT,
        "host/server/dashboard",
        route.request().url().split("/").pop() || "index.html",
      ),
      headers: { "content-security-policy": headers.get("content-security-policy") ?? "" },
    }),
  );
}

/**
 * A test with a window. It also fails on an exception in the page, a breach of the content security
 * policy, or a request to anywhere but the server.
 * @param {string} name @param {(page: Page) => Promise<void>} body @param {BrowserContextOptions} [options]
 */
export function scenario(name, body, options) {
  test(name, async (t) => {
    const context = await browser.newContext({ reducedMotion: "reduce", ...options });
    t.after(() => context.close());
    context.setDefaultTimeout(PATIENCE_MS);
    const page = await context.newPage();
    /** @type {unknown[]} */
    const faults = [];
    page.on("pageerror", (error) => faults.push(error.stack));
    page.on(
      "request",
      (request) => request.url().startsWith(server.url) || faults.push(request.url()),
    );
    await page.exposeFunction("reportBreach", (/** @type {string} */ what) => faults.push(what));
    await page.addInitScript(
      `addEventListener("securitypolicyviolation", (event) => reportBreach(event.violatedDirective))`,
    );
    if (process.env.DASHBOARD_FROM_DISK) await serveFromDisk(page);
    try {
      await body(page);
    } catch (error) {
      t.diagnostic(`${faults.join("\n")}\n${await page.locator("body").ariaSnapshot()}`);
      throw error;
    }
    assert.deepEqual(faults, []);
  });
}

/** @param {Page} page @param {string} token */
export async function signIn(page, token) {
  await page.getByLabel("Token").fill(token);
  await page.keyboard.press("Enter");
}

/** Opens an address, and signs in there. @param {Page} page @param {string} address */
export async function open(page, address, token = server.token) {
  await page.goto(`${server.url}/#/${address}`);
  await signIn(page, token);
}

/** @param {Page | Locator} within @param {string} name */
export const button = (within, name) => within.getByRole("button", { name, exact: true });

/** Waits until this text is to be seen. @param {Page | Locator} within @param {string | RegExp} text */
export const sees = (within, text) =>
  within.getByText(text).filter({ visible: true }).first().waitFor();

/** Waits until the run's heading has this status. @param {Page} page @param {string} status */
export const hasStatus = (page, status) =>
  page.locator("h1").getByText(status, { exact: true }).waitFor();

/** The part of the inspector with this title. @param {Page} page @param {string} title */
export function part(page, title) {
  const heading = page.getByRole("heading", { name: title, exact: true });
  return page.getByRole("region", { name: "Details" }).locator(".part", { has: heading }).first();
}

/** Presses a button, and then the one in the dialog that it opens. @param {Page} page @param {string} action @param {string} verb */
export async function confirm(page, action, verb) {
  await button(page, action).first().click();
  await button(page.getByRole("dialog"), verb).click();
}
