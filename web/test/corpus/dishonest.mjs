// What only a dishonest operator could sign. The real log refuses all of it, so this one is made here.

import { examine } from "../../src/audit/entry.ts";
import { spell } from "../../src/audit/manifest.ts";
import { concat, sha256 as digest } from "../../src/encoding/bytes.ts";
import { encodeCbor } from "../../src/encoding/cbor.ts";
import { Tagged } from "../../src/encoding/value.ts";
import { PublicKey } from "../../src/log/key.ts";
import { leafHash, Tree } from "../../src/log/merkle.ts";
import { readTrust } from "../../src/log/trust.ts";
import { Anchor } from "../../src/verify/anchor.ts";
import { Verdict } from "../../src/verify/verdict.ts";
import {
  attempt,
  bytes,
  editCose,
  flipped,
  map,
  outcome,
  sha256,
  Signer,
  text,
  withReceipts,
  zip,
} from "../support/make.mjs";

const ORIGIN = "log.example/dishonest";

async function logKey(role) {
  const signer = new Signer(role === "gateway" ? "EdDSA" : "ES256");
  const kid = (await PublicKey.fromPem(text(signer.pem))).thumbprint;
  return Object.assign(signer, { kid, listed: (status = "active") => ({ role, status, kid, ...signer.jwk }) });
}

async function rootOf(entries) {
  const tree = new Tree();
  for (const entry of entries) await tree.add(await leafHash(await digest(entry)));
  return tree.root();
}

async function pathOf(entries, index) {
  if (entries.length === 1) return [];
  const half = 2 ** Math.ceil(Math.log2(entries.length) - 1);
  const [left, right] = [entries.slice(0, half), entries.slice(half)];
  return index < half
    ? [...(await pathOf(left, index)), await rootOf(right)]
    : [...(await pathOf(right, index - half)), await rootOf(left)];
}

/** Signs a head over the entries, and gives it with each of them proved. */
async function signTree(key, entries, policyEntry, { keyChanges, time = 2_000_000_000n, size = entries.length } = {}) {
  const claims = map([1n, ORIGIN], [2n, ORIGIN], [6n, time]);
  const header = encodeCbor(
    map(
      [1n, key.id],
      [4n, bytes(key.kid)],
      [15n, claims],
      [395n, 1n],
      ["tree-size", BigInt(size)],
      ["policy-entry", BigInt(policyEntry)],
    ),
  );
  const root = await rootOf(entries);
  const signature = key.sign(encodeCbor(["Signature1", header, new Uint8Array(), root]));
  const encode = (payload, ...unprotected) =>
    encodeCbor(
      new Tagged(18n, [
        header,
        map(...unprotected, ...(keyChanges ? [["key-changes", keyChanges]] : [])),
        payload,
        signature,
      ]),
    );
  const proven = async (index) => {
    const proof = encodeCbor([BigInt(entries.length), BigInt(index), await pathOf(entries, index)]);
    return withReceipts(entries[index], encode(null, [396n, map([-1n, [proof]])], ["root", root]));
  };
  return { head: encode(root), proven };
}

