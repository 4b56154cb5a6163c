// Asks for a token.

import { request, storeToken } from "./api.js";
import { h } from "./dom.js";
import { form } from "./form.js";
import { capitalised } from "./format.js";
import { logo } from "./widgets.js";

/** @param {string} whySignedOut @param {() => void} enter */
export function signInPage(whySignedOut, enter) {
  const input = h("input", {
    id: "token",
    type: "password",
    autocomplete: "current-password",
    required: true,
    autofocus: true,
  });
  const stay = h("input", { type: "checkbox" });

  async function send() {
    const token = input.value.trim();
    if (!/^[!-~]+$/.test(token))
      throw new Error("that is not a token; paste it with nothing around it");
    await request("tenant", {}, token);
    storeToken(token, stay.checked);
    enter();
  }

  const source = h(
    "p",
    {},
    "The operator makes one with ",
    h("code", {}, "backstitch token add"),
    ".",
  );
  const content = [
    h("div", { class: "field" }, h("label", { for: "token" }, "Token"), input, source),
    h("label", { class: "row" }, stay, "Stay signed in on this device"),
  ];
  return h(
    "div",
    { class: "panel sign-in" },
    logo(),
    h("h1", {}, "Sign in to Backstitch"),
    whySignedOut && h("p", { class: "failure", "data-tone": "waiting" }, capitalised(whySignedOut)),
    form({ verb: "Sign in", content, send }),
  );
}
