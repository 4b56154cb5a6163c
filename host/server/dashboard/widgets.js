// The small parts that pages are made of.

/** @import { Attributes, Child } from "./dom.js" */
import { h } from "./dom.js";
import { date } from "./format.js";
import { icon } from "./icons.js";

export const logo = () => h("img", { src: "assets/icon.svg", alt: "", class: "logo" });

export const loading = () => h("p", { class: "loading" }, icon("spinner"), "Loading…");

/** @param {string} time */
export const moment = (time) => h("time", { datetime: time, title: time }, date(time));

/** @param {Child} label @param {EventListener} onclick @param {Attributes} attributes */
export function button(label, onclick, attributes = {}) {
  return h("button", { type: "button", onclick, ...attributes }, label);
}

/** @param {string} title @param {Child} advice @param {Child[]} more */
export function empty(title, advice, ...more) {
  return h("div", { class: "empty" }, h("h2", {}, title), h("p", {}, advice), ...more);
}

/** @param {string} title @param {Child[]} content */
export function part(title, ...content) {
  return h("section", { class: "part" }, h("h3", {}, title), ...content);
}

/** @param {Child} title @param {Child} [about] @param {Child} [actions] */
export function heading(title, about, actions) {
  const words = h("div", {}, h("h1", {}, title), about && h("p", { class: "about" }, about));
  return h("header", { class: "heading" }, words, actions);
}

/** @param {string[]} columns @param {HTMLTableSectionElement} body */
export function table(columns, body) {
  const head = h(
    "tr",
    {},
    columns.map((name) => h("th", { scope: "col" }, name)),
  );
  return h("table", { "data-list": true }, h("thead", {}, head), body);
}

/** A row's link, which the whole row leads to. @param {string} href @param {string} text */
export function rowLink(href, text) {
  return h("a", { href, class: "item", "data-item": true, "data-key": href }, text);
}

/**
 * @param {string} label
 * @param {[value: string, text: string][]} options
 * @param {string} chosen
 * @param {(value: string) => void} choose
 */
export function select(label, options, chosen, choose) {
  const element = h(
    "select",
    { "aria-label": label, onchange: () => choose(element.value) },
    options.map(([value, text]) => h("option", { value, selected: value === chosen }, text)),
  );
  return element;
}

/**
 * Calls `find` when the user pauses.
 * @param {string} label @param {string} value @param {(text: string) => void} find
 */
export function searchBox(label, value, find) {
  let timer = 0;
  const oninput = () => {
    clearTimeout(timer);
    timer = setTimeout(() => box.isConnected && find(box.value.trim()), 200);
  };
  const attributes = {
    type: "search",
    "aria-label": label,
    placeholder: label,
    spellcheck: "false",
  };
  const box = h("input", { ...attributes, value, oninput });
  return box;
}

/**
 * Buttons of which one is pressed.
 * @param {string} label
 * @param {[value: string, text: string][]} options
 * @param {string} chosen
 * @param {(value: string) => void} choose
 */
export function switcher(label, options, chosen, choose) {
  const buttons = options.map(([value, text]) =>
    button(text, () => {
      mark(value);
      choose(value);
    }),
  );
  /** @param {string} pressed */
  function mark(pressed) {
    options.forEach(([value], index) => {
      buttons[index].ariaPressed = String(value === pressed);
    });
  }
  mark(chosen);
  return h("div", { class: "switcher", role: "group", "aria-label": label }, buttons);
}
