import { parseJson } from "../../src/encoding/json.ts";
import { korgCanonical } from "../../src/seals/document.ts";
import { Log } from "../support/log.mjs";
import { bytes, editJson, replaced, sha256, Signer, text } from "../support/make.mjs";

const canonical = (value) => korgCanonical(parseJson(JSON.stringify(value), "a value"));
const privatePem = (signer) => signer.key.export({ type: "pkcs8", format: "pem" });

export async function seals(add) {
  const log = await Log.start();
  try {
    await goldSeals(add, log);
    await certNodeReceipts(add, log);
    add("inconclusive", "a pack of seals and receipts", await log.output("pack"), { trust: log.trust() });
  } finally {
    await log.stop();
  }
}

function chained(events) {
  let previous = "0".repeat(64);
  return events.map((event) => {
    const linked = { ...event, prev_hash: previous, entry_hash: undefined };
    return { ...linked, entry_hash: (previous = sha256(canonical(linked))) };
  });
}

async function goldSeals(add, log) {
  const signer = new Signer("EdDSA");
  const keys = signer.pem;
  const events = chained([
    { seq_id: 1, source_agent: "agent é", tool_name: "Read", args: { file_path: "𝄞.txt", "𝄞": 1, "\uffee": -2 } },
    {
      seq_id: 2,
      triggered_by: 1,
      event: { source_agent: "\u007f\n", tool_name: "__proto__", args: { path: "\uffee.txt" } },
      tool_name: "Hidden",
    },
  ]);
  const ledger = log.write("session.jsonl", events.map((event) => JSON.stringify(event)).join("\n"));
  const seal = await log.output(
    "seal",
    "mint",
    ledger,
    "--claim",
    "Read a file",
    "--key",
    log.write("seal.pem", privatePem(signer)),
  );
  add("valid", "a seal", seal, { keys });
  add("valid", "an unpinned seal", seal);
  add("fails pinned_key", "another key", seal, { keys: new Signer("EdDSA").pem });
  add("fails format", "a repeated member", replaced(seal, '"claim"', '"claim": "x", "claim"'), { keys });

  const tamper = (expected, name, change) => add(expected, name, editJson(seal, change), { keys });
  /** A lie of the issuer's own, which the signature covers. */
  const lie = (expected, name, change) =>
    tamper(expected, name, (file) => {
      change(file);
      file.seal.sig = text(signer.sign(bytes(canonical({ ...file, events: undefined, seal: undefined }))), "hex");
    });
  const anchor = { seq_id: 2, entry_hash: events[1].entry_hash, anchor_kind: "git-tip" };
  lie("valid", "its other name, with an anchor", (file) =>
    Object.assign(file, { schema: "korgcert@v1", anchors: [anchor] }),
  );
  lie("fails schema", "another version", (file) => (file.schema = "goldseal@v2"));
  const rechained =
    (...list) =>
    (file) =>
      Object.assign(file, { events: chained(list), tip: chained(list).at(-1).entry_hash });
  lie("fails dag", "a cause that does not exist", rechained(events[0], { ...events[1], triggered_by: 0 }));
  lie("fails dag", "a cause that is not earlier", rechained({ ...events[0], triggered_by: 2 }, events[1]));
  lie("fails dag", "an id used twice", rechained(events[0], events[0]));
  lie("fails anchors", "an anchor to no event", (file) => (file.anchors = [{ ...anchor, seq_id: 3 }]));
  lie("fails tip", "another tip", (file) => (file.tip = events[0].entry_hash));
  lie("fails event_count", "another count", (file) => file.event_count++);
  lie("fails summary", "a hidden file", (file) => file.summary.files.pop());
  lie("fails anchors", "an anchor to another event", (file) => (file.anchors = [{ ...anchor, seq_id: 1 }]));
  tamper("fails format", "a float", (file) => (file.events[0].cost = 0.5));
  tamper("fails format", "no events", (file) => (file.events = []));
  tamper("fails chain", "a changed event", (file) => (file.events[0].args.more = 1));
  tamper("fails chain", "an event left out", (file) => file.events.shift());
  tamper("fails format", "an integer out of range", (file) => (file.issued_at = 2 ** 53));
  for (const name of ["alg", "pubkey", "sig"])
    tamper("fails seal", `a malformed ${name}`, (file) => (file.seal[name] = "00"));
  add("fails pinned_key", "a revoked key", seal, {
    keys: bytes(JSON.stringify({ keys: [{ ...signer.jwk, status: "revoked" }] })),
  });
  tamper("fails seal", "a changed claim", (file) => (file.claim = "Read nothing"));
  tamper("unable", "with a receipt's members", (file) => Object.assign(file, { data: {}, hash: "00" }));
  tamper("fails seal", "a member added", (file) => (file.approved = true));
  tamper("fails seal", "the seal stripped", (file) => delete file.seal);

  await log.addIssuer("urn:agent", keys);
  const sender = new Signer("ES256");
  await log.addIssuer("urn:agent", sender.pem);
  const sent = await log.statement(await log.register(sender.statement("urn:agent", seal)));
  add("valid", "a seal that was sent under another key", sent, { trust: log.trust(), keys });
  add("fails payload.pinned_key", "a key that made neither", sent, {
    trust: log.trust(),
    keys: new Signer("EdDSA").pem,
  });
  add("valid", "a registered seal", await log.statement(await log.register(signer.statement("urn:agent", seal))), {
    trust: log.trust(),
    keys,
  });
  add(
    "fails payload.seal",
    "a changed seal in a statement",
    signer.statement("urn:agent", replaced(seal, "a file", "no file")),
  );
}

