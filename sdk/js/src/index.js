// Write Backstitch plugins in JavaScript or TypeScript.
// Every `step` that `plugin.js` or `plugin.ts` exports is a step of the plugin.

export { Call } from "./call.js";
export { HttpResponse } from "./http.js";
export { parseJson, stringifyJson } from "./json.js";
export { Expand, Failure, Halt, Recovered, Retry } from "./results.js";
export { Step, step } from "./step.js";
