// Makes fields out of a JSON Schema. They check only that they can be read: the server has the
// last word on what fits the schema.

/** @import { Value } from "./types.js" */
import { fill, h } from "./dom.js";
import { explain } from "./format.js";
import { Numeral, parse, stringify } from "./json.js";
import { button } from "./widgets.js";

/**
 * @typedef {Map<string, Value>} Schema
 * @typedef {{ element: HTMLElement, read(): Value | undefined }} Field Undefined is "left out".
 * @typedef {object} Control
 * @property {HTMLInputElement | HTMLSelectElement | HTMLTextAreaElement} input
 * @property {(text: string) => Value | undefined} convert
 */

const BOUNDS = Object.entries({
  minimum: "at least",
  exclusiveMinimum: "over",
  maximum: "at most",
  exclusiveMaximum: "under",
  format: "as",
  pattern: "matching",
});

let lastId = 0;

/** A schema may also be `true`, or missing. @type {(value: Value | undefined) => Schema} */
const asMap = (value) => (value instanceof Map ? value : new Map());

/** @param {Value[]} choices @param {Value | undefined} initial @returns {Control} */
function choiceControl(choices, initial) {
  const options = choices.map((choice) => {
    const value = stringify(choice);
    const selected = initial !== undefined && value === stringify(initial);
    return h("option", { value, selected }, (typeof choice === "string" && choice) || value);
  });
  const input = h("select", {}, h("option", { value: "" }), options);
  return { input, convert: (text) => (text ? parse(text) : undefined) };
}

/** @param {string} text */
function toNumeral(text) {
  const [, sign, digits] = /^(-?)0*(\d+(?:\.\d+)?(?:e[+-]?\d+)?)$/i.exec(text.trim()) ?? [];
  if (text && !digits) throw new Error("this must be a number, such as 12 or -0.5");
  return text ? new Numeral(sign + digits) : undefined;
}

/** @param {Schema} schema @param {Value | undefined} initial @returns {Control} */
function control(schema, initial) {
  const [type, choices, isSecret] = ["type", "enum", "sensitive"].map((key) => schema.get(key));
  if (Array.isArray(choices)) return choiceControl(choices, initial);
  if (type === "boolean") return choiceControl([true, false], initial);

  const isText = type === "string" && typeof (initial ?? "") === "string";
  const isNumber = type === "integer" || type === "number";
  const json = initial === undefined ? "" : stringify(initial, "  ");
  const text = isText ? String(initial ?? "") : json;
  // A number has a text box, since `type=number` works in floats.
  const isLine = isSecret || isNumber || (isText && !/[\r\n]/.test(text));
  const input = isLine
    ? h("input", isSecret ? { type: "password", autocomplete: "new-password" } : {})
    : h("textarea", { rows: 3 });
  input.value = text;
  input.spellcheck = false;
  if (!isText && !isNumber) input.placeholder = "JSON";
  if (isNumber) return { input, convert: toNumeral };
  if (isText)
    return {
      input,
      convert: (text) => (text || initial !== undefined ? text : undefined),
    };
  return { input, convert: (text) => (text.trim() ? parse(text) : undefined) };
}

/** @param {Schema} schema @param {boolean} isRequired */
function summary(schema, isRequired) {
  const bounds = BOUNDS.filter(([key]) => schema.has(key));
  return [
    [schema.get("type") ?? []].flat().join(" or "),
    ...bounds.map(([key, words]) => `${words} ${schema.get(key)}`),
    schema.get("sensitive") && "sensitive",
    isRequired ? "required" : "optional",
  ]
    .filter((words) => words)
    .join(", ");
}

/**
 * One labelled control.
 * @param {string} name @param {Schema} schema @param {boolean} isRequired @param {Value} [initial]
 * @returns {Field}
 */
