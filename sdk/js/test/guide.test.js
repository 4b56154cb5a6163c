// The example in the guide.

import assert from "node:assert/strict";
import { test } from "node:test";
import { Retry, step } from "backstitch-sdk";
import { Harness } from "backstitch-sdk/testing";

const SHOP = "https://shop.example.com/reservations";

export const reserve = step({
  async run({ sku, quantity = 1 }, call) {
    const headers = {
      "idempotency-key": call.idempotencyKey,
      "x-token": call.secret("SHOP_TOKEN"),
    };
    try {
      const response = await call.http(SHOP, { method: "POST", headers, json: { sku, quantity } });
      return response.json().id;
    } catch (error) {
      throw error.code === "http_429" ? new Retry({ reason: error, afterMs: 5000 }) : error;
    }
  },

  async undo(_args, call, reservation) {
    const headers = { "x-token": call.secret("SHOP_TOKEN") };
    await call.http(`${SHOP}/${reservation}`, { method: "DELETE", headers });
  },
});

test("reserves at the second attempt, and releases", async () => {
  const answers = [new Response("", { status: 429 }), Response.json({ id: 17 }), new Response()];
  const setup = { secrets: { SHOP_TOKEN: "t" }, http: () => answers.shift() };
  const shop = new Harness(reserve, { sku: "tea" }, setup);
  await assert.rejects(shop.run(), Retry);
  await shop.undo(await shop.run());
  assert.deepEqual([shop.requests[2].method, shop.requests[2].url], ["DELETE", `${SHOP}/17`]);
});