export async function dishonest(add) {
  const [receipt, gateway, operator, spare, usurper] = await Promise.all(
    ["receipt", "gateway", "operator", "receipt", "operator"].map(logKey),
  );
  const log = (...keys) => ({ checkpoint_key: "unused", keys });
  const original = log(receipt.listed(), gateway.listed(), operator.listed());
  const trustOf = (keys, sequence = 0) =>
    bytes(JSON.stringify({ version: 1, origin: ORIGIN, policy_sequence: sequence, ...keys }));
  const trust = trustOf(original);
  const policy = (document, by = operator) =>
    by.statementAbout(ORIGIN, "policy", { version: 1, ...document }, [3n, "application/vnd.tallylog.policy+json"]);
  const issuer = new Signer("ES256");
  const first = policy({ sequence: 0, log: original, issuers: { "urn:a": { keys: [issuer.jwk] } } });
  const next = (document, by) => policy({ sequence: 1, previous: sha256(first), ...document }, by);
  const request = attempt("urn:a");
  const pair = (by = issuer, name = "urn:a") =>
    [request, outcome("DENY", request)].map((event) => by.statement(name, event));

  /** `entries` end with the two halves, unless `halves` says where they are. */
  const record = async (
    expected,
    name,
    entries,
    { halves = entries.length - 2, pinned = trust, earlier = [] } = {},
  ) => {
    const policies = [...entries.keys()].filter((index) => index !== halves && index !== halves + 1);
    const { head, proven } = await signTree(receipt, entries, policies.at(-1));
    const encoded = async (index) => text(await proven(index), "base64");
    const members = {
      head: text(head, "base64"),
      attempt: await encoded(halves),
      outcome: await encoded(halves + 1),
      policy: await Promise.all(policies.map(encoded)),
      earlier,
    };
    add(expected, name, bytes(JSON.stringify({ format: "tallylog-record", version: 1, ...members })), {
      trust: pinned,
    });
  };
  const token = { tokens: [sha256("a token")] };
  await record("valid", "an honest record from this log", [first, next({ auditors: { one: sha256("x") } }), ...pair()]);
  await record("valid", "an issuer removed only afterwards", [first, ...pair(), next({ issuers: { "urn:a": null } })], {
    halves: 1,
  });
  await record("valid", "wrapped for an issuer with a token", [
    first,
    next({ issuers: { "urn:a": token } }),
    ...pair(gateway),
  ]);
  const unauthorized = {
    "an issuer that was removed": [first, next({ issuers: { "urn:a": null } }), ...pair()],
    "a key that the policy does not list": [first, ...pair(new Signer("ES256"))],
    "a key revoked under a second name": [
      first,
      next({ issuers: { "urn:a": { keys: [issuer.jwk, { ...issuer.jwk, kid: "2", status: "revoked" }] } } }),
      ...pair(),
    ],
    "wrapped for an issuer with no token": [first, ...pair(gateway)],
    "an event under another issuer's name": [
      first,
      next({ issuers: { "urn:b": { keys: [issuer.jwk] } } }),
      ...pair(issuer, "urn:b"),
    ],
    "no subject": [first, issuer.statementAbout("urn:a", "", request), pair()[1]],
    "a payload that is no event": [first, issuer.statement("urn:a", bytes("x")), pair()[1]],
  };
  for (const [name, entries] of Object.entries(unauthorized)) await record("fails attempt_signature", name, entries);
  const late = new Signer("ES256");
  await record(
    "fails attempt_signature",
    "a key listed only afterwards",
    [first, ...pair(late), next({ issuers: { "urn:a": { keys: [late.jwk] } } })],
    { halves: 1 },
  );

  const rotated = log(receipt.listed("retired"), spare.listed(), gateway.listed(), operator.listed());
  const changes = {
    "a change by another key": next({}, usurper),
    "a change that names another before it": next({ previous: sha256("x") }),
    "a gap in the sequence": next({ sequence: 2 }),
    "a later version of the policy": next({ version: 2 }),
    "an unknown member of the policy": next({ rules: {} }),
    "keys and issuers in one change": next({ log: rotated, issuers: { "urn:b": {} } }),
    "a key forgotten": next({ log: log(spare.listed(), gateway.listed(), operator.listed()) }),
    "two active keys in one role": next({ log: log(spare.listed(), ...original.keys) }),
    "a kid that is not its key's": next({ log: log({ ...spare.listed("retired"), kid: "x" }, ...original.keys) }),
    "another checkpoint key": next({ log: { ...original, checkpoint_key: "another" } }),
    "one token for two issuers": next({ issuers: { "urn:b": token, "urn:c": token } }),
    "a change of another subject": operator.statementAbout(ORIGIN, "other", {
      version: 1,
      sequence: 1,
      previous: sha256(first),
    }),
    "too many keys": next({ issuers: { "urn:b": { keys: Array(65).fill(issuer.jwk) } } }),
    "a root that is not base64": next({ issuers: { "urn:b": { x509_roots: ["!"] } } }),
    "a token that is no digest": next({ auditors: { one: "secret" } }),
    "a name that hides its end": next({ issuers: { "urn:a\u202e": {} } }),
  };
  for (const [name, change] of Object.entries(changes)) await record("fails policy", name, [first, change, ...pair()]);
  await record("fails policy", "a first policy with no keys", [policy({ sequence: 0 }), ...pair()]);
  const usurped = policy(
    {
      sequence: 0,
      log: log(receipt.listed(), gateway.listed(), usurper.listed()),
      issuers: { "urn:a": { keys: [issuer.jwk] } },
    },
    usurper,
  );
  await record("fails policy", "a first policy with another operator", [usurped, ...pair()]);
  await record("fails policy", "the same, under a newer trust file", [usurped, ...pair()], {
    pinned: trustOf(rotated, 1),
  });

  const entries = [first, ...pair()];
  const earlier = async (tree, options) => [
    {
      head: text((await signTree(receipt, tree, 0, options)).head, "base64"),
      path: [text(await rootOf(entries.slice(2)), "base64")],
    },
  ];
  await record("valid", "an earlier head", entries, { earlier: await earlier(entries.slice(0, 2)) });
  await record("fails earlier_heads", "an earlier head of another history", entries, {
    earlier: await earlier([first, entries[2]]),
  });
  await record("fails earlier_heads", "an earlier head with a later time", entries, {
    earlier: await earlier(entries.slice(0, 2), { time: 2_000_000_001n }),
  });

  const statement = async (expected, name, key, options, pinned = trust) =>
    add(expected, name, await (await signTree(key, entries, 0, options)).proven(1), { trust: pinned });
  const revoked = trustOf(log(receipt.listed("revoked"), ...rotated.keys.slice(1)));
  await statement("valid", "an honest key change", spare, { keyChanges: [next({ log: rotated })] });
  await statement(
    "fails receipt",
    "a revoked key brought back",
    receipt,
    { keyChanges: [next({ log: rotated })] },
    revoked,
  );
  await statement("fails receipt", "a key change with no keys", receipt, { keyChanges: [next({})] });
  await statement("fails receipt", "a head signed by the operator key", operator);
  await statement("fails receipt", "a tree-size that is not the proof's", receipt, { size: 4 });
  add(
    "fails operator_signature",
    "an event under the operator key",
    await (await signTree(receipt, [first, operator.statement("urn:a", request)], 0)).proven(1),
    { trust },
  );
  const posing = Object.assign(new Signer("EdDSA"), { kid: gateway.kid }).statement("urn:a", request);
  add(
    "fails gateway_signature",
    "a statement that poses as wrapped",
    await (await signTree(receipt, [first, posing], 0)).proven(1),
    { trust },
  );

  const strays = [
    bytes("no statement"),
    editCose(entries[1], () => ({ unprotected: map([99n, 1n]) })),
    flipped(entries[1]),
    next({}),
    issuer.statement("urn:a", { ...request, timestamp: -1 }),
    issuer.statement("urn:a", { schema: "goldseal@v1" }),
  ];
  add(
    "fails completeness",
    "a pack of entries that the log had to refuse",
    await packOf(receipt, trust, entries, strays),
    { trust },
  );
}

