// What only a dishonest operator could sign. The real log refuses all of it, so this one is made here.

import {
  FIRST_KEYS,
  ISSUER,
  KEYS,
  logKeys,
  MadeLog,
  MARCH,
  namedKey,
  ORIGIN,
  policyStatement,
  rootOf,
  rotatedKeys,
  signTree,
  TRUST,
  trustOf,
} from "../support/made-log.mjs";
import { attempt, bytes, editCose, flipped, map, outcome, sha256, Signer, text } from "../support/make.mjs";

export async function dishonest(add) {
  const { receipt, gateway, operator, spare } = KEYS;
  const usurper = await namedKey("operator 2");
  const trust = TRUST;
  const issuer = new Signer("ES256");
  const first = policyStatement({ sequence: 0, log: FIRST_KEYS, issuers: { "urn:a": { keys: [issuer.jwk] } } });
  const next = (document, by) => policyStatement({ sequence: 1, previous: sha256(first), ...document }, by);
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

  const rotated = rotatedKeys("retired");
  const changes = {
    "a change by another key": next({}, usurper),
    "a change that names another before it": next({ previous: sha256("x") }),
    "a gap in the sequence": next({ sequence: 2 }),
    "a later version of the policy": next({ version: 2 }),
    "an unknown member of the policy": next({ rules: {} }),
    "keys and issuers in one change": next({ log: rotated, issuers: { "urn:b": {} } }),
    "a key forgotten": next({ log: logKeys(spare.listed(), gateway.listed(), operator.listed()) }),
    "two active keys in one role": next({ log: logKeys(spare.listed(), ...FIRST_KEYS.keys) }),
    "a kid that is not its key's": next({ log: logKeys({ ...spare.listed("retired"), kid: "x" }, ...FIRST_KEYS.keys) }),
    "another checkpoint key": next({ log: { ...FIRST_KEYS, checkpoint_key: "another" } }),
    "one token for two issuers": next({ issuers: { "urn:b": token, "urn:c": token } }),
    "a change of another subject": operator.statementAbout(ORIGIN, "other", {
      version: 1,
      sequence: 1,
      previous: sha256(first),
    }),
    "a clock reset that goes forward": next({ clock_reset: { from: MARCH, to: MARCH } }),
    "a clock reset with another change": next({ clock_reset: { from: MARCH, to: 1 }, issuers: { "urn:b": {} } }),
    "a clock reset with an unknown member": next({ clock_reset: { from: MARCH, to: 1, why: "" } }),
    "a scoped auditor without issuers": next({ scoped_auditors: { one: { token: sha256("x") } } }),
    "too many keys": next({ issuers: { "urn:b": { keys: Array(65).fill(issuer.jwk) } } }),
    "a root that is not base64": next({ issuers: { "urn:b": { x509_roots: ["!"] } } }),
    "a token that is no digest": next({ auditors: { one: "secret" } }),
    "a name that hides its end": next({ issuers: { "urn:a\u202e": {} } }),
  };
  for (const [name, change] of Object.entries(changes)) await record("fails policy", name, [first, change, ...pair()]);
  await record("fails policy", "a first policy with no keys", [policyStatement({ sequence: 0 }), ...pair()]);
  const usurped = policyStatement(
    {
      sequence: 0,
      log: logKeys(receipt.listed(), gateway.listed(), usurper.listed()),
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
    earlier: await earlier(entries.slice(0, 2), { time: MARCH + 1 }),
  });

  const statement = async (expected, name, key, options, pinned = trust) =>
    add(expected, name, await (await signTree(key, entries, 0, options)).proven(1), { trust: pinned });
  const revoked = trustOf(rotatedKeys("revoked"));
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

  const event = attempt(ISSUER, { timestamp: MARCH });
  const genuine = KEYS.issuer.statement(ISSUER, event);
  const strays = [
    bytes("no statement"),
    editCose(genuine, () => ({ unprotected: map([99n, 1n]) })),
    flipped(genuine),
    next({}),
    KEYS.issuer.statement(ISSUER, { ...event, timestamp: -1 }),
    KEYS.issuer.statement(ISSUER, { schema: "goldseal@v1" }),
  ];
  const pack = await new MadeLog().at(MARCH, genuine, outcome("DENY", event), ...strays).pack();
  add("fails completeness", "a pack of entries that the log had to refuse", pack, { trust });
}
