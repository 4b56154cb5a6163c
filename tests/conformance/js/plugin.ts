// The conformance plugin. ../README.md says what each step does.

import { Expand, Failure, Halt, Recovered, Retry, step } from "backstitch-sdk";

export const echo = step({
  description: "Gives back its value.",
  args: { type: "object", required: ["value"] },
  readOnly: true,
  run: ({ value }: { value: unknown }) => value,
});

export const increment = step({
  run: ({ number }: { number: number | bigint }) => BigInt(number) + 1n,
});

export const inspect = step({
  run: (_, { step, options, context, meta, runId, path, attempt, idempotencyKey }) => ({
    step,
    options,
    context,
    meta,
    run_id: runId,
    path,
    attempt,
    idempotency_key: idempotencyKey,
  }),
});

export const act = step<{ answer: string; value?: unknown }, unknown>({
  async run({ answer, value }) {
    await new Promise((resolve) => setTimeout(resolve, 1));
    refuse(answer, value);
    if (answer === "halt") return new Halt(value);
    if (answer === "expand") return new Expand(value, { next: { collect: 1 } });
    return answer === "nan" ? Number.NaN : value;
  },
  compensate({ answer }, _, { code, message, details }) {
    const seen = { code, message, details };
    refuse(answer, seen);
    return answer === "recovered" ? new Recovered(seen) : undefined;
  },
  undo: ({ answer }, _, result) => refuse(answer, result),
});

function refuse(answer: string, details: unknown): void {
  const reason = new Failure("declined", "nö 💳", details);
  if (answer === "failed") throw reason;
  if (answer === "doubt") throw reason.inDoubt();
  if (answer === "retry") throw new Retry({ reason, afterMs: 1500 });
  if (answer === "pending") throw new Retry();
  if (answer === "error") throw new RangeError("out of téa");
}

export const log = step({
  run({ message }: { message: string }, call) {
    for (const level of ["trace", "debug", "info", "warn", "error"] as const) {
      call.log(message, level);
    }
    console.log(message);
  },
});

export const secret = step({
  run: ({ name }: { name: string }, call) => call.secret(name),
});

export const note = step({
  run({ key, save }: { key: string; save: number[] }, call) {
    const before = call.load(key);
    call.save(key, Uint8Array.from(save));
    return before && Array.from(before);
  },
  undo() {},
});

export const wrap = step({
  readOnly: { unless: ["value"] },
  run: ({ value }: { value: unknown }, call) => call.runBody(value),
});

export const random = step({ readOnly: true, run: () => Math.random() });

type Sending = { method: string; url: string; body: string; in_doubt?: number[] };

export const send = step({
  async run({ method, url, body, in_doubt: inDoubt }: Sending, call) {
    const headers = { "X-Asked": "yes" };
    const response = await call.http(url, { method, headers, body, inDoubt });
    const answered = response.headers["x-answered"];
    return { status: response.status, answered, body: response.text() };
  },
});

export const decode = step({
  run: async ({ method, url }: { method: string; url: string }, call) =>
    (await call.http(url, { method })).json(),
});

export const follow = step({
  async run({ url }: { url: string }, call) {
    const { headers } = await call.http(url, { method: "POST" });
    return (await call.http(headers.location)).status;
  },
});

export const download = step({
  run: ({ urls }: { urls: string[] }) =>
    Promise.all(urls.map(async (url) => (await fetch(url)).status)),
});
