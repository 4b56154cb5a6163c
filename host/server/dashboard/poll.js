// Keeps a part of a page up to date. It asks for pages and counts rather than follow a run's
// events, so the cost does not grow with the run.

import { fill, h, landmark } from "./dom.js";
import { explain } from "./format.js";

const RETRY_MS = 2000;

/** Why each poll that is failing failed. @type {Map<unknown, string>} */
const troubles = new Map();

/** @param {unknown} whose @param {string} [trouble] */
function report(whose, trouble) {
  if (troubles.get(whose) === trouble) return;
  if (trouble) troubles.set(whose, trouble);
  else troubles.delete(whose);
  const [first] = troubles.values();
  fill(landmark("trouble"), first && h("p", { class: "trouble" }, `${first}. Trying again…`));
}

/**
 * Calls `refresh` until `signal` aborts: one call at a time, and none while the tab is hidden.
 * @param {AbortSignal} signal
 * @param {() => Promise<number | void>} refresh Gives the milliseconds until the next call, if any.
 * @returns {() => void} Asks for a call at once.
 */
export function poll(signal, refresh) {
  let [timer, isBusy, isDue] = [0, false, false];

  async function wake() {
    isDue = true;
    if (isBusy || document.hidden || signal.aborted) return;
    clearTimeout(timer);
    [isBusy, isDue] = [true, false];
    let pause;
    try {
      pause = await refresh();
      report(wake);
    } catch (error) {
      if (!signal.aborted) report(wake, explain(error));
      pause = RETRY_MS;
    }
    isBusy = false;
    if (isDue) wake();
    else if (pause) timer = setTimeout(wake, pause);
  }

  document.addEventListener("visibilitychange", () => isDue && wake(), {
    signal,
  });
  signal.addEventListener("abort", () => report(wake));
  queueMicrotask(wake);
  return wake;
}
