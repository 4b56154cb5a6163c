// Numbers, times and errors in words.

/** @param {number} number */
export const count = (number) => number.toLocaleString("en");

/** Milliseconds since 1970, with the microseconds that `Date` drops. @param {string} time */
export function instant(time) {
  const [, seconds, fraction = "0"] = /^(.*?)(\.\d+)?Z$/.exec(time) ?? [];
  return Date.parse(`${seconds}Z`) + Number(fraction) * 1000;
}

/** @param {number} ms */
export function duration(ms) {
  if (ms < 9.95) return `${Number(Math.max(ms, 0).toFixed(1))} ms`;
  if (ms < 999.5) return `${Math.round(ms)} ms`;
  if (ms < 59_950) return `${Number((ms / 1000).toFixed(1))} s`;
  const seconds = Math.round(ms / 1000);
  const [minutes, hours, days] = [60, 3600, 86_400].map((unit) => Math.floor(seconds / unit));
  if (days) return `${days} d ${hours % 24} h`;
  return hours ? `${hours} h ${minutes % 60} min` : `${minutes} min ${seconds % 60} s`;
}

/** @type {(from: string, to: string) => string} */
export const between = (from, to) => duration(instant(to) - instant(from));

const DATE = new Intl.DateTimeFormat(undefined, {
  dateStyle: "medium",
  timeStyle: "medium",
});

/** In the user's time zone. @param {string} time */
export const date = (time) => DATE.format(instant(time));

/** @param {string} text */
export const capitalised = (text) => text.replace(/^./, (first) => first.toUpperCase());

/** @param {unknown} error */
export const explain = (error) => capitalised(error instanceof Error ? error.message : `${error}`);
