// Sends requests through `wasi:http`. The runtime's `fetch` hides why a request failed, and so
// whether it may have had an effect.

import { handle } from "wasi:http/outgoing-handler@0.2.10";
import { Fields, OutgoingBody, OutgoingRequest } from "wasi:http/types@0.2.10";
import { poll } from "wasi:io/poll@0.2.10";
import { HttpResponse, requestFailure, SAFE_METHODS } from "../http.js";

/** @import { IncomingResponse } from "wasi:http/types@0.2.10" */
/** @import { Pollable } from "wasi:io/poll@0.2.10" */
/** @import { Sent } from "../http.js" */
/** @import { Failure } from "../results.js" */
/** @typedef {<T extends object>(resource: T) => T} Own */

/** Only errors that arise before anything is sent may say that nothing happened. */
const UNSENT = {
  denied: /^(HTTP-request-denied|destination-IP-prohibited)/,
  tls: /^TLS-/,
  invalid_request: /^HTTP-request-(method|URI)/,
  connection: /^(DNS-|destination-|connection-(refused|timeout|limit)|configuration)/,
};

/**
 * @param {Sent} request
 * @returns {Promise<HttpResponse>}
 */
export async function exchange(request) {
  const outgoing = head(request);
  try {
    return scope((own) => {
      const body = outgoing.body();
      const future = own(handle(outgoing, undefined));
      const answered = own(future.subscribe());
      upload(request.body, body, answered);
      answered.block();
      const answer = future.get().val;
      if (answer.tag === "err") throw { payload: answer.val };
      return download(own(answer.val), own);
    });
  } catch (error) {
    throw explain(request, error);
  }
}

/**
 * Drops the resources that `work` owns, children first, as the host requires.
 * @template T
 * @param {(own: Own) => T} work
 * @returns {T}
 */
function scope(work) {
  /** @type {object[]} */
  const owned = [];
  try {
    return work((resource) => {
      owned.unshift(resource);
      return resource;
    });
  } finally {
    const dispose = Reflect.get(Symbol, "dispose") ?? Symbol.for("dispose");
    for (const resource of owned) Reflect.get(resource, dispose).call(resource);
  }
}

/**
 * @param {Sent} request
 * @returns {OutgoingRequest}
 */
function head(request) {
  const url = new URL(request.url);
  const fields = new Fields();
  for (const [name, value] of Object.entries(request.headers)) {
    try {
      fields.append(name, new TextEncoder().encode(value));
    } catch {
      throw requestFailure(request, "invalid_request", `\`${name}\` cannot be sent`);
    }
  }
  const outgoing = new OutgoingRequest(fields);
  try {
    outgoing.setMethod({ tag: "other", val: request.method });
    outgoing.setScheme({ tag: url.protocol === "https:" ? "HTTPS" : "HTTP" });
    outgoing.setAuthority(url.host);
    outgoing.setPathWithQuery(url.pathname + url.search);
  } catch {
    throw requestFailure(request, "invalid_request", "the method or the URL is not valid");
  }
  return outgoing;
}

/**
 * @param {Uint8Array} data
 * @param {OutgoingBody} body
 * @param {Pollable} answered
 */
function upload(data, body, answered) {
  try {
    scope((own) => {
      const stream = own(body.write());
      const writable = own(stream.subscribe());
      for (let sent = 0; sent < data.length; ) {
        const room = Number(stream.checkWrite());
        if (room > 0) stream.write(data.slice(sent, sent + room));
        else if (!poll([writable, answered]).includes(0)) break;
        sent += room;
      }
    });
    OutgoingBody.finish(body, undefined);
  } catch (error) {
    // If the server stopped reading, its answer says why.
    if (!payloadOf(error)) throw error;
  }
}

/**
 * @param {IncomingResponse} incoming
 * @param {Own} own
 * @returns {HttpResponse}
 */
function download(incoming, own) {
  const entries = own(incoming.headers()).entries();
  const stream = own(own(incoming.consume()).stream());
  const chunks = [];
  try {
    for (;;) chunks.push(stream.blockingRead(BigInt(64 << 10)));
  } catch (error) {
    if (payloadOf(error)?.tag !== "closed") throw error;
  }
  const body = new Uint8Array(chunks.reduce((length, chunk) => length + chunk.length, 0));
  let filled = 0;
  for (const chunk of chunks) {
    body.set(chunk, filled);
    filled += chunk.length;
  }
  /** @type {[string, string][]} */
  const headers = entries.map(([name, value]) => [name, new TextDecoder().decode(value)]);
  return new HttpResponse(incoming.status(), headers, body);
}

/**
 * @param {unknown} error
 * @returns {{tag: string, val?: unknown} | undefined}
 */
function payloadOf(error) {
  return Object(error).payload;
}

/**
 * @param {Sent} request
 * @param {unknown} error
 * @returns {Failure}
 */
function explain(request, error) {
  const { tag = "", val } = payloadOf(error) ?? {};
  const cause = typeof val === "string" ? val : tag || String(error);
  for (const [code, pattern] of Object.entries(UNSENT)) {
    if (pattern.test(tag)) return requestFailure(request, code, cause);
  }
  return SAFE_METHODS.includes(request.method)
    ? requestFailure(request, "connection", cause)
    : requestFailure(request, "outcome_unknown", `${cause}; the server may have acted on it`);
}
