// Forms that send something, on a page or in a dialog.

/** @import { Child } from "./dom.js" */
import { h } from "./dom.js";
import { explain } from "./format.js";
import { button } from "./widgets.js";

/**
 * @typedef {object} Form
 * @property {string} verb What its button says.
 * @property {Child} content
 * @property {() => Promise<unknown>} send If it throws, the form says why and keeps what was typed.
 * @property {boolean} [isDrastic]
 */

/** @param {Form} form @param {Child} [otherButton] */
export function form({ verb, content, send, isDrastic }, otherButton) {
  const refusal = h("p", {
    class: "failure",
    "data-tone": "bad",
    role: "alert",
  });
  const submit = h("button", { type: "submit", class: isDrastic ? "drastic" : "primary" }, verb);

  /** @param {Event} event */
  async function onsubmit(event) {
    event.preventDefault();
    // Not `disabled`, which would drop the focus.
    if (submit.ariaDisabled) return;
    submit.ariaDisabled = "true";
    refusal.textContent = "";
    await send().catch((error) => refusal.append(explain(error)));
    submit.ariaDisabled = null;
  }

  return h("form", { onsubmit }, content, refusal, h("footer", {}, otherButton, submit));
}

/** Opens a form over the page, until it is sent or dismissed. @param {string} title @param {Form} asked */
export function ask(title, asked) {
  /** @type {Form["send"]} */
  const send = () => asked.send().then(() => dialog.close());
  const dialog = h(
    "dialog",
    { "aria-label": title, onclose: () => dialog.remove() },
    h("h2", {}, title),
    form(
      { ...asked, send },
      button("Close", () => dialog.close()),
    ),
  );
  document.body.append(dialog);
  dialog.showModal();
}
