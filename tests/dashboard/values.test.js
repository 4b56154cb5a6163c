// Users' values stay what they are, and their text stays text.

import assert from "node:assert/strict";
import { test } from "node:test";
import { parse, stringify } from "../../host/server/dashboard/json.js";
import { button, hasStatus, open, part, scenario, sees, server } from "./browser.js";

/** The JSON in a part of the inspector, on one line. @param {import("playwright-core").Page} page @param {string} title */
async function shown(page, title) {
  return (await part(page, title).locator("pre").innerText()).replace(/\n\s*|(?<=":) /g, "");
}

test("JSON is written as it was read, and bad JSON is refused", () => {
  const text = String.raw`{"b":[1.0,-0,1e+300,18446744073709551615],"2":{},"__proto__":[],"q\"\\":"]}\\","":[null,true,false,""]}`;
  assert.equal(stringify(parse(text)), text);
  assert.equal(stringify(parse(stringify(parse(text), "  "))), text);
  for (const bad of ["", '"open', "[1,]", "{1:2}", "01", "1 2"])
    assert.throws(() => parse(bad), SyntaxError);
});

scenario("markup in a name, a result, a log, an error and a schema stays text", async (page) => {
  const name = `<img src=x onerror="document.title='x'">&amp;`;
  const markup = `</pre></text><script>document.title='x'</script><img src=x>`;
  const id = `<i>a&b?#%"`;
  const steps = {
    [name]: { collect: markup },
    say: { debug: markup },
    fail: { wait_for: [name, "say"], flunk: markup },
  };
  const inputs = { "<i>name": { type: "string", default: markup, description: markup } };
  await server.deploy("markup", JSON.stringify({ description: markup, inputs, steps }));
  await server.run("markup", { id });
  const assertInert = async () =>
    assert.equal(await page.locator("main :is(img, script, i)").count(), 0);

  await open(page, "runs");
  await page.getByRole("link", { name: id }).click();
  await sees(page.locator(".notice"), markup);
  await sees(page.locator(".graph"), name);
  await button(page, `${name}: done`).click();
  await page.getByRole("heading", { name }).waitFor();
  assert.equal(await shown(page, "Result"), JSON.stringify(markup));
  await assertInert();
  await button(page, "Timeline").click();
  await button(page, name).waitFor();
  await button(page, "say").click();
  await sees(part(page, "Logs"), markup);
  await assertInert();
  await page.getByRole("link", { name: "Run again" }).click();
  assert.equal(await page.getByLabel("<i>name").inputValue(), markup);
  await assertInert();

  // The policy is a second guard.
  await page.evaluate("reportBreach = () => {}");
  await assert.rejects(page.evaluate("document.body.innerHTML = '<i>'"), /TrustedHTML/);
});

scenario(
  "64-bit integers are exact in a form, a payload, a step and a second run",
  async (page) => {
    await server.deploy(
      "exact",
      `
inputs:
  id: {type: integer, maximum: 18446744073709551615}
  least: {type: integer, default: -9223372036854775807}
  choice: {enum: [9007199254740992, 9007199254740993]}
  any:
steps:
  ask:
    interrupt:
      schema: {type: object, required: [amount], properties: {amount: {type: integer}}}
return: {inputs: "\${{ inputs }}", answer: "\${{ steps.ask }}"}`,
    );
    const any = '{"b":[9223372036854775807,1.0,false,0,"",[],null],"2":0.1,"1":{}}';
    const inputs = `{"id":18446744073709551615,"least":-9223372036854775807,"choice":9007199254740993,"any":${any}}`;
    const result = `{"inputs":${inputs},"answer":{"amount":9007199254740995}}`;
    const runId = () => page.url().replace(/.*runs\/|\?.*/g, "");

    await open(page, "workflows/exact");
    await sees(page, "at most 18446744073709551615");
    await page.getByLabel("id", { exact: true }).fill("18446744073709551615");
    await page.getByLabel("choice").selectOption("9007199254740993");
    await page.getByLabel("any").fill(any);
    await button(page, "Edit as JSON").click();
    await button(page, "Edit as a form").click();
    await button(page, "Start run").click();
    await button(page, "Answer").click();
    await page.getByLabel("amount").fill("9007199254740995");
    await button(page, "Send answer").click();
    await hasStatus(page, "succeeded");
    const first = runId();
    assert.ok((await server.api(`runs/${first}`)).includes(`"result":${result}`));
    assert.equal(await shown(page, "Result"), result);
    await part(page, "Result").getByRole("button", { name: "Copy" }).click();
    await button(page, "Copied").waitFor();
    assert.equal(stringify(parse(await page.evaluate("navigator.clipboard.readText()"))), result);
    await button(page, "ask: done").click();
    assert.equal(await shown(page, "Result"), '{"amount":9007199254740995}');

    await page.getByRole("link", { name: "Run again" }).click();
    await button(page, "Start run").click();
    await hasStatus(page, "halted");
    assert.notEqual(runId(), first);
    assert.equal(await shown(page, "Inputs"), inputs);
  },
  { permissions: ["clipboard-read", "clipboard-write"] },
);

scenario("a form follows its schema, says what is wrong and keeps what was typed", async (page) => {
  await server.deploy(
    "form",
    `
inputs:
  zip: string
  quantity: {type: integer, minimum: 1}
  gift: boolean
  note: {type: string, default: none}
  lines: {type: string, default: "a\\r\\nb"}
  card: {type: string, sensitive: true}
  to: {type: object, required: [city], properties: {city: {type: string}, floor: {type: integer}}}
steps:
  done: {collect: "\${{ inputs.card | length }}"}`,
  );
  await open(page, "workflows/form");
  await page.getByLabel("zip").fill("01234");
  await page.getByLabel("gift").selectOption("false");
  await page.getByLabel("note").fill("");
  await page.getByLabel("card").fill("4242-4242");
  assert.equal(await page.getByLabel("card").getAttribute("type"), "password");
  await page.getByRole("group", { name: "to" }).getByLabel("city").fill("Oslo");
  for (const [quantity, refusal] of [
    ["two", "“quantity”: this must be a number"],
    ["0", "less than the minimum of 1"],
  ]) {
    await page.getByLabel("quantity").fill(quantity);
    await page.keyboard.press("Enter");
    await sees(page.getByRole("alert"), refusal);
  }
  await page.getByLabel("quantity").fill("02");
  await page.keyboard.press("Enter");
  await hasStatus(page, "succeeded");
  assert.equal(await shown(page, "Result"), "9");
  assert.equal(
    await shown(page, "Inputs"),
    String.raw`{"zip":"01234","quantity":2,"gift":false,"note":"","lines":"a\r\nb","to":{"city":"Oslo"}}`,
  );
  await page.getByRole("link", { name: "Run again" }).click();
  assert.equal(await page.getByLabel("zip").inputValue(), "01234");
  assert.equal(await page.getByLabel("card").inputValue(), "");
});

scenario("a large value is shown a portion at a time", async (page) => {
  await server.deploy("large", `steps: {text: {collect: "\${{ 'x' * 1000000 }}"}}`);
  await open(page, `runs/${await server.run("large", {})}`);
  assert.equal((await shown(page, "Result")).length, 10_000);
  await button(page, "Show more").click();
  assert.equal((await shown(page, "Result")).length, 20_000);
});

scenario("only `sensitive` makes a field a password, at any depth", async (page) => {
  await server.deploy(
    "login",
    `
inputs:
  login:
    type: object
    properties: {hint: {type: string, writeOnly: true}, pin: {type: string, sensitive: true}}
steps: {a: {collect: 1}}`,
  );
  await open(page, "workflows/login");
  assert.equal(await page.getByLabel("pin").getAttribute("type"), "password");
  assert.notEqual(await page.getByLabel("hint").getAttribute("type"), "password");
  assert.equal(await page.getByText("string, sensitive").count(), 1);
});
