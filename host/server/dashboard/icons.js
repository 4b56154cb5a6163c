// Line drawings on a grid of 16, so that no state is told by colour alone.

import { svg } from "./dom.js";

const PATHS = {
  alert: "M8 3v6M8 12.5v.1",
  check: "M3.5 8.5l3 3 6-7",
  clock: "M8 2.5a5.5 5.5 0 1 0 0 11a5.5 5.5 0 0 0 0-11M8 5.5V8l1.8 1.2",
  cross: "M4 4l8 8M12 4l-8 8",
  dash: "M4 8h8",
  pause: "M5.5 4v8M10.5 4v8",
  spinner: "M8 3a5 5 0 1 1-5 5",
  stop: "M4.5 4.5h7v7h-7z",
  theme: "M13.5 9.5A5.8 5.8 0 0 1 6.5 2.5a5.8 5.8 0 1 0 7 7z",
  undo: "M6 2.5l-3 3 3 3M3 5.5h6.5a3.75 3.75 0 0 1 0 7.5H6",
};

/** @typedef {keyof typeof PATHS} Icon */

/** @param {Icon} name */
export function icon(name, place = {}) {
  const attributes = {
    viewBox: "0 0 16 16",
    width: 14,
    height: 14,
    "aria-hidden": "true",
  };
  return svg(
    "svg",
    { class: `icon ${name}`, ...attributes, ...place },
    svg("path", { d: PATHS[name] }),
  );
}
