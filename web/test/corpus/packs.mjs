import { decodeSequence, encodeCbor } from "../../src/encoding/cbor.ts";
import { readReceipt } from "../../src/log/receipt.ts";
import { Log, TRIAL, waitFor } from "../support/log.mjs";
import {
  attempt,
  bytes,
  editJson,
  flipped,
  now,
  outcome,
  replaced,
  seeded,
  sha256,
  Signer,
  text,
  unzip,
  zip,
} from "../support/make.mjs";

const date = (seconds) => new Date(seconds * 1000).toISOString();

export async function packs(add) {
  const [log, other] = await Promise.all([Log.start(), Log.start()]);
  try {
    const trust = log.trust();
    await violations(add, other);
    await honest(add, log, trust);
    await tampered(add, log, trust, other);
  } finally {
    await Promise.all([log.stop(), other.stop()]);
  }
}

/** Few ids and times, so that repeats and every kind of finding come up. */
function randomEvents(issuer) {
  const draw = seeded(1);
  return Array.from({ length: 300 }, (_, at) => {
    const request = attempt(issuer, {
      "event-id": `request ${draw(90)}`,
      timestamp: 1_700_000_000 + draw(4) + draw(2) / 2,
    });
    const type = ["ATTEMPT", "ATTEMPT", "DENY", "GENERATE", "ERROR", "OTHER"][draw(6)];
    const event =
      type === "ATTEMPT"
        ? request
        : outcome(type, request, { "event-id": `outcome ${draw(200)}`, "risk-score": draw(3) / 2 });
    // The same claims in another order are a repeat, and a new entry.
    return at % 2 ? event : Object.fromEntries(Object.entries(event).reverse());
  });
}

async function violations(add, log) {
  await log.registerAll(randomEvents(TRIAL));
  const scopes = {
    "every finding": ["--grace", "0s"],
    "findings within the grace period": [],
    "findings in a window": ["--grace", "0s", "--from", date(1_700_000_001.5), "--to", date(1_700_000_003)],
  };
  for (const [name, args] of Object.entries(scopes))
    add("fails completeness", name, await log.output("pack", ...args), { trust: log.trust() });
}

async function honest(add, log, trust) {
  const signer = new Signer("EdDSA");
  await log.addIssuer("urn:good", signer.pem);
  for (const type of ["DENY", "GENERATE", "ERROR"]) {
    const request = attempt("urn:good", { "model-id": 'é "𝄞"\u2028\u007f' });
    for (const event of [outcome(type, request, { "risk-score": 1e-7 }), request])
      await log.register(signer.statement("urn:good", event));
  }
  await log.register(signer.statementAbout("urn:good", "no attempt's subject", bytes("no event")));
  await log.register(attempt(TRIAL));
  const pack = async (expected, name, ...args) => add(expected, name, await log.output("pack", ...args), { trust });
  await pack("valid", "a complete pack", "--issuer", "urn:good");
  await pack("inconclusive", "a pending pack", "--issuer", TRIAL);
  await pack("inconclusive", "an empty pack", "--issuer", "urn:good", "--to", date(1000));

  // A pack may start late only under a head that is 301 s older than its window.
  const { time } = readReceipt(await log.get("/sth"));
  await waitFor("the next second", () => now() > time);
  const ahead = attempt(TRIAL, { timestamp: time + 301 });
  await log.registerAll([ahead, outcome("DENY", ahead)]);
  log.write("late.zip", await log.output("pack", "--from", date(time + 301)));
  add("valid", "a pack that starts late", log.read("late.zip"), { trust });
}

