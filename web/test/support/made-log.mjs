// A log made without the server, so that it can be given any date and sign what the server refuses.

import { createECDH, createPrivateKey } from "node:crypto";
import { Dates } from "../../src/audit/dates.ts";
import { examine } from "../../src/audit/entry.ts";
import { spell } from "../../src/audit/manifest.ts";
import { resultFile } from "../../src/audit/result.ts";
import { scopeToJson } from "../../src/audit/scope.ts";
import { Sightings } from "../../src/audit/sightings.ts";
import { tablesOf } from "../../src/audit/tables.ts";
import { concat, sha256 as digest, toHex } from "../../src/encoding/bytes.ts";
import { decodeCbor, encodeCbor } from "../../src/encoding/cbor.ts";
import { Members, Tagged } from "../../src/encoding/value.ts";
import { unlessFault } from "../../src/fault.ts";
import { PublicKey } from "../../src/log/key.ts";
import { leafHash, Tree } from "../../src/log/merkle.ts";
import { readStatement } from "../../src/log/statement.ts";
import { readTrust } from "../../src/log/trust.ts";
import { readPayload } from "../../src/payload/payload.ts";
import { readDateTime, showTimestamp } from "../../src/payload/timestamp.ts";
import { Anchor } from "../../src/verify/anchor.ts";
import { Verdict } from "../../src/verify/verdict.ts";
import { bytes, map, sha256, Signer, text, withReceipts, zip } from "./make.mjs";

export const ORIGIN = "log.example/conformance";
export const ISSUER = "urn:example:a";
export const OTHER_ISSUER = "urn:example:b";
/** 2026-03-01T00:00:00Z. */
export const MARCH = 1_772_323_200;
export const [HOUR, DAY] = [3600, 86_400];

export const date = (seconds) => new Date(seconds * 1000).toISOString().replace(".000Z", "Z");

/** Its private key is the SHA-256 of `name`. */
export async function namedKey(name, algorithm = "ES256") {
  const secret = Buffer.from(sha256(name), "hex");
  let key = {
    key: Buffer.concat([Buffer.from("302e020100300506032b657004220420", "hex"), secret]),
    format: "der",
    type: "pkcs8",
  };
  if (algorithm === "ES256") {
    const curve = createECDH("prime256v1");
    curve.setPrivateKey(secret);
    const point = curve.getPublicKey();
    const [d, x, y] = [secret, point.subarray(1, 33), point.subarray(33)].map((part) => part.toString("base64url"));
    key = { key: { kty: "EC", crv: "P-256", d, x, y }, format: "jwk" };
  }
  const signer = new Signer(algorithm, createPrivateKey(key));
  const kid = (await PublicKey.fromPem(text(signer.pem))).thumbprint;
  const listed = (status = "active") => ({ role: name.split(" ")[0], status, kid, ...signer.jwk });
  return Object.assign(signer, { kid, listed });
}

export const KEYS = {
  receipt: await namedKey("receipt"),
  gateway: await namedKey("gateway", "EdDSA"),
  operator: await namedKey("operator"),
  spare: await namedKey("receipt 2"),
  checkpoint: await namedKey("checkpoint", "EdDSA"),
  issuer: await namedKey("issuer", "EdDSA"),
};

const NOTE = noteSigner(ORIGIN, 1, KEYS.checkpoint);

export const logKeys = (...keys) => ({ checkpoint_key: NOTE.key, keys });
export const FIRST_KEYS = logKeys(KEYS.receipt.listed(), KEYS.gateway.listed(), KEYS.operator.listed());
/** With the spare receipt key active, and the first one `status`. */
export const rotatedKeys = (status) =>
  logKeys(KEYS.receipt.listed(status), KEYS.spare.listed(), ...FIRST_KEYS.keys.slice(1));

export const trustOf = (keys, sequence = 0) =>
  bytes(spell({ version: 1, origin: ORIGIN, policy_sequence: sequence, ...keys }));
