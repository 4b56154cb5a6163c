// Watching a run, and acting on it.

import assert from "node:assert/strict";
import { button, confirm, hasStatus, open, part, scenario, sees, server } from "./browser.js";

await server.deploy(
  "booking",
  `
plugins: {kit: kit.wasm}
inputs:
  undo: {default: [done]}
steps:
  book:
    uses: kit/script
    with: {run: [{do: retry, code: busy}, done], undo: "\${{ inputs.undo }}", value: room-12}
    undo_retry: 0
  approve:
    wait_for: book
    interrupt:
      schema: {type: object, required: [by], properties: {by: {type: string, minLength: 2}}}
  pay: {collect: "\${{ steps.approve.by }}"}`,
);

/** @param {import("playwright-core").Page} page @param {string} name */
const colourOf = (page, name) => button(page, name).evaluate((box) => getComputedStyle(box).stroke);

scenario("the graph follows a run through an answer and a rollback", async (page) => {
  const id = await server.run("booking", {});
  await open(page, `runs/${id}`);
  await button(page, "pay: not started").waitFor();
  const waiting = await colourOf(page, "approve: waiting");
  const done = await colourOf(page, "book: done");

  await button(page, "Answer").click();
  await page.getByLabel("by").fill("A");
  await button(page, "Send answer").click();
  await sees(page.getByRole("dialog").getByRole("alert"), /2 characters/);
  await page.getByLabel("by").fill("Ada");
  await button(page, "Send answer").click();
  await button(page, "pay: done").waitFor();
  await sees(part(page, "Result"), "Ada");

  // Somebody else undoes it, while a step is open.
  await button(page, "book: done").click();
  await sees(part(page, "Arguments"), '"room-12"');
  await server.api(`runs/${id}/undo`, {});
  await hasStatus(page, "undone");
  assert.equal(new Set([waiting, done, await colourOf(page, "book: undone")]).size, 3);
  await sees(page, "Undo 1undone");
  const attempts = await page.locator(".attempt summary").allTextContents();
  assert.match(attempts.join("|"), /^Run 1retriedbusy.*\|Run 2done.*\|Undo 1undone/);
  await page.getByText("Run 1", { exact: true }).click();
  await sees(page, "attempt 1 failed");

  await button(page, "Timeline").click();
  const bars = page.getByRole("row", { name: "book 2 attempts" }).locator(".bar");
  const [ran, undone] = [await bars.first().boundingBox(), await bars.last().boundingBox()];
  assert.ok(ran && undone && undone.x > ran.x + ran.width, "the undo is drawn after the run");
});

scenario("a run is cancelled with a reason, and then undone", async (page) => {
  await open(page, `runs/${await server.run("booking", {})}`);
  await button(page, "Cancel").click();
  await page.getByLabel("Reason").fill("the guest rang");
  await button(page, "Cancel run").click();
  await hasStatus(page, "cancelled");
  await sees(page, "Cancelled: the guest rang");
  await button(page, "approve: stopped").waitFor();
  await confirm(page, "Undo", "Undo run");
  await button(page, "book: undone").waitFor();
  await hasStatus(page, "undone");
});

scenario("a stuck undo is retried", async (page) => {
  await open(
    page,
    `runs/${await server.run("booking", { inputs: { undo: ["failed", "done"] }, fail_at: ["approve"] })}`,
  );
  await hasStatus(page, "stuck");
  await button(page, "book: undo failed").click();
  await sees(part(page, "Error"), "attempt 1 failed");
  await confirm(page, "Retry undo", "Retry");
  await hasStatus(page, "failed");
  await button(page, "book: undone").waitFor();
  await sees(page, "Cured by a later attempt");
});

scenario("a stuck undo is skipped", async (page) => {
  const id = await server.run("booking", { inputs: { undo: ["failed"] }, fail_at: ["approve"] });
  await open(page, `runs/${id}`);
  await sees(page, "could not be undone");
  await confirm(page, "Skip", "Skip step");
  await hasStatus(page, "failed");
  assert.deepEqual(JSON.parse(await server.api(`runs/${id}`)).outstanding, []);
  await button(page, "book: settled by hand").waitFor();
  await sees(page.locator(".notices"), "was settled by hand");
  assert.equal(await page.locator(".notices").getByText("could not be undone").count(), 0);
});

scenario("a run that a step halted is resumed", async (page) => {
  await server.deploy(
    "pause",
    "{plugins: {kit: kit.wasm}, steps: {stop: {uses: kit/script, with: {run: [halt]}}}}",
  );
  await open(page, `runs/${await server.run("pause", {})}`);
  await confirm(page, "Resume", "Resume run");
  await hasStatus(page, "succeeded");
});

scenario("a map shows its progress, and any element can be answered", async (page) => {
  await server.deploy(
    "votes",
    "steps: {all: {map: {source: [a, b, c, d, e, f], concurrency: 6, steps: {vote: {interrupt: {}}}}}}",
  );
  await open(page, `runs/${await server.run("votes", {})}`);
  await sees(page, "And 2 more");
  await button(page, "all/vote: 6 waiting").click();
  const details = page.getByRole("region", { name: "Details" });
  await button(details, "all[5]/vote").click();
  await button(details, "Answer").click();
  await page.getByLabel("payload").fill("null");
  await button(page, "Send answer").click();
  await button(page, "all/vote: 5 waiting, 1 done").waitFor();
  await sees(page.locator(".graph"), "1 of 6");
  await sees(part(page, "Result"), "null");
});

scenario("a sleeping run says when it wakes", async (page) => {
  await server.deploy("nap", "steps: {nap: {sleep: 1h}}");
  await open(page, "workflows/nap");
  await button(page, "Start run").click();
  await button(page, "nap: running").waitFor();
  await sees(page, "Its next timer is due at");
});

scenario("a read-only token is offered nothing to change", async (page) => {
  const token = await server.command("token add acme --read-only");
  await open(page, `runs/${await server.run("booking", {})}?step=approve`, token);
  await sees(page, "waits for an answer");
  await sees(page, "Attempts");
  assert.equal(await page.getByText(/^(Answer|Undo|Cancel|Run again)$/).count(), 0);
  await page.getByRole("link", { name: "booking" }).click();
  await sees(page, "Schema");
  assert.equal(await page.locator("form").count(), 0);
});
