import assert from "node:assert/strict";
import { test } from "node:test";
import { Harness } from "backstitch-sdk/testing";
import { greet } from "./plugin.js";

test("greets and takes it back", async () => {
  const step = new Harness(greet, { name: "Ada" });
  assert.equal(await step.run(), "Hello, Ada!");
  await step.undo("Hello, Ada!");
  assert.deepEqual(step.logs, [{ level: "info", message: "Taking back: Hello, Ada!" }]);
});
