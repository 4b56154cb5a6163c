import assert from "node:assert/strict";
import { test } from "node:test";
import { stepsOf } from "../src/dispatch.js";
import { Expand, Failure, Halt, Recovered, Retry, step } from "../src/index.js";
import { Harness } from "../src/testing.js";

const run = (callback, setup) => new Harness(step({ run: callback }), {}, setup).run();

test("slips in a definition are found at once", () => {
  assert.throws(() => step({ run() {}, unod() {} }), /no `unod`/);
  assert.throws(() => step({ run() {}, undo: undefined }), /`undo` must be a function/);
  assert.throws(() => step(() => 1), /`run` must be a function/);
  assert.throws(() => new Retry(new Failure("busy", "later")), /write new Retry/);
});

test("steps are found among the exports", () => {
  const named = step({ name: "fetch-user", run() {} });
  const steps = stepsOf({ a: step({ run() {} }), named, helper: 1 });
  assert.deepEqual([...steps.keys()], ["a", "fetch-user"]);
  assert.throws(() => stepsOf({ named, again: named }), /two steps are named `fetch-user`/);
  assert.throws(() => stepsOf({}), /has no steps/);
});

test("results pass through JSON", async () => {
  assert.equal(await run(() => {}), null);
  assert.deepEqual(await run(async () => new Halt(1n)), new Halt(1));
  assert.deepEqual(await run(() => new Expand(1, { a: {} })), new Expand(1, { a: {} }));
  await assert.rejects(
    run(() => new Recovered(1)),
    { code: "invalid_result" },
  );
});

test("whatever is thrown becomes a failure", async () => {
  for (const [thrown, message] of [
    [new RangeError("far"), "RangeError: far"],
    ["text", "text"],
    [undefined, "undefined"],
  ]) {
    const rejected = run(() => Promise.reject(thrown));
    await assert.rejects(rejected, { code: "error", message });
  }
});

test("an undo that returns its Retry has not succeeded", async () => {
  const sloppy = step({ run() {}, undo: () => new Retry({ afterMs: 5 }) });
  await assert.rejects(new Harness(sloppy, {}).undo(null), { name: "Retry", afterMs: 5 });
});

test("the fake host lasts from run to compensate", async () => {
  const wrap = step({
    run(args, call) {
      call.save("seen", Uint8Array.of(call.secret("TOKEN").length));
      return call.runBody(args);
    },
    compensate: (_args, call) => new Recovered(call.load("seen")[0]),
  });
  const harness = new Harness(wrap, { n: 1 }, { secrets: { TOKEN: "abc" }, body: (it) => [it] });
  assert.deepEqual(await harness.run(), [{ n: 1 }]);
  assert.deepEqual(await harness.compensate(new Failure("a", "")), new Recovered(3));
  await assert.rejects(new Harness(wrap, {}).run(), { code: "denied" });
});

test("a request is exact JSON, and traced", async () => {
  const post = async (_args, call) => {
    const options = { method: "POST", json: { id: 2n ** 63n } };
    return (await call.http("https://shop.example.com", options)).json();
  };
  const http = ({ headers, body }) => {
    const expected = {
      traceparent: "00-1",
      "content-type": "application/json",
      "content-length": "26",
    };
    assert.deepEqual(headers, expected);
    return new Response(body);
  };
  assert.deepEqual(await run(post, { http, meta: { traceparent: "00-1" } }), { id: 2n ** 63n });
});

test("a refusal fails unless it is expected", async () => {
  const http = () => new Response("gone", { status: 404 });
  const get = (url, check) =>
    run(async (_args, call) => (await call.http(url, { check })).text(), { http });
  assert.equal(await get("https://shop.example.com", false), "gone");
  await assert.rejects(get("https://shop.example.com"), { code: "http_404" });
  await assert.rejects(get("shop.example.com"), { code: "invalid_request" });
});

test("an option that would be lost is refused", async () => {
  for (const options of [{ signal: null }, { body: { sku: "tea" } }]) {
    const sent = run((_args, call) => call.http("https://shop.example.com", options));
    await assert.rejects(sent, { code: "error", message: /^TypeError/ });
  }
});

test("an unsafe request that may have acted is in doubt", async () => {
  for (const [method, status, isInDoubt] of [
    ["POST", 502, true],
    ["DELETE", 504, true],
    ["POST", 500, true],
    ["POST", 201, true],
    ["POST", 503, undefined],
    ["GET", 504, undefined],
    ["GET", 200, undefined],
  ]) {
    const send = async (_, call) =>
      (await call.http("https://shop.example.com", { method, inDoubt: [500] })).json();
    const http = () => new Response("<html>", { status });
    await assert.rejects(run(send, { http }), ({ details }) => details?.in_doubt === isInDoubt);
  }
});

test("slips in `readOnly` and `inDoubt` are refused", async () => {
  assert.throws(() => step({ run() {}, readOnly: ["save_to"] }), /`readOnly` must be/);
  const send = (_, call) => call.http("https://shop.example.com", { inDoubt: ["5xx"] });
  await assert.rejects(run(send), /`inDoubt` takes statuses/);
});
