// Signing in and finding one's way, on any screen and without a mouse.

/** @import { Page } from "playwright-core" */
import assert from "node:assert/strict";
import { button, hasStatus, open, part, scenario, sees, server, signIn } from "./browser.js";

await server.deploy("hello", "steps: {greet: {collect: hello}}");
await server.deploy("ask", "steps: {first: {collect: one}, ask: {wait_for: first, interrupt: {}}}");
const generated = await server.run("hello", {});
await Promise.all(Array.from({ length: 50 }, () => server.run("hello", {})));
await server.run("hello", { id: "broken", fail_at: ["greet"] });
await server.run("ask", { id: "asking" });

/** Waits until the list has this many runs, and gives their ids. @param {Page} page @param {number} number */
async function listed(page, number) {
  await page.locator(`tbody:has(> :nth-child(${number}):last-child)`).waitFor();
  return page.locator("tbody a").allTextContents();
}

scenario("a token signs in until it is revoked or the user signs out", async (page) => {
  await open(page, "runs/broken", "wrong");
  await sees(page.getByRole("alert"), "The token is unknown");
  await server.command("tenant add other");
  await signIn(page, await server.command("token add other"));
  await sees(page, "This page cannot be shown");
  await page.getByRole("navigation").getByText("Runs").click();
  await sees(page, "No runs yet");
  await server.command("tenant remove other");
  await sees(page, "has been revoked");

  await signIn(page, server.token);
  await page.getByRole("link", { name: "broken" }).click();
  await hasStatus(page, "failed");
  await page.reload();
  await hasStatus(page, "failed");
  assert.equal(await page.evaluate("localStorage.length"), 0);
  await button(page, "Sign out").click();
  await page.getByLabel("Token").waitFor();
  assert.equal(await page.evaluate("sessionStorage.length"), 0);
});

scenario("runs are paged, filtered and found", async (page) => {
  await open(page, "runs");
  const newest = await listed(page, 50);
  await page.getByRole("link", { name: "Older" }).click();
  assert.equal(new Set([...newest, ...(await listed(page, 3))]).size, 53);

  for (const [label, value, id] of [
    ["Status", "failed", "broken"],
    ["Workflow", "ask", "asking"],
  ]) {
    await page.getByLabel(label).selectOption(value);
    assert.deepEqual(await listed(page, 1), [id]);
    await page.reload();
    assert.deepEqual(await listed(page, 1), [id]);
    await page.getByLabel(label).selectOption("");
    await listed(page, 50);
  }
  for (const [text, id] of [
    [generated.slice(-6), generated],
    ["broken", "broken"],
  ]) {
    await page.getByRole("searchbox").fill("nothing");
    await sees(page, "No runs match");
    await page.getByRole("searchbox").fill(text);
    assert.deepEqual(await listed(page, 1), [id]);
  }
});

scenario("a page says when the server is away, and catches up", async (page) => {
  await open(page, "runs?status=cancelled");
  await sees(page, "No runs match");
  await page.context().setOffline(true);
  await sees(page, "The server cannot be reached");
  await server.api(`runs/${await server.run("ask", { id: "missed" })}/cancel`, {});
  await page.context().setOffline(false);
  await sees(page, "missed");
  await page.getByText("The server cannot be reached").waitFor({ state: "detached" });
});

scenario("a refusal for the request rate is waited out", async (page) => {
  await page.route(
    /origin$/,
    (route) => route.fulfill({ status: 429, headers: { "retry-after": "1" } }),
    { times: 1 },
  );
  await open(page, "runs/broken");
  await hasStatus(page, "failed");
});

scenario("a run is found, read and answered by keyboard", async (page) => {
  /** @param {string[]} keys */
  async function press(...keys) {
    for (const key of keys) await page.keyboard.press(key);
  }
  await server.run("ask", { id: "typed" });
  await open(page, "runs");
  await listed(page, 50);
  await press("/");
  await page.keyboard.type("typed");
  await listed(page, 1);
  await press("Tab", "Tab", "Tab", "Enter");
  await button(page, "first: done").waitFor();
  await press("j", "Enter");
  await sees(part(page, "Result"), "one");
  await press("Escape");
  await sees(page, "This run");
  await press("ArrowDown", "Enter");
  await button(page.getByRole("region", { name: "Details" }), "Answer").waitFor();
  await press("Tab", "Enter");
  await page.getByRole("dialog").waitFor();
  await page.keyboard.type("42");
  await press("Tab", "Tab", "Tab", "Enter");
  await hasStatus(page, "succeeded");
  await sees(part(page, "Result"), "42");
});

scenario(
  "the theme follows the system until it is switched",
  async (page) => {
    async function isDark() {
      const colour = await page.evaluate(
        "getComputedStyle(document.documentElement).backgroundColor",
      );
      return Number(/\d+/.exec(colour)) < 128;
    }
    await open(page, "runs");
    assert.equal(await isDark(), true);
    await button(page, "Switch between light and dark").click();
    await page.reload();
    assert.equal(await isDark(), false);
  },
  { colorScheme: "dark" },
);

scenario("a service is shown once it is granted, without its address", async (page) => {
  await open(page, "services");
  await sees(page.locator("main"), "No services are granted");
  await server.command("tenant set acme --allow-service pay");
  await sees(page.getByRole("row", { name: "http://pay/" }), "#1 healthy");
  assert.doesNotMatch(await page.locator("main").innerText(), /127\.0\.0\.1/);
});

scenario(
  "every page fits a phone",
  async (page) => {
    await open(page, "runs");
    for (const [address, text] of [
      ["runs", generated.slice(0, 4)],
      ["workflows", "Deployed"],
      ["services", "http://pay/"],
      ["workflows/ask", "Start run"],
      ["runs/asking?step=first", "Attempts"],
      [`runs/${generated}?view=timeline`, "1 step"],
    ]) {
      await page.goto(`${server.url}/#/${address}`);
      await sees(page.locator("main"), text);
      const widths = await page
        .locator("html, nav, .panel")
        .evaluateAll((all) => all.map((it) => it.scrollWidth - it.clientWidth));
      assert.equal(Math.max(...widths), 0, address);
    }
  },
  { viewport: { width: 360, height: 740 } },
);
