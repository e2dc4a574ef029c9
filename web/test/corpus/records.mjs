import { createPrivateKey, X509Certificate } from "node:crypto";
import { Log, TRIAL } from "../support/log.mjs";
import {
  attempt,
  bytes,
  editCose,
  editJson,
  flipped,
  map,
  outcome,
  receiptOf,
  replaced,
  Signer,
  text,
  withReceipts,
} from "../support/make.mjs";
import { needs, program } from "../support/outside.mjs";
import { certify } from "../support/tsa.mjs";

export async function records(add) {
  const [log, other] = await Promise.all([Log.start(), Log.start()]);
  try {
    await refusals(add, log, other.trust());
    const { skip } = needs("openssl", program("openssl"));
    if (skip) console.log(`skipped the X.509 cases: ${skip}`);
    else await certified(add, log);
  } finally {
    await Promise.all([log.stop(), other.stop()]);
  }
}

async function refusals(add, log, otherTrust) {
  const [trust, signer] = [log.trust(), new Signer("ES256")];
  await log.addIssuer("urn:a", signer.pem);
  const [request, second, wrapped] = [attempt("urn:a"), attempt("urn:a"), attempt(TRIAL)];
  const events = {
    request,
    denial: outcome("DENY", request, { "risk-category": "OTHER" }),
    second,
    generated: outcome("GENERATE", second),
    early: outcome("DENY", second, { timestamp: second.timestamp - 1 }),
  };
  const at = {};
  for (const [name, event] of Object.entries(events)) at[name] = await log.register(signer.statement("urn:a", event));
  const stale = await log.statement(at.request);
  for (const event of [wrapped, outcome("DENY", wrapped)]) await log.register(event);
  at.foreign = await log.register(outcome("DENY", request, { issuer: TRIAL }));

  const record = await log.output("record", request["event-id"], "--issuer", "urn:a");
  add("valid", "a record", record, { trust });
  add("valid", "a record in UTF-16", bytes(`\ufeff${text(record)}`, "utf16le"), { trust });
  const wrappedRecord = await log.output("record", wrapped["event-id"]);
  add("valid", "a wrapped record", wrappedRecord, { trust });
  add("valid", "with the issuer's key", record, { trust, keys: signer.pem });
  add("fails attempt_signature", "wrapped, where the issuer's key was expected", wrappedRecord, {
    trust,
    keys: signer.pem,
  });
  add("fails policy", "with only the log's receipt keys", record, { trust: await log.get("/.well-known/jwks.json") });
  add("unable", "with an id that it cannot be checked against", record, { trust, id: "r-1" });
  add("unable", "a record without a trust file", record);
  add("fails head", "another log's trust file", record, { trust: otherTrust });

  // Any entry can be proved under the record's head, since the log has not grown.
  const own = receiptOf(bytes(JSON.parse(text(record)).attempt, "base64"));
  const proven = async (index) => {
    const served = await log.statement(index);
    let proof;
    editCose(receiptOf(served), ({ unprotected }) => void (proof = unprotected));
    return text(
      withReceipts(
        served,
        editCose(own, () => ({ unprotected: map(...proof.pairs) })),
      ),
      "base64",
    );
  };
  const damaged = (base64) => text(flipped(bytes(base64, "base64")), "base64");
  const tamper = (expected, name, members) =>
    add(
      expected,
      name,
      editJson(record, (file) => Object.assign(file, members(file))),
      { trust },
    );
  const halves = async (expected, name, one, other) => {
    const members = { attempt: await proven(one), outcome: await proven(other) };
    tamper(expected, name, () => members);
  };
  tamper("unable", "a later version", () => ({ version: 9 }));
  tamper("fails format", "an unknown member", () => ({ note: "trust me" }));
  add("fails format", "a repeated member", replaced(record, '"attempt"', '"attempt": "", "attempt"'), { trust });
  tamper("fails format", "base64 with a space in it", ({ head }) => ({ head: ` ${head}` }));
  tamper("fails attempt_receipt", "two receipts", (file) => ({
    attempt: text(withReceipts(bytes(file.attempt, "base64"), own, own), "base64"),
  }));
  tamper("fails head", "a changed head", ({ head }) => ({ head: damaged(head) }));
  tamper("fails policy", "no policy", () => ({ policy: [] }));
  tamper("fails policy", "the newest policy left out", ({ policy }) => ({ policy: policy.slice(0, -1) }));
  tamper("fails policy", "a policy left out of the middle", ({ policy }) => ({ policy: policy.toSpliced(1, 1) }));
  tamper("fails attempt_receipt", "a changed attempt", (file) => ({ attempt: damaged(file.attempt) }));
  tamper("fails outcome_receipt", "a changed outcome", (file) => ({ outcome: damaged(file.outcome) }));
  tamper("fails attempt_receipt", "a receipt under another head", () => ({ attempt: text(stale, "base64") }));
  tamper("fails earlier_heads", "an earlier head with no proof", () => ({
    earlier: [{ head: text(receiptOf(stale), "base64"), path: [] }],
  }));
  await halves("valid", "a record put together again", at.request, at.denial);
  await halves("fails attempt_signature", "a policy for the attempt", 0, at.denial);
  await halves("fails outcome_signature", "a policy for the outcome", at.request, 0);
  await halves("fails refusal", "another attempt's refusal", at.second, at.denial);
  await halves("fails refusal", "another issuer's refusal", at.request, at.foreign);
  await halves("fails refusal", "an outcome that is no refusal", at.second, at.generated);
  await halves("fails order", "a refusal before its attempt", at.second, at.early);

  await log.cli("key", "rotate", "--role", "gateway");
  add("valid", "a record older than the trust file", record, { trust: log.trust() });
  add("valid", "a record newer than the trust file", await log.output("record", wrapped["event-id"]), { trust });
}

async function certified(add, log) {
  certify(log.dir, "root");
  certify(log.dir, "leaf", "-CA root.pem -CAkey root.key -addext basicConstraints=CA:FALSE");
  await log.cli("issuer", "add", "urn:x509", "--x509-root", "root.pem");
  const signer = new Signer("ES256", createPrivateKey(text(log.read("leaf.key"))));
  const chain = [33n, new Uint8Array(new X509Certificate(log.read("leaf.pem")).raw)];
  const request = attempt("urn:x509");
  for (const event of [request, outcome("DENY", request)])
    await log.register(signer.statement("urn:x509", event, chain));
  const given = { trust: log.trust() };
  add(
    "valid",
    "a record under a certificate",
    await log.output("record", request["event-id"], "--issuer", "urn:x509"),
    given,
  );
  add("valid", "a pack under a certificate", await log.output("pack", "--issuer", "urn:x509"), given);
}
