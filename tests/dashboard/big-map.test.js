// The page's size does not grow with the run's.

import assert from "node:assert/strict";
import { button, hasStatus, open, part, scenario, sees, server } from "./browser.js";

scenario("a map of 100,000 elements is watched, paged and searched", async (page) => {
  await server.deploy(
    "big",
    `
steps:
  each:
    map:
      source: \${{ range(100000) | list }}
      concurrency: 256
      keep: false
      on_error: collect
      steps:
        check:
          collect: \${{ item if item != 1234 else item.missing }}`,
  );
  await open(page, "workflows/big");
  await button(page, "Start run").click();

  await button(page, "each/check: 1 failed, 99,999 done").click();
  await hasStatus(page, "succeeded");

  const elements = page.getByRole("region", { name: "Details" });
  await sees(elements, "1–100 of 100,000");
  await button(elements, "Last").click();
  await sees(elements, "99,901–100,000 of 100,000");
  assert.ok((await page.locator("*").count()) < 2000);
  await elements.getByLabel("State").selectOption("Had an error");
  await button(elements, "each[1234]/check").click();
  await sees(part(page, "Error"), "`item.missing` is undefined");

  await button(page, "Timeline").click();
  await sees(page, "1–100 of 100,001");
  await page.getByRole("searchbox").fill("[2500]");
  await button(page, "each[2500]/check").click();
  await sees(part(page, "Result"), "2500");
});
