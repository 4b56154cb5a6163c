// The address after `#` says what is shown: `#/runs/ID?step=PATH`.

import { path, search } from "./api.js";

export function address() {
  const [, name = "", id = "", query = ""] =
    /^#\/([^/?]*)\/?([^?]*)\??(.*)$/.exec(location.hash) ?? [];
  return {
    name,
    id: decodeURIComponent(id),
    query: new URLSearchParams(query),
  };
}

/** @param {string} name @param {Parameters<typeof search>[0]} query */
export function link(name, id = "", query = {}) {
  return (id ? path`#/${name}/${id}` : path`#/${name}`) + search(query);
}

/**
 * Notes a choice in the address, so that it can be shared, without opening the page again.
 * @param {Record<string, string>} changes
 */
export function remember(changes) {
  const { name, id, query } = address();
  history.replaceState(null, "", link(name, id, { ...Object.fromEntries(query), ...changes }));
}