/** Its result names each of the `strays` as an invalid entry, and nothing else. */
async function packOf(key, trust, good, strays) {
  const entries = [...good, ...strays];
  const { head, proven } = await signTree(key, entries, 0);
  const policy = await (
    await Anchor.establish(new Verdict(""), await readTrust(text(trust)), head)
  ).policy([await proven(0)]);
  const examined = await Promise.all(entries.map((entry, index) => examine(index, entry, policy, null)));
  const extent = { scope: { issuer: null, from: null, to: null, grace: 0 }, range: { start: 0, end: entries.length } };
  const findings = examined
    .slice(good.length)
    .map(({ index, issuer = null }) => ({ kind: "invalid_entry", issuer, event_id: null, entries: [index] }));
  const files = Object.entries({
    "head.cose": head,
    "policy.cbor": encodeCbor(await proven(0)),
    "keys.json": trust,
    "statements.cbor": concat(entries.map(encodeCbor)),
    "events.jsonl": bytes(examined.map(({ line }) => line).join("")),
    "heads.cbor": new Uint8Array(),
    "chains.cbor": new Uint8Array(),
    "result.json": bytes(
      spell({
        verdict: "violated",
        ...extent,
        counts: { ATTEMPT: 1, DENY: 1, GENERATE: 0, ERROR: 0 },
        repeats: 0,
        wrapped: 0,
        pending: 0,
        findings,
      }),
    ),
  });
  const listed = files.map(([name, contents]) => ({ name, size: contents.length, sha256: sha256(contents) }));
  return zip([
    ["manifest.json", bytes(spell({ format: "tallylog-pack", version: 1, ...extent, frontier: [], files: listed }))],
    ...files,
  ]);
}
