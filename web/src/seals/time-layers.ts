// Steps 5 to 7 of cn.receipt.v1: RFC 3161 tokens, the Bitcoin anchor and the internal seal.

import { type Bytes, utf8 } from "../encoding/bytes.ts";
import { asText, Members, type Value } from "../encoding/value.ts";
import { attempt, Fault } from "../fault.ts";
import { judgeToken, type Standing } from "../stamps/roots.ts";
import { isFor, readEncodedToken } from "../stamps/token.ts";
import type { Status, Verdict } from "../verify/verdict.ts";
import type { Certificate } from "../x509/certificate.ts";
import { jcs, member, textOf } from "./document.ts";

const TOKENS = ["rfc3161_timestamp", "rfc3161_timestamp_secondary"];
const STAMPED_OBJECT = "certnode_timestamp";
const RANKS = ["passed", "failed", "undetermined"];

/** What a token should be over, and whether that ties it to this receipt. */
interface Preimage {
  name: string;
  bytes: Bytes;
  binding: [Status, detail: string];
  /** Whether it may be older than the receipt that names it. */
  isEvidence: boolean;
}

interface Stamp extends Standing {
  over?: Preimage | undefined;
}

/** Gives the specification's reason for each token that is not trusted. */
export async function checkTimeLayers(verdict: Verdict, receipt: Members, roots: Certificate[]): Promise<string[]> {
  const has = (name: string): boolean => (member(receipt, name) ?? "") !== "";
  const isSigned = verdict.checks.some(({ name, status }) => name === "signed_payload" && status === "passed");
  const candidates = preimages(receipt, isSigned);
  const stamps = await Promise.all(TOKENS.filter(has).map((name) => judge(receipt.get(name), candidates, roots)));
  // Step 5d: one token that validates is enough.
  const [best] = stamps.toSorted((a, b) => RANKS.indexOf(a.status) - RANKS.indexOf(b.status));
  const details = stamps.map(({ detail }) => detail).join("; second token: ");
  verdict.record("rfc3161", best?.status ?? "not_checked", details || "the receipt has no token");
  // The stamped object is unsigned and can be moved with its token, so the two links are reported apart.
  if (best?.over) {
    verdict.record("rfc3161_imprint", "passed", `the token is over ${best.over.name}`);
    verdict.record("rfc3161_receipt", ...best.over.binding);
  } else if (best && best.status !== "failed")
    verdict.record("rfc3161_imprint", "not_checked", "content_binding_unverifiable: nothing shows what was stamped");
  const isBound = best?.status === "passed" && best.over?.binding[0] === "passed";
  if (!isBound || best.over?.isEvidence) verdict.notProved.add("When the receipt was made, by an RFC 3161 authority.");
  verdict.facts.stamped = isBound;

  const anchored = "it has an anchor, but this page does not check it; use `tallylog verify`";
  verdict.record(
    "bitcoin",
    "not_checked",
    has("bitcoin_anchor") ? anchored : "the receipt has no OpenTimestamps proof",
  );
  if (has(STAMPED_OBJECT))
    verdict.record("internal_seal", "not_checked", "internal seal (issuer-attested, not independent)");
  return stamps.flatMap(({ status, detail }) => (status === "passed" ? [] : detail.split(":", 1)));
}

async function judge(written: Value | undefined, candidates: Preimage[], roots: Certificate[]): Promise<Stamp> {
  const token = await attempt(() => readEncodedToken(asText(written, "the token")));
  if (token instanceof Fault) return { status: "failed", detail: `token_invalid: ${token.message}` };
  const fits = await Promise.all(candidates.map(({ bytes }) => isFor(token, bytes)));
  const [over, { status, detail }] = [candidates[fits.indexOf(true)], await judgeToken(token, roots)];
  if (status === "failed") return { status, detail: `token_invalid: ${detail}` };
  if (!over && fits.includes(false))
    return { status: "failed", detail: `imprint_mismatch: the token is not over ${candidates[0]?.name}` };
  return { status, detail: status === "passed" ? detail : `chain_untrusted: ${detail}`, over };
}

/** Step 5b: the stamped object, and for a vault seal its evidence hash. */
function preimages(receipt: Members, isDataSigned: boolean): Preimage[] {
  const isHash = (value: Value | undefined): boolean => typeof value === "string" && value === textOf(receipt, "hash");
  const unbound = (name: string): Preimage["binding"] => [
    "not_checked",
    `timestamp_unbound: ${name} is unsigned and does not name this receipt's hash`,
  ];
  const found: Preimage[] = [];
  const object = member(receipt, STAMPED_OBJECT);
  if (object !== undefined) {
    const { pairs } = object instanceof Members ? object : new Members([]);
    let binding = unbound(STAMPED_OBJECT);
    if (pairs.some(([name, value]) => name === "receipt_hash" && !isHash(value)))
      binding = ["failed", "timestamp_for_other_receipt: the token and its object are another receipt's"];
    else if (pairs.some(([, value]) => isHash(value)))
      binding = ["passed", `${STAMPED_OBJECT} holds this receipt's hash`];
    found.push({ name: STAMPED_OBJECT, bytes: utf8(jcs(object)), binding, isEvidence: false });
  }
  const [name, data] = ["evidence_hash", receipt.get("data")];
  const isInData = data instanceof Members && data.has(name);
  const evidence = textOf(isInData ? data : receipt, name);
  if (evidence !== undefined) {
    let binding = unbound(name);
    if (isHash(evidence)) binding = ["passed", `${name} is this receipt's hash`];
    else if (isInData && isDataSigned) binding = ["passed", `${name} is signed; the token dates that evidence`];
    found.push({ name, bytes: utf8(evidence), binding, isEvidence: !isHash(evidence) });
  }
  return found;
}
