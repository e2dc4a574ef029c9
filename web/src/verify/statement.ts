// One transparent statement: its receipt, its signature and its payload.

import { type Bytes, toHex } from "../encoding/bytes.ts";
import { dateTime, quote } from "../encoding/text.ts";
import type { Json } from "../encoding/value.ts";
import { attempt, ensure, Fault } from "../fault.ts";
import type { Jwk } from "../log/key.ts";
import { isPolicy } from "../log/policy-change.ts";
import { type Head, headOf, readReceipt, type Receipt } from "../log/receipt.ts";
import { isHashEnvelope, matchesContent, signedBy, type Statement } from "../log/statement.ts";
import { follow, type Inclusion, type Trust, verifyInclusion } from "../log/trust.ts";
import { checkIssuer, eventToJson } from "../payload/event.ts";
import { readPayload } from "../payload/payload.ts";
import { showTimestamp } from "../payload/timestamp.ts";
import { type Expected, verifyRegistered } from "./registered.ts";
import { Verdict } from "./verdict.ts";

/** It is valid only with a receipt from the trusted log. With no `issuerKeys`, its signature is not checked. */
export async function verifyStatement(
  statement: Statement,
  pinned: Trust | undefined,
  issuerKeys: Jwk[],
  expected: Expected = {},
): Promise<Verdict> {
  const verdict = new Verdict("statement");
  Object.assign(verdict.facts, {
    digest: toHex(statement.digest),
    issuer: statement.issuer ?? null,
    subject: statement.subject ?? null,
  });
  if (!pinned) verdict.withhold("receipt", NO_TRUST);
  const trust = pinned && (await checkReceipts(statement, pinned, verdict));
  await checkSignature(statement, trust, issuerKeys, verdict);
  await checkPayload(statement, issuerKeys, expected, verdict);
  verdict.notProved.add("That what the statement says is true.");
  verdict.notProved.add(ONE_HISTORY);
  return verdict;
}

export const NO_TRUST = "no trust file was given for the log";
export const ONE_HISTORY = "That the log shows everyone this same history. Witnesses check that.";

export function headToJson({ size, root, time }: Head): Json {
  return { size, root: toHex(root), time };
}

export async function checkPinnedSigner(statement: Statement, issuerKeys: Jwk[]): Promise<string> {
  const signed = await Promise.all(issuerKeys.map(({ key }) => signedBy(statement, key)));
  const signers = issuerKeys.filter((_, at) => signed[at]);
  ensure(signers[0], "the signature does not verify under the issuer's key that was given");
  ensure(
    signers.every(({ status }) => status !== "revoked"),
    "the key that signed it is revoked",
  );
  return `${statement.envelope.algorithm} by key ${quote(signers[0].kid)}`;
}

/** Gives the trust after the receipts' key changes. */
async function checkReceipts(statement: Statement, pinned: Trust, verdict: Verdict): Promise<Trust> {
  const receipts = await Promise.all(statement.receipts.map((bytes) => attempt(() => readReceipt(bytes))));
  // A revocation in one receipt counts against all of them, in whatever order they stand.
  let trust = pinned;
  for (const receipt of receipts) {
    if (receipt instanceof Fault || !headOf(receipt, receipt.root)) continue;
    const next = await attempt(() => follow(trust, receipt));
    if (!(next instanceof Fault)) trust = next;
  }
  const verify = async (receipt: Receipt | Fault): Promise<Inclusion | Fault> =>
    receipt instanceof Fault ? receipt : attempt(() => verifyInclusion(trust, statement, receipt));
  const results = await Promise.all(receipts.map(verify));
  const faults = results.filter((result) => result instanceof Fault);
  const inclusion = results.find((result): result is Inclusion => !(result instanceof Fault));
  if (inclusion) {
    describe(inclusion, verdict);
    if (faults.length > 0) {
      verdict.record(
        "other_receipts",
        "not_checked",
        `${faults.length} more receipt(s) do not verify with this trust file; they may be other logs'`,
      );
    }
  } else {
    const ours = receipts.findIndex((receipt) => !(receipt instanceof Fault) && receipt.origin === trust.origin);
    verdict.record("receipt", "failed", faults[Math.max(ours, 0)]?.message ?? "the statement carries no receipt");
  }
  return trust;
}

