declare module "backstitch:plugin/host@1.0.0" {
  export function log(level: string, message: string): void;
  export function secret(name: string): string | undefined;
  export function save(key: string, value: Uint8Array): void;
  export function load(key: string): Uint8Array | undefined;
  export function runBody(args: string): string;
}

interface ImportMeta {
  dirname: string;
}

declare module "wasi:io/poll@0.2.10" {
  export interface Pollable {
    block(): void;
  }
  export function poll(pollables: Pollable[]): Uint32Array;
}

declare module "wasi:http/types@0.2.10" {
  import type { Pollable } from "wasi:io/poll@0.2.10";

  export class Fields {
    append(name: string, value: Uint8Array): void;
    entries(): [string, Uint8Array][];
  }
  export class OutgoingRequest {
    constructor(headers: Fields);
    body(): OutgoingBody;
    setMethod(method: { tag: "other"; val: string }): void;
    setScheme(scheme: { tag: "HTTP" | "HTTPS" }): void;
    setAuthority(authority: string): void;
    setPathWithQuery(path: string): void;
  }
  export class OutgoingBody {
    static finish(body: OutgoingBody, trailers: undefined): void;
    write(): { checkWrite(): bigint; write(bytes: Uint8Array): void; subscribe(): Pollable };
  }
  export interface IncomingResponse {
    status(): number;
    headers(): Fields;
    consume(): { stream(): { blockingRead(limit: bigint): Uint8Array } };
  }
}

declare module "wasi:http/outgoing-handler@0.2.10" {
  import type { IncomingResponse, OutgoingRequest } from "wasi:http/types@0.2.10";
  import type { Pollable } from "wasi:io/poll@0.2.10";

  type Answer = { tag: "ok"; val: IncomingResponse } | { tag: "err"; val: unknown };
  export function handle(
    request: OutgoingRequest,
    options: undefined,
  ): { subscribe(): Pollable; get(): { val: Answer } };
}
