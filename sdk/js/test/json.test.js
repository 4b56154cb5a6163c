import assert from "node:assert/strict";
import { test } from "node:test";
import { Halt, parseJson, step, stringifyJson } from "../src/index.js";
import { Harness } from "../src/testing.js";

test("only integers that a number cannot hold become bigints", () => {
  const text = String.raw`[9007199254740991, -9007199254740992, {"a\"": [18446744073709551615]},
    "\\", "9007199254740993", 9007199254740993.0, 0.12345678901234567, 12345678901234567e2]`;
  assert.deepEqual(parseJson(text), [
    2 ** 53 - 1,
    -(2n ** 53n),
    { 'a"': [2n ** 64n - 1n] },
    "\\",
    "9007199254740993",
    2 ** 53,
    Number("0.12345678901234567"),
    Number("12345678901234567e2"),
  ]);
  assert.equal(parseJson("9007199254740993"), 9007199254740993n);
});

test("a large integer is found after any run of quotation marks and backslashes", () => {
  for (let bits = 1; bits < 256; bits++) {
    const text = bits.toString(2).slice(1).replaceAll("0", '"').replaceAll("1", "\\");
    const value = { [text]: [text, 2n ** 63n, `${text}9007199254740993`], last: -(2n ** 63n) };
    assert.deepEqual(parseJson(stringifyJson(value)), value);
  }
});

test("a key named __proto__ stays data", () => {
  const text = '{"__proto__":{"id":9007199254740993}}';
  assert.equal(Object.getPrototypeOf(parseJson(text)), Object.prototype);
  assert.equal(stringifyJson(parseJson(text)), text);
});

test("ordinary values are written as JSON.stringify writes them", () => {
  const value = { a: [undefined, 0.1, "é\n"], b: undefined, c: new Date(0), d: new Array(2) };
  assert.equal(stringifyJson(value), JSON.stringify(value));
});

test("a float does not pass for an integer, nor half an emoji for text", () => {
  assert.equal(stringifyJson([1e18, 10n ** 18n, "🎉"[0]]), '[1e+18,1000000000000000000,"\ufffd"]');
});

test("what JSON would lose is refused", () => {
  const cycle = [];
  cycle.push(cycle);
  const lossy = [Number.NaN, new Map(), new Uint8Array(1), Promise.resolve(), () => 1, new Halt(1)];
  for (const value of [...lossy, cycle]) assert.throws(() => stringifyJson({ value }), TypeError);
});

test("half of a surrogate pair is read as U+FFFD", () => {
  const text = String.raw`["a\uD83D", "\ude00\ud83d\ude00", "\\ud83d"]`;
  assert.deepEqual(parseJson(text), ["a\ufffd", "\ufffd😀", "\\ud83d"]);
});

test("a long id reaches the result and the undo", async () => {
  const url = "https://shop.example.com";
  const order = step({
    run: async ({ parent }, call) => [parent, (await call.http(url, { method: "POST" })).json()],
    undo: (_args, call, ids) => call.http(`${url}/${ids.join("/")}`, { method: "DELETE" }),
  });
  const http = () => new Response("123456789012345678901", { status: 201 });
  const fake = new Harness(order, { parent: 10n ** 20n + 1n }, { http });
  await fake.undo(await fake.run());
  assert.equal(fake.requests[1].url, `${url}/100000000000000000001/123456789012345678901`);
});
