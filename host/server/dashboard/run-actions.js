// What a user can do to a run. Each action asks first.

/** @import { Form } from "./form.js" */
/** @import { RunView, StepHistory, Value } from "./types.js" */
import { link } from "./address.js";
import { get, path, post, search } from "./api.js";
import { h } from "./dom.js";
import { editor, option } from "./fields.js";
import { ask } from "./form.js";
import { explain } from "./format.js";
import { button } from "./widgets.js";

/** @param {RunView} view @param {string} verb @param {Record<string, Value | undefined>} body */
const steer = (view, verb, body = {}) =>
  post(path`runs/${view.run.id}/${verb}`, body).then(view.refresh);

/** @param {string} label @param {string} title @param {() => Form} form */
const action = (label, title, form) =>
  button(label, () => ask(title, form()), { "data-key": title });

/** @param {RunView} view */
const undo = (view) =>
  action("Undo", "Undo this run?", () => ({
    verb: "Undo run",
    isDrastic: true,
    content: h("p", {}, "Every step that succeeded and can be undone is undone, the latest first."),
    send: () => steer(view, "undo"),
  }));

/** @param {RunView} view */
const resume = (view) =>
  action("Resume", "Resume this run?", () => ({
    verb: "Resume run",
    content: h("p", {}, "It carries on from where it halted."),
    send: () => steer(view, "resume"),
  }));

/** @param {RunView} view */
const cancel = (view) =>
  action("Cancel", "Cancel this run?", () => {
    const reason = option("Reason", "string", "For whoever looks at the run later.");
    const effect =
      view.run.status === "rolling_back"
        ? "The rollback stops, which leaves the run stuck."
        : "It stops, and nothing is undone. You can undo it later.";
    return {
      verb: "Cancel run",
      isDrastic: true,
      content: [h("p", {}, effect), reason.element],
      send: () => steer(view, "cancel", { reason: reason.read() }),
    };
  });

/** @param {RunView} view */
const retry = (view) =>
  action("Retry undo", "Retry the rollback?", () => ({
    verb: "Retry",
    content: h("p", {}, "Only the outstanding steps are tried again."),
    send: () => steer(view, "undo"),
  }));

/** @param {RunView} view @param {string} step */
export const skip = (view, step) =>
  action("Skip", `Skip ${step}?`, () => ({
    verb: "Skip step",
    isDrastic: true,
    content: h(
      "p",
      {},
      "This records that you have taken back its effect yourself. Any other outstanding steps are tried again.",
    ),
    send: () => steer(view, "undo", { skip: [step] }),
  }));

/** @param {RunView} view @param {string} step */
export function answer(view, step) {
  async function open() {
    const route = path`runs/${view.run.id}/step` + search({ path: step });
    // Without the schema any JSON can be typed, and the server still checks it.
    const { schema, trouble } = await /** @type {Promise<StepHistory>} */ (
      get(route, view.signal)
    ).then(
      (history) => ({ schema: history.payload_schema, trouble: "" }),
      (error) => ({ schema: null, trouble: explain(error) }),
    );
    if (view.signal.aborted || document.querySelector("dialog")) return;
    const payload = editor("payload", schema);
    ask(`Answer ${step}`, {
      verb: "Send answer",
      content: [trouble && h("p", {}, `The schema is not at hand. ${trouble}.`), payload.element],
      send: () => steer(view, "resume", { step, payload: payload.read() }),
    });
  }
  return button("Answer", open, {
    class: "primary",
    "data-key": `answer ${step}`,
  });
}

/** Those that the run's status allows. @param {RunView} view */
export function actions(view) {
  const { id, workflow, status, waiting } = view.run;
  const again = link("workflows", workflow, { from: id });
  const allowed = [
    status === "halted" && !waiting.length && resume(view),
    status === "stuck" && retry(view),
    ["queued", "running", "halted", "rolling_back"].includes(status) && cancel(view),
    ["queued", "running", "halted", "succeeded", "cancelled"].includes(status) && undo(view),
    // A spawned run's workflow is part of its parent's.
    !view.origin.parent && h("a", { class: "button", href: again, "data-key": again }, "Run again"),
  ];
  return h("div", { class: "row" }, view.canWrite && allowed);
}
