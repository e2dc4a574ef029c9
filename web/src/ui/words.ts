// Plain words for the names in JSON.

import type { Finding } from "../audit/summary.ts";

export const FINDINGS: Record<Finding["kind"], [title: string, meaning: string]> = {
  missing_outcome: ["Missing outcome", "A request was recorded, but not what became of it."],
  orphan_outcome: ["Orphan outcome", "An outcome was recorded for a request that never was."],
  multiple_outcomes: ["Multiple outcomes", "One request was given more than one outcome."],
  outcome_before_attempt: ["Outcome before attempt", "An outcome is dated before its request."],
  conflicting_event: ["Conflicting event", "One event was recorded in versions that differ."],
  invalid_entry: ["Invalid entry", "The log holds an entry that its own rules do not allow."],
  late_registration: ["Late registration", "An event reached the log too long after its own date."],
  unread_entry: ["Unread entry", "An entry could be an outcome, but is not written as one."],
  early_expiry: ["Early expiry", "The log dropped entries that it had promised to keep."],
  false_notice: ["False notice", "The log's account of what it dropped is not true."],
  notice: ["Notice", "The operator announced what the log forgets, or when it may."],
};

const TITLES = new Map(
  Object.entries({
    statement: "Transparent statement",
    record: "Refusal record",
    pack: "Evidence pack",
    gold_seal: "Gold Seal",
    certnode_receipt: "CertNode receipt",
    head: "Signed head",
    receipt: "Log's receipt",
    issuer_signature: "Issuer's signature",
    chain: "Hash chain",
    dag: "Causal order",
    seal: "Seal's signature",
    rfc3161: "RFC 3161 time stamp",
    rfc3161_token: "Time stamp",
    rfc3161_imprint: "What was stamped",
    rfc3161_receipt: "Stamp's tie to the receipt",
    bitcoin: "Bitcoin anchor",
    range: "Range of entries",
    question: "Your question",
    known_heads: "The head that you hold",
    index: "The issuer's tree",
    log: "In the log",
    order: "Order in time",
  }),
);

/** The title of a kind of evidence, a layer or a fact. */
export function titleOf(name: string): string {
  const title = (part: string): string =>
    TITLES.get(part) ?? part.charAt(0).toUpperCase() + part.slice(1).replaceAll("_", " ");
  return name.split(".").map(title).join(": ");
}
