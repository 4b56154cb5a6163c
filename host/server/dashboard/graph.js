// Shows the server's drawing of a workflow, which can be zoomed and scrolled.

import { hasStatus, request } from "./api.js";
import { h } from "./dom.js";
import { button, empty } from "./widgets.js";

const MARGIN = 24;
const ZOOM_STEP = 1.25;

/** @typedef {{ createHTML(text: string): string }} Policy */
const { trustedTypes } =
  /** @type {{ trustedTypes?: { createPolicy(name: string, rules: Policy): Policy } }} */ (
    globalThis
  );

/** The only way that the content security policy leaves for text to become elements. */
const policy = trustedTypes?.createPolicy("graph", {
  createHTML: (text) => text,
});

/** The steps without the heading, which the page already has. @param {string} markup */
function crop(markup) {
  const parsed = new DOMParser().parseFromString(
    policy?.createHTML(markup) ?? markup,
    "image/svg+xml",
  );
  const picture = /** @type {SVGSVGElement} */ (parsed.querySelector("svg"));
  const steps = /** @type {SVGGElement} */ (picture.lastElementChild);
  const { e: left, f: top } = steps.transform.baseVal[0].matrix;
  const whole = picture.viewBox.baseVal;
  const [width, height] = [whole.width - 2 * (left - MARGIN), whole.height - (top - MARGIN)];
  picture.setAttribute("viewBox", `${left - MARGIN} ${top - MARGIN} ${width} ${height}`);
  picture.setAttribute("aria-label", "The workflow's steps");
  for (const name of ["width", "height"]) picture.removeAttribute(name);
  picture.replaceChildren(steps);
  return { picture: document.adoptNode(picture), width, height };
}

/**
 * @param {string} route @param {AbortSignal} signal
 * @returns {Promise<{ element: HTMLElement, picture?: SVGSVGElement, zoom?: HTMLElement }>}
 */
export async function loadGraph(route, signal) {
  const markup = await request(route, { signal }).catch((error) => {
    if (!hasStatus(error, 422)) throw error;
  });
  if (!markup)
    return {
      element: empty("Too many steps to draw", "A run's timeline lists them all."),
    };

  const { picture, width, height } = crop(markup);
  const element = h("div", { class: "graph", "data-list": true }, picture);
  element.style.setProperty("--width", `${width}px`);
  element.style.setProperty("--aspect", `${width / height}`);

  /** @param {number} factor */
  function zoomBy(factor) {
    const wanted = picture.getBoundingClientRect().width * factor;
    picture.style.width = `${Math.min(Math.max(wanted, 160), width * 3)}px`;
  }
  const zoom = h(
    "div",
    { class: "zoom" },
    button("−", () => zoomBy(1 / ZOOM_STEP), {
      class: "quiet",
      "aria-label": "Zoom out",
    }),
    button("Fit", () => picture.style.setProperty("width", "var(--fit)"), {
      class: "quiet",
    }),
    button("+", () => zoomBy(ZOOM_STEP), {
      class: "quiet",
      "aria-label": "Zoom in",
    }),
  );
  return { element, picture, zoom };
}