export const TRUST = trustOf(FIRST_KEYS);

export const policyStatement = (document, by = KEYS.operator) =>
  by.statementAbout(ORIGIN, "policy", { version: 1, ...document }, [3n, "application/vnd.tallylog.policy+json"]);

/** An event under its attempt's subject. */
export const signed = (event, by = KEYS.issuer) =>
  by.statementAbout(event.issuer, `urn:uuid:${event["attempt-id"] ?? event["event-id"]}`, event);

export async function rootOf(entries) {
  const tree = new Tree();
  for (const entry of entries) await tree.add(await leafHash(await digest(entry)));
  return tree.root();
}

export function partsOf(statement) {
  const [header, , payload] = decodeCbor(statement, "a statement").value;
  return { payload, issuer: decodeCbor(header, "its header").get(15n).get(1n) };
}

export const sequence = (items) => concat(items.map(encodeCbor));

export const split = (count) => 2 ** Math.ceil(Math.log2(count) - 1);

async function pathOf(entries, index) {
  if (entries.length === 1) return [];
  const half = split(entries.length);
  const [left, right] = [entries.slice(0, half), entries.slice(half)];
  return index < half
    ? [...(await pathOf(left, index)), await rootOf(right)]
    : [...(await pathOf(right, index - half)), await rootOf(left)];
}

/** RFC 6962 section 2.1.2. */
async function consistencyOf(size, entries, isWhole = true) {
  if (size === entries.length) return isWhole ? [] : [await rootOf(entries)];
  const half = split(entries.length);
  const [left, right] = [entries.slice(0, half), entries.slice(half)];
  return size <= half
    ? [...(await consistencyOf(size, left, isWhole)), await rootOf(right)]
    : [...(await consistencyOf(size - half, right, false)), await rootOf(left)];
}

/** A C2SP verifier key, and a function that gives its signature line. */
export function noteSigner(name, type, signer) {
  const key = Buffer.concat([Buffer.of(type), Buffer.from(signer.jwk.x, "base64url")]);
  const id = sha256(Buffer.concat([bytes(`${name}\n`), key])).slice(0, 8);
  const line = (...parts) => `— ${name} ${text(Buffer.concat([bytes(id, "hex"), ...parts]), "base64")}\n`;
  return { key: `${name}+${id}+${text(key, "base64")}`, line };
}

async function frontierOf(entries) {
  if (entries.length === 0) return [];
  const whole = split(entries.length + 1);
  return [toHex(await rootOf(entries.slice(0, whole))), ...(await frontierOf(entries.slice(whole)))];
}

/** Signs a head over the entries, and gives it with each of them proved. `header` may change the protected header. */
export async function signTree(key, entries, policyEntry, options = {}) {
  const { keyChanges, time = MARCH, size = entries.length, header: change = (header) => header } = options;
  const labels = new Map([
    [1n, key.id],
    [4n, bytes(key.kid)],
    [15n, map([1n, ORIGIN], [2n, ORIGIN], [6n, BigInt(time)])],
    [395n, 1n],
    ["tree-size", BigInt(size)],
    ["policy-entry", BigInt(policyEntry)],
  ]);
  change(labels);
  const header = encodeCbor(new Members([...labels]));
  const root = await rootOf(entries);
  const signature = key.sign(encodeCbor(["Signature1", header, new Uint8Array(), root]));
  const changes = keyChanges?.length ? [["key-changes", keyChanges]] : [];
  const encode = (payload, ...unprotected) =>
    encodeCbor(new Tagged(18n, [header, map(...unprotected, ...changes), payload, signature]));
  const proven = async (index) => {
    const proof = encodeCbor([BigInt(entries.length), BigInt(index), await pathOf(entries, index)]);
    return withReceipts(entries[index], encode(null, [396n, map([-1n, [proof]])], ["root", root]));
  };
  return { head: encode(root), proven };
}