async function certNodeReceipts(add, log) {
  const signer = new Signer("ES256");
  const content = bytes("a report");
  const mint = [
    "certnode",
    "mint",
    "--key",
    log.write("cn.pem", privatePem(signer)),
    "--issuer",
    "urn:billing",
    "--id",
    "r-1",
  ];
  const receipt = await log.output(
    ...mint,
    log.write("claims.json", '{"kind": "cn.receipt.transaction", "é": [1e21, 0.000001, -0.0], "10": 1, "9": "€\\n"}'),
    "--jwks-out",
    "jwks.json",
  );
  const notarized = await log.output(
    ...mint,
    "--content",
    log.write("report", content),
    "--content-type",
    "text/plain",
  );
  const keys = log.read("jwks.json");
  const { kid } = JSON.parse(text(keys)).keys[0];
  add("valid", "a receipt", receipt, { keys, id: "r-1" });
  add("valid", "with no id expected", receipt, { keys });
  add("valid", "with its content", notarized, { keys, content });
  add("valid", "without its content", notarized, { keys });
  add("inconclusive", "without keys", receipt);
  add("inconclusive", "with a trust file, though it has no receipt of a log", receipt, { keys, trust: log.trust() });
  add("fails content", "with other content", notarized, { keys, content: bytes("another") });
  add("fails subject", "another id expected", receipt, { keys, id: "r-2" });
  add("fails signature", "a revoked key", receipt, { keys: editJson(keys, (set) => (set.revoked = [{ kid }])) });
  add("fails signature", "an unknown kid", receipt, { keys: editJson(keys, (set) => (set.keys[0].kid = "another")) });

  const tamper = (expected, name, change, given) => add(expected, name, editJson(receipt, change), { keys, ...given });
  const jws = (header, claims, by = signer) => {
    const signed = [header, claims].map((part) => text(JSON.stringify(part), "base64url")).join(".");
    return `${signed}.${text(by.sign(bytes(signed)), "base64url")}`;
  };
  const resign = (expected, name, header, claims = {}, by = signer) =>
    tamper(
      expected,
      name,
      (file) => (file.signature = jws(header, { ...file.data, iss: "certnode", sub: "r-1", iat: 1, ...claims }, by)),
    );
  tamper("fails content", "legacy data that names other content than its JWS", (file) => {
    file.data = { content_hash: sha256("one") };
    file.hash = sha256(JSON.stringify(file.data));
    file.signature = jws({ alg: "ES256", kid }, { sub: "r-1", contentHash: sha256("another") });
  });
  resign("valid", "the sole key, unnamed", { alg: "ES256" });
  resign("inconclusive", "the legacy subject", { alg: "ES256", kid }, { sub: "unknown" });
  resign("fails signature", "alg none", { alg: "none", kid });
  resign("fails signature", "a critical extension", { alg: "ES256", kid, crit: ["b64"] });
  resign("fails signature", "a kid that is not text", { alg: "ES256", kid: 1 });
  tamper("fails signature", "a fourth part", (file) => (file.signature += "."));
  tamper("fails signature", "padding", (file) => (file.signature += "=="));
  add("fails content", "content, where none is signed", receipt, { keys, content });
  resign("fails signature", "another signer", { alg: "ES256", kid }, {}, new Signer("ES256"));
  resign("fails signed_payload", "a claim that data lacks", { alg: "ES256", kid }, { more: 1 });
  tamper("inconclusive", "the JWS stripped", (file) => delete file.signature);
  tamper("fails subject", "a swapped id", (file) => (file.id = "r-2"));
  tamper("fails hash", "changed data", (file) => (file.data.kind = "another"));
  tamper("fails hash", "a later version", (file) => (file.data.schema_version = "cn.receipt.v2"));
  tamper("valid", "a legacy receipt", (file) => {
    file.data = { z: 1, a: 2 };
    Object.assign(file, {
      hash: sha256(JSON.stringify(file.data)),
      signature: jws({ alg: "ES256", kid }, { ...file.data, sub: "r-1" }),
    });
  });
  tamper("fails rfc3161", "a bad time stamp", (file) => (file.rfc3161_timestamp = "AAAA"));

  await log.cli("issuer", "add", "urn:billing", "--jwks", "jwks.json");
  const logged = await log.statement(await log.register(signer.statement("urn:billing", receipt)));
  add("valid", "a registered receipt", logged, { trust: log.trust(), keys });
  add("valid", "a registered receipt, without the issuer's keys", logged, { trust: log.trust() });
}
