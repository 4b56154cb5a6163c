// A run's page says what a rollback took back, and what it left.

import assert from "node:assert/strict";
import { setTimeout } from "node:timers/promises";
import { button, hasStatus, open, scenario, sees, server } from "./browser.js";

await server.deploy(
  "import",
  `
plugins: {kit: kit.wasm}
inputs: {rows: integer, undo: {default: [done]}}
steps:
  mail: {uses: kit/script, undo: false}
  each:
    wait_for: mail
    map:
      source: \${{ range(inputs.rows) | list }}
      steps:
        add: {uses: kit/script, with: {undo: "\${{ inputs.undo }}"}}
  end: {flunk: no, wait_for: each}`,
);

scenario("a rolled-back map is undone, and a step with no undo is said to stay", async (page) => {
  await open(page, `runs/${await server.run("import", { inputs: { rows: 3 } })}`);
  await hasStatus(page, "failed");
  await button(page, "each: undone").waitFor();
  await button(page, "each/add: 3 undone").waitFor();
  await sees(page, "mail stays done, because it has no undo");
});

scenario("a cancelled rollback counts all that it left", async (page) => {
  const inputs = { rows: 300, undo: [{ do: "retry", after_ms: 3_600_000 }] };
  await server.api("workflows/import/runs", { id: "big", inputs });
  while (!(await server.api("runs/big/steps?last_event=undo_retry")).includes("each[299]/add"))
    await setTimeout(20);
  await server.api("runs/big/cancel?wait=4m", {});
  await open(page, "runs/big");
  await hasStatus(page, "stuck");
  await sees(page, "And 296 more");
  await button(page, "end: failed").waitFor();
  assert.equal(await button(page, "each: undone").count(), 0);
});
