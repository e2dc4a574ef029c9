// The two verifiers, each giving its verdict's JSON, or nothing if it could not run.

import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { sha256 } from "../../src/encoding/bytes.ts";
import { verifyEvidence } from "../../src/verify/evidence.ts";
import { readIssuerKeys, readTrustFile } from "../../src/verify/pins.ts";
import { newFolder, tallylog } from "./log.mjs";
import { text } from "./make.mjs";

export async function byBinary({ file, trust, keys, receipt, id, content }) {
  const folder = newFolder();
  const isSet = keys && text(keys).startsWith("{");
  const files = Object.entries({ evidence: file, trust, [isSet ? "jwks" : "pubkey"]: keys, receipt, content }).filter(
    ([, contents]) => contents,
  );
  for (const [name, contents] of files) writeFileSync(join(folder, name), contents);
  const flags = files.slice(1).flatMap(([name]) => [`--${name}`, name]);
  const { code, stdout, stderr } = await tallylog(folder, [
    "verify",
    "evidence",
    "--json",
    ...flags,
    ...(id ? ["--id", id] : []),
  ]);
  if (code === 2) return undefined;
  const verdict = JSON.parse(stdout);
  assert.equal(code, { valid: 0, invalid: 1, inconclusive: 3 }[verdict.outcome], stderr);
  return verdict;
}

export async function byPage({ file, trust, keys, receipt, id, content }) {
  try {
    const inputs = {
      trust: trust && (await readTrustFile(trust)),
      issuerKeys: keys && (await readIssuerKeys(keys)),
      receipt,
      id,
      contentHash: content && (await sha256(content)),
    };
    return JSON.parse(JSON.stringify(await verifyEvidence(file, inputs)));
  } catch (error) {
    // A TypeError or a RangeError would be a fault of the page's own.
    if (error.name !== "Error") throw error;
    return undefined;
  }
}

const FACTS = [
  "kind",
  "valid",
  "digest",
  "issuer",
  "subject",
  "index",
  "event",
  "attempt_event",
  "outcome_event",
  "origin",
  "pinned",
  "summary",
  "tier",
  "reasons",
  "verdict",
  "counts",
  "repeats",
  "wrapped",
  "pending",
];

/** What two verifiers must agree on. Their wording is their own. */
export function essence(verdict) {
  const findings = verdict.findings?.map(({ kind, issuer, event_id, entries }) => [kind, issuer, event_id, entries]);
  const head = verdict.head && [verdict.head.size, verdict.head.root, verdict.head.time];
  return {
    checks: verdict.checks.map(({ name, status }) => `${name} ${status}`),
    head,
    findings,
    ...Object.fromEntries(FACTS.map((name) => [name, verdict[name]])),
  };
}
