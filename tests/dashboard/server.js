// A real server on loopback, with a store of its own.

import assert from "node:assert/strict";
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { copyFile, mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const PROGRAM = process.env.BACKSTITCH_TEST_BINARY ?? join(ROOT, "target/debug/backstitch");

/** Starts one, with the tenant `acme`. */
export async function serve() {
  const cwd = await mkdtemp(join(tmpdir(), "backstitch-dashboard-"));
  const env = {
    BACKSTITCH_STORE: join(cwd, "store.db"),
    BACKSTITCH_KEY_FILE: join(cwd, "key"),
    // The Rust tests have left the compiled plugins here.
    BACKSTITCH_CACHE: join(ROOT, "target/tmp/cache"),
  };

  /** Runs the command, and gives what it prints. @param {string} words */
  async function command(words, more = {}) {
    const options = { cwd, env: { ...env, ...more } };
    return (await promisify(execFile)(PROGRAM, words.split(" "), options)).stdout.trim();
  }

  const token = await command("tenant add acme");
  // With no health check, nothing is dialled.
  await writeFile(join(cwd, "gateway.toml"), '[services.pay]\ntargets = ["http://127.0.0.1:9"]');
  const words = "serve --listen 127.0.0.1:0 --config gateway.toml";
  const child = spawn(PROGRAM, words.split(" "), { cwd, env });
  const closed = once(child, "close");
  /** @type {string} */
  const url = await new Promise((resolve, reject) => {
    let last = "";
    closed.then(() => reject(new Error(`the server ended with: ${last}`)));
    createInterface(child.stderr).on("line", (line) => {
      last = line;
      if (line.includes('"listening"')) resolve(JSON.parse(line).url);
    });
  });

  /** Gives the answer as text, whose numbers are exact. @param {string} route @param {object} [body] */
  async function api(route, body) {
    const response = await fetch(`${url}/v1/${route}`, {
      method: body ? "POST" : "GET",
      headers: { authorization: `Bearer ${token}` },
      body: JSON.stringify(body),
    });
    const text = await response.text();
    assert.ok(response.ok, text);
    return text;
  }

  return {
    url,
    token,
    command,
    api,

    /** @param {string} name @param {string} yaml */
    async deploy(name, yaml) {
      if (yaml.includes("kit.wasm"))
        await copyFile(join(ROOT, "target/plugins/kit.wasm"), join(cwd, "kit.wasm"));
      await writeFile(join(cwd, `${name}.yaml`), yaml);
      await command(`deploy ${name}.yaml --server ${url}`, { BACKSTITCH_TOKEN: token });
    },

    /** Starts a run, and gives its id once it rests. @param {string} workflow @param {object} body */
    async run(workflow, body) {
      return JSON.parse(await api(`workflows/${workflow}/runs?wait=4m`, body)).id;
    },

    async stop() {
      child.kill("SIGKILL");
      await closed;
      await rm(cwd, { recursive: true });
    },
  };
}