function describe({ index, size, root, head }: Inclusion, verdict: Verdict): void {
  verdict.facts.index = index;
  if (head) {
    verdict.record(
      "receipt",
      "passed",
      `entry ${index} of ${size} in log ${quote(head.origin)}, signed at ${dateTime(head.time)}`,
    );
    verdict.facts.head = headToJson(head);
  } else {
    verdict.record("receipt", "passed", `it is in the tree whose root ${toHex(root)} the log signed`);
    verdict.record("tree_size", "not_checked", `this log does not sign its size; it says entry ${index} of ${size}`);
  }
}

async function checkSignature(
  statement: Statement,
  trust: Trust | undefined,
  issuerKeys: Jwk[],
  verdict: Verdict,
): Promise<void> {
  const own = trust?.log?.find(statement.envelope.kid);
  if (own && own.role !== "receipt") {
    await verdict.check(`${own.role}_signature`, async () => {
      ensure(await signedBy(statement, own.key), `the signature is not that of the log's ${own.role} key`);
      ensure(own.status !== "revoked", `signed by a ${own.role} key that is revoked`);
      ensure(own.role !== "operator" || isPolicy(statement), "the log's operator key signs only its policy");
      return `signed by the log's ${own.role} key`;
    });
    if (own.role === "gateway") {
      verdict.facts.wrapped = true;
      verdict.notProved.add("That the issuer sent this payload. That is the log operator's word.");
    }
    // Whoever gives the issuer's key asks for more than the operator's word.
    if (issuerKeys.length > 0 && !(await isSealed(statement))) {
      const detail = "the issuer's key was given, but the log signed this, not the issuer";
      verdict.record("issuer_signature", "failed", detail);
    } else if (own.role === "gateway") {
      verdict.record("issuer_signature", "not_checked", "there is none: the log wrapped a bare payload");
    }
  } else if (issuerKeys.length === 0) {
    verdict.record("issuer_signature", "not_checked", "the issuer's key was not given");
    verdict.notProved.add("That the issuer signed it. The log says that it checked.");
  } else if (await areForPayload(issuerKeys, statement)) {
    const detail = "none of the given keys signed the statement; they are checked against its payload";
    verdict.record("issuer_signature", "not_checked", detail);
  } else {
    await verdict.check("issuer_signature", () => checkPinnedSigner(statement, issuerKeys));
  }
}

/** A seal or a CertNode receipt is often made with another key than the statement around it. */
async function areForPayload(keys: Jwk[], statement: Statement): Promise<boolean> {
  for (const { kid, key } of keys) {
    if (kid === statement.envelope.kid || (await signedBy(statement, key))) return false;
  }
  return isSealed(statement);
}

async function isSealed(statement: Statement): Promise<boolean> {
  const payload = await attempt(() => readPayload(statement.payload));
  return !(payload instanceof Fault) && (payload.is === "seal" || payload.is === "certnode");
}

async function checkPayload(
  statement: Statement,
  issuerKeys: Jwk[],
  expected: Expected,
  verdict: Verdict,
): Promise<void> {
  const payload = await attempt(() => readPayload(statement.payload));
  if (payload instanceof Fault) {
    verdict.record("payload", "failed", payload.message);
  } else if (payload.is === "event") {
    const { event } = payload;
    await verdict.check("payload", () => {
      checkIssuer(event, statement.issuer ?? "");
      return `a valid ${quote(event.type)} event, id ${quote(event.id)}, at ${showTimestamp(event.timestamp)}`;
    });
    verdict.facts.event = eventToJson(event);
    verdict.notProved.add("That the attempt has exactly one outcome. An audit checks that.");
  } else if (payload.is === "other") {
    verdict.record("payload", "not_checked", "it is of no kind that has checks of its own");
  } else {
    const keys = issuerKeys.length > 0 ? issuerKeys : undefined;
    verdict.absorb("payload", await verifyRegistered(payload.is, statement.payload, keys, expected));
  }
}

/** For a hash envelope, or a payload of no kind that has checks of its own. */
export async function checkContent(verdict: Verdict, statement: Statement, content: Bytes | undefined): Promise<void> {
  if (content) {
    await verdict.check("content", async () => {
      ensure(await matchesContent(statement, content), "the statement is for other content");
      return isHashEnvelope(statement) ? "the payload is the hash of this content" : "the payload is this content";
    });
  } else if (isHashEnvelope(statement)) {
    verdict.record("content", "not_checked", "the payload is a hash, and the original content was not given");
  }
}