async function tampered(add, log, trust, other) {
  const [good, violated, late] = await Promise.all(
    [
      await log.output("pack", "--issuer", "urn:good"),
      await log.output("pack", "--grace", "0s"),
      log.read("late.zip"),
    ].map(unzip),
  );

  /** Changes files as a forger would, with the manifest's checksums made to fit. */
  const forge = (expected, name, files, changes, given = {}) => {
    const forged = new Map(files);
    for (const [file, change] of Object.entries(changes)) forged.set(file, change(forged.get(file)));
    const listed = [...forged]
      .filter(([file]) => file !== "manifest.json")
      .map(([file, contents]) => ({ name: file, size: contents.length, sha256: sha256(contents) }));
    forged.set(
      "manifest.json",
      editJson(forged.get("manifest.json"), (manifest) => (manifest.files = listed)),
    );
    add(expected, name, zip([...forged]), { trust, ...given });
  };
  const items = (change) => (file) =>
    new Uint8Array(Buffer.concat(change([...decodeSequence(file, "a file")]).map(encodeCbor)));
  const manifest = (change) => ({ "manifest.json": (file) => editJson(file, change) });
  const changed = (name, change) =>
    good.map(([file, contents]) => (file === name ? [file, ...change(contents)] : [file, contents]));
  const [checkpoint, otherCheckpoint] = [await log.get("/checkpoint"), await other.get("/checkpoint")];

  forge("valid", "zipped again", good, {});
  add("valid", "stored, not deflated", zip(good, 0), { trust });
  add("fails head", "another log's trust file", zip(good), { trust: other.trust() });
  add("fails manifest", "cut short", zip(good).subarray(0, 2000), { trust });
  add("fails manifest", "a stray file", zip([...good, ["../note.txt", bytes("x")]]), { trust });
  add("fails manifest", "a name twice", zip([["result.json", bytes("{}")], ...good]), { trust });
  add("fails manifest", "a file left out", zip(good.filter(([name]) => name !== "events.jsonl")), { trust });
  add(
    "fails manifest",
    "a manifest in another spelling",
    zip(changed("manifest.json", (file) => [bytes(JSON.stringify(JSON.parse(text(file))))])),
    { trust },
  );
  add("fails manifest", "a file past its limit", zip(changed("keys.json", () => [new Uint8Array(2 ** 21)])), { trust });
  add(
    "fails policy",
    "a file that inflates past its declared size",
    zip(changed("keys.json", (file) => [new Uint8Array(2 ** 24), file.length])),
    { trust, page: "fails manifest" },
  );
  add("fails policy", "a wrong checksum", zip(changed("keys.json", (file) => [replaced(file, " ", "\t")])), {
    trust,
    page: "fails manifest",
  });
  forge(
    "unable",
    "a later version",
    good,
    manifest((file) => (file.version = 9)),
  );
  const listing = (name, change) =>
    add("fails manifest", name, zip(changed("manifest.json", (file) => [editJson(file, change)])), { trust });
  listing("a file listed twice", ({ files }) => files.push(files[0]));
  listing("a file listed in another's place", ({ files }) => (files[0].name = "checkpoint.txt"));
  listing("an empty window", ({ scope }) => (scope.from = scope.to = "2026-01-01T00:00:00Z"));
  listing("a window in another zone", ({ scope }) => (scope.from = "2026-01-01T00:00:00+01:00"));
  forge(
    "fails range",
    "an empty range",
    good,
    manifest(({ range }) => (range.start = range.end)),
    { page: "fails manifest" },
  );
  forge(
    "fails range",
    "a frontier that is too long",
    late,
    manifest(({ frontier }) => frontier.push(sha256("x"))),
  );
  add("fails manifest", "more than the page can hold", zip(changed("events.jsonl", (file) => [file, 2 ** 30])), {
    trust,
    page: "unable",
  });
  add("unable", "with an issuer's key, which does not apply", zip(good), { trust, keys: new Signer("EdDSA").pem });
  forge("fails head", "a changed head", good, { "head.cose": flipped });
  forge("fails policy", "the newest policy left out", good, { "policy.cbor": items((all) => all.slice(0, -1)) });
  forge("fails policy", "other keys", good, { "keys.json": () => other.trust() });
  forge("fails range", "a statement left out", good, { "statements.cbor": items((all) => all.toSpliced(5, 1)) });
  forge("fails range", "a statement added", good, { "statements.cbor": items((all) => [...all, all[5]]) });
  forge("fails range", "two statements swapped", good, {
    "statements.cbor": items((all) => all.toSpliced(5, 2, all[6], all[5])),
  });
  forge("fails range", "a changed statement", good, {
    "statements.cbor": (file) => replaced(file, "GENERATE", "GENERATF"),
  });
  forge("fails range", "a range that stops early", good, {
    ...manifest((file) => file.range.end--),
    "statements.cbor": items((all) => all.slice(0, -1)),
  });
  forge(
    "fails range",
    "a late start without a window",
    late,
    manifest((file) => (file.scope.from = null)),
  );
  forge("fails range", "a late start without its head", late, { "heads.cbor": () => new Uint8Array() });
  forge(
    "fails range",
    "a changed frontier",
    late,
    manifest((file) => file.frontier.fill(sha256("x"), 0, 1)),
  );
  forge("fails readable_copy", "a changed readable copy", good, {
    "events.jsonl": (file) => replaced(file, '"GENERATE"', '"DENY"'),
  });
  forge("fails readable_copy", "a line added to it", good, { "events.jsonl": (file) => bytes(`${text(file)}{}\n`) });
  forge("fails result", "findings wiped", violated, {
    "result.json": (file) => editJson(file, (result) => Object.assign(result, { verdict: "complete", findings: [] })),
  });
  forge(
    "fails result",
    "another scope",
    good,
    manifest((file) => (file.scope.issuer = null)),
  );
  forge("valid", "with the log's checkpoint", good, { "checkpoint.txt": () => checkpoint });
  forge("fails witnesses", "with another log's checkpoint", good, { "checkpoint.txt": () => otherCheckpoint });
  forge("fails time_stamps", "with a stamp on nothing", good, { "stamps.jsonl": () => bytes("{}\n") });

  await log.cli("key", "rotate", "--role", "gateway");
  const later = await log.get("/checkpoint");
  forge("fails witnesses", "with a checkpoint of another size", good, { "checkpoint.txt": () => later });
  await log.cli("key", "revoke", JSON.parse(text(trust)).keys.find(({ role }) => role === "gateway").kid);
  add("fails completeness", "entries under a revoked gateway key", await log.output("pack", "--issuer", TRIAL), {
    trust,
  });
}