export class MadeLog {
  entries = [];
  /** The size and time of each head. */
  heads = [];
  policies = [];
  keyChanges = [];
  resets = [];
  /** The entries that packs hold as their digests. */
  gone = new Set();
  keys = TRUST;
  signer = KEYS.receipt;

  constructor(time = MARCH - 30 * DAY) {
    const issuer = { keys: [KEYS.issuer.jwk] };
    this.changePolicy(time, { log: FIRST_KEYS, issuers: { [ISSUER]: issuer, [OTHER_ISSUER]: issuer } });
  }

  /** Adds statements or events under one head. */
  at(time, ...items) {
    this.entries.push(...items.map((item) => (item instanceof Uint8Array ? item : signed(item))));
    this.heads.push({ size: this.entries.length, time });
    return this;
  }

  changePolicy(time, change) {
    const [number, last] = [this.policies.length, this.entries[this.policies.at(-1)]];
    const statement = policyStatement({ sequence: number, previous: last && sha256(last), ...change });
    this.policies.push(this.entries.length);
    if (change.log && number > 0) {
      this.keyChanges.push(statement);
      [this.keys, this.signer] = [trustOf(change.log, number), KEYS.spare];
    }
    return this.at(time, statement);
  }

  /** The operator sets the clock back from the last head's time. */
  resetClock(time) {
    const reset = { from: this.heads.at(-1).time, to: time };
    this.resets.push({ entry: this.entries.length, ...reset });
    return this.changePolicy(time, { clock_reset: reset });
  }

  notify(time, notice) {
    return this.changePolicy(time, { notice });
  }

  drop(...indexes) {
    for (const index of indexes) this.gone.add(index);
    return this;
  }

  /** Erases entries of one issuer. `tell` may edit what the notice says of each. */
  erase(time, indexes, tell = (truth) => truth) {
    const entries = indexes.map((entry) =>
      tell({ entry, digest: sha256(this.entries[entry]), event: this.eventAt(entry) }),
    );
    const { issuer } = partsOf(this.entries[indexes[0]]);
    return this.notify(time, { erased: { issuer, reason: "asked for", entries } }).drop(...indexes);
  }

  /** Expires the entries below `size`, but for those `kept`. `claims` replace the notice's true ones. */
  expire(time, size, claims = {}, kept = []) {
    const going = [...Array(size).keys()].filter((index) => !this.policies.includes(index));
    const dates = going.map((index) => Math.floor(Date.parse(this.eventAt(index)?.timestamp ?? date(0)) / 1000));
    const registered = this.heads.find((head) => head.size >= size).time;
    const expired = { size, time, registered, latest: Math.max(0, ...dates), ...claims };
    return this.notify(time, { expired }).drop(...going.filter((index) => !kept.includes(index)));
  }

  /** What a notice keeps of an entry's event. */
  eventAt(index) {
    const read = unlessFault(() => readPayload(partsOf(this.entries[index]).payload));
    if (read?.is !== "event") return undefined;
    const { kind = "UNKNOWN", id, attemptId, timestamp } = read.event;
    const unused = String(timestamp.latest - timestamp.earliest).replace(/^0$/, "").length;
    const written = showTimestamp(timestamp).replace(new RegExp(`(\\.\\d+)\\d{${unused}}Z`), "$1Z");
    return { "event-type": kind, "event-id": id, timestamp: written, "attempt-id": attemptId };
  }

  sign({ size, time } = this.heads.at(-1), options = {}) {
    const policyEntry = this.policies.findLast((index) => index < size);
    return signTree(this.signer, this.entries.slice(0, size), policyEntry, {
      keyChanges: this.keyChanges,
      time,
      ...options,
    });
  }

  /** `cosign` gives more signature lines for the note's text. */
  async checkpoint(cosign = () => "") {
    const body = `${ORIGIN}\n${this.entries.length}\n${text(await rootOf(this.entries), "base64")}\n`;
    return bytes(`${body}\n${NOTE.line(KEYS.checkpoint.sign(bytes(body)))}${cosign(body)}`);
  }