function single(name, schema, isRequired, initial) {
  const { input, convert } = control(schema, initial);
  const [id, untouched, description] = [
    `field-${++lastId}`,
    input.value,
    schema.get("description"),
  ];
  Object.assign(input, { id, required: isRequired && initial !== "" });
  input.setAttribute("aria-describedby", `${id}-summary`);
  input.addEventListener("input", () => input.removeAttribute("aria-invalid"));
  const element = h(
    "div",
    { class: "field" },
    h("label", { for: id }, name),
    h("small", { id: `${id}-summary` }, summary(schema, isRequired)),
    input,
    typeof description === "string" && h("p", {}, description),
  );

  function read() {
    try {
      // A control may change line ends, or not offer the value at all.
      return input.value === untouched ? initial : convert(input.value);
    } catch (error) {
      input.ariaInvalid = "true";
      input.focus();
      throw new Error(`in “${name}”: ${Object(error).message}`);
    }
  }
  return { element, read };
}

/** Whether a field for each property can hold all of `value`. @param {Schema} schema @param {Value} [value] */
function hasFieldsFor(schema, value = new Map()) {
  const properties = schema.get("properties");
  if (!(properties instanceof Map && value instanceof Map) || schema.get("sensitive")) return false;
  return [...value.keys()].every((key) => properties.has(key));
}

/** A field for each property. @param {Schema} schema @param {boolean} isRequired @param {Value} [initial] @returns {Field} */
function group(schema, isRequired, initial) {
  const [properties, given] = [asMap(schema.get("properties")), asMap(initial)];
  const required = isRequired ? [schema.get("required")].flat() : [];
  const names = [...new Set([...given.keys(), ...properties.keys()])];
  const fields = new Map(
    Array.from(properties, ([name, property]) => [
      name,
      field(name, property, required.includes(name), given.get(name)),
    ]),
  );

  function collect() {
    const values = new Map();
    for (const name of names) {
      const value = fields.get(name)?.read();
      if (value !== undefined) values.set(name, value);
    }
    return values;
  }

  const untouched = stringify(collect());
  function read() {
    const values = collect();
    // Its properties' defaults are no reason to send an object that may be left out.
    return isRequired || initial || stringify(values) !== untouched ? values : undefined;
  }
  return {
    element: h(
      "div",
      { class: "fields" },
      [...fields.values()].map((it) => it.element),
    ),
    read,
  };
}

/**
 * @param {string} name @param {Value} schemaValue @param {boolean} isRequired @param {Value} [given]
 * @returns {Field}
 */
function field(name, schemaValue, isRequired, given) {
  const schema = asMap(schemaValue);
  const initial = given === undefined ? schema.get("default") : given;
  if (!hasFieldsFor(schema, initial)) return single(name, schema, isRequired, initial);
  const { element, read } = group(schema, isRequired, initial);
  return { element: h("fieldset", {}, h("legend", {}, name), element), read };
}

/**
 * The fields for a whole value, which can be swapped for its JSON to say what they cannot.
 * @param {string} name @param {Value} schemaValue @param {Value} [initial]
 * @returns {Field}
 */
export function editor(name, schemaValue, initial) {
  const schema = asMap(schemaValue);
  const [element, refusal] = [h("div", { class: "fields" }), h("small", { role: "status" })];
  const swapper = button("", swap, { class: "quiet small" });
  let isJson = false;
  let current = show(initial);

  /** @param {Value} [value] */
  function show(value) {
    const hasFields = !isJson && hasFieldsFor(schema, value);
    const shown = hasFields
      ? group(schema, true, value)
      : single(name, isJson ? new Map() : schema, true, value);
    swapper.textContent = isJson ? "Edit as a form" : "Edit as JSON";
    fill(element, shown.element, h("div", { class: "row" }, swapper, refusal));
    return shown;
  }

  function swap() {
    try {
      const value = current.read();
      isJson = !isJson;
      current = show(value);
      refusal.textContent = "";
      swapper.focus();
    } catch (error) {
      refusal.textContent = explain(error);
    }
  }
  return { element, read: () => current.read() };
}

/** An optional field of one type. @param {string} name @param {string} type @param {string} description @param {Value} [initial] */
export function option(name, type, description, initial) {
  return field(name, new Map(Object.entries({ type, description })), false, initial);
}
