import { Failure, step } from "backstitch-sdk";

export const greet = step({
  description: "Greets someone.",
  args: { type: "object", properties: { name: { type: "string" } }, required: ["name"] },

  /** @param {{name: string}} args */
  run({ name }) {
    if (!name) throw new Failure("no_name", "there is nobody to greet");
    return `Hello, ${name}!`;
  },

  undo(_args, call, greeting) {
    call.log(`Taking back: ${greeting}`);
  },
});
