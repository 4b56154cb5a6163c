// The benchmark's chains, as a Restate service. Each `run` is journaled before the next begins.

const restate = require("@restatedev/restate-sdk");

/**
 * @param {import("@restatedev/restate-sdk").Context} context
 * @param {{length: number, args: unknown}} chain
 */
async function run(context, { length, args }) {
  let result = args;
  for (let step = 0; step < length; step++) {
    result = await context.run(() => result);
  }
  return result;
}

restate.serve({
  services: [restate.service({ name: "chains", handlers: { run } })],
  port: 9080,
});