  /** A line of stamps.jsonl, for a head of this log as it was at `size`. */
  async stamped(head, size, ...tokens) {
    const consistency = { size: this.entries.length, path: (await consistencyOf(size, this.entries)).map(toHex) };
    const listed = tokens.map((token) => ({ tsa: "https://tsa.example", response: text(token, "base64") }));
    const stamp = { format: "tallylog-stamped-head", version: 1, head: text(head, "base64"), tokens: listed };
    return bytes(`${JSON.stringify({ ...stamp, consistency })}\n`);
  }

  async record(attempt, outcome, { header, members } = {}) {
    const { head, proven } = await this.sign(undefined, { header });
    const encoded = async (index) => text(await proven(index), "base64");
    return bytes(
      spell({
        format: "tallylog-record",
        version: 1,
        head: text(head, "base64"),
        attempt: await encoded(attempt),
        outcome: await encoded(outcome),
        policy: await Promise.all(this.policies.map(encoded)),
        earlier: [],
        ...members,
      }),
    );
  }

  /** `heads` chooses among those that the range could have. */
  async packFiles({ start = 0, heads = () => true, ...options } = {}) {
    const { head, proven } = await this.sign();
    const last = this.heads.at(-1);
    const isUsable = ({ size, time }) => size >= start && time <= last.time;
    const dating = this.heads.filter((one, at) => isUsable(one) && heads(one, at));
    const earlier = await Promise.all(dating.map(async (one) => (one === last ? head : (await this.sign(one)).head)));
    const policies = await Promise.all(this.policies.map(proven));
    const manifest = { version: options.tables ? 2 : 1, range: { start, end: this.entries.length } };
    return this.assemble(options, {
      manifest: { ...manifest, frontier: await frontierOf(this.entries.slice(0, start)) },
      entries: [...this.entries.entries()].slice(start),
      timing: new Dates(last, dating, this.resets, start),
      files: { "head.cose": head, "policy.cbor": sequence(policies), "heads.cbor": sequence(earlier) },
    });
  }

  /** The files of a pack of any version. `entries` are indexes with their statements. */
  async assemble(
    { issuer, from, to, grace = 300, chains = [], tables, more = {} },
    { manifest, entries, timing, files },
  ) {
    const { head, proven } = await this.sign();
    const anchor = await Anchor.establish(new Verdict(""), await readTrust(text(TRUST)), head);
    const rules = await anchor.policy(await Promise.all(this.policies.map(proven)));
    const moment = (time) => time && readDateTime(date(time));
    const scope = { issuer, from: moment(from), to: moment(to), grace };
    const lenders = await Promise.all(chains.map(readStatement));
    const setting = { rules, timing, scopes: [scope], chains: new Map(lenders.map((one) => [toHex(one.digest), one])) };
    const served = entries.map(([index, entry]) => [index, this.gone.has(index) ? bytes(sha256(entry), "hex") : entry]);
    const examined = await Promise.all(served.map(([index, entry]) => examine(index, entry, setting)));
    const seen = new Sightings(rules.notices);
    for (const entry of examined) seen.add(entry);
    const { range, frontier, ...label } = manifest;
    const copy = bytes(examined.map(({ line }) => line).join(""));
    const result = bytes(resultFile({ scope, range }, seen, timing, this.heads.at(-1)));
    const all = Object.entries({
      "keys.json": this.keys,
      "statements.cbor": sequence(served.map(([, entry]) => entry)),
      "events.jsonl": copy,
      "chains.cbor": sequence(chains),
      "result.json": result,
      ...(tables && tablesOf(copy, result)),
      ...files,
      ...more,
    });
    const listed = all.map(([name, contents]) => ({ name, size: contents.length, sha256: sha256(contents) }));
    const whole = { format: "tallylog-pack", ...label, scope: scopeToJson(scope), range, frontier, files: listed };
    return [["manifest.json", bytes(spell(whole))], ...all];
  }

  async pack(options) {
    return zip(await this.packFiles(options));
  }
}
