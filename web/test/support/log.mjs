// The real binary, and a real log in a folder of its own.

import assert from "node:assert/strict";
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout } from "node:timers/promises";

export const TRIAL = "urn:tallylog:trial";
export const PATIENCE = 60_000;

const BINARY = process.env.TALLYLOG_BIN;
const ENV = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith("TALLYLOG_")));
const ROOT = mkdtempSync(join(tmpdir(), "tallylog-web-"));
const running = new Set();

process.on("exit", () => {
  for (const child of running) child.kill("SIGKILL");
  rmSync(ROOT, { recursive: true, force: true, maxRetries: 5 });
});

export const newFolder = () => mkdtempSync(join(ROOT, "test-"));

export function tallylog(cwd, args, env = {}) {
  return new Promise((resolve) => {
    execFile(BINARY, args, { cwd, env: { ...ENV, ...env }, timeout: PATIENCE }, (error, stdout, stderr) =>
      resolve({ code: error ? error.code : 0, stdout, stderr }),
    );
  });
}

export async function waitFor(what, ask) {
  for (const deadline = Date.now() + PATIENCE; Date.now() < deadline; await setTimeout(50)) {
    const answer = await ask();
    if (answer) return answer;
  }
  throw new Error(`gave up waiting for ${what}`);
}

/** Starts a command that serves, and gives its address. */
export async function listen(cwd, args) {
  const child = spawn(BINARY, args, { cwd, env: ENV });
  running.add(child);
  const exited = once(child, "exit");
  let complaints = "";
  child.stderr.on("data", (text) => (complaints += text));
  const announced = new Promise((resolve) =>
    createInterface(child.stdout).on("line", (line) => /http:\S+/.test(line) && resolve(/http:\S+/.exec(line)[0])),
  );
  const url = await Promise.race([announced, exited.then(() => undefined)]);
  assert.ok(url, complaints);
  const stop = async () => {
    child.kill();
    await exited;
    running.delete(child);
  };
  return { url, stop };
}

export class Log {
  static async start(args = [], dir = newFolder(), address = "127.0.0.1:0") {
    return Object.assign(new Log(), { dir }, await listen(dir, ["serve", "--listen", address, ...args]));
  }

  path = (name) => join(this.dir, name);
  read = (name) => new Uint8Array(readFileSync(this.path(name)));
  secret = (name) => readFileSync(this.path(`tallylog-data/${name}.token`), "utf8").trim();
  trust = () => this.read("tallylog-data/trust.json");

  write(name, contents) {
    writeFileSync(this.path(name), contents);
    return name;
  }

  /** Runs a command against this log. It must at least be able to run. */
  async cli(...args) {
    const { code, stdout, stderr } = await tallylog(this.dir, args, { TALLYLOG_URL: this.url });
    assert.ok(code === 0 || (["pack", "compare"].includes(args[0]) && code !== 2), `${args.join(" ")}: ${stderr}`);
    return stdout.trim();
  }

  /** Gives the file that a command writes. */
  async output(...args) {
    rmSync(this.path("output"), { force: true });
    await this.cli(...args, "--out", "output");
    return this.read("output");
  }

  async get(path, init = { headers: { authorization: `Bearer ${this.secret("auditor")}` } }) {
    const response = await fetch(`${this.url}${path}`, init);
    const body = new Uint8Array(await response.arrayBuffer());
    assert.ok(response.ok, `${path}: ${Buffer.from(body)}`);
    return body;
  }

  /** Registers a signed statement, or a bare object with a token. Gives its index. */
  async register(item, token = this.secret("trial-issuer")) {
    const isSigned = item instanceof Uint8Array;
    const headers = isSigned
      ? { "content-type": "application/cose" }
      : { "content-type": "application/json", authorization: `Bearer ${token}` };
    const response = await fetch(`${this.url}/entries`, {
      method: "POST",
      headers,
      body: isSigned ? item : JSON.stringify(item),
    });
    assert.equal(response.status, 201, await response.text());
    return Number(response.headers.get("location").split(".").at(-1));
  }

  /** Registers bare events in one request. */
  async registerAll(events, token = this.secret("trial-issuer")) {
    const headers = { "content-type": "application/jsonl", authorization: `Bearer ${token}` };
    await this.get("/entries/batch", {
      method: "POST",
      headers,
      body: events.map((event) => JSON.stringify(event)).join("\n"),
    });
  }

  statement = (index) => this.get(`/entries/1.${index}/statement`);

  async addIssuer(name, pem) {
    await this.cli("issuer", "add", name, ...(pem ? ["--key", this.write("issuer.pem", pem)] : []));
    return this.cli("issuer", "token", name);
  }
}
