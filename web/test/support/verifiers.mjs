// The two verifiers, each giving its verdict's JSON, or nothing if it could not run.

import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { promptHashes } from "../../src/audit/question.ts";
import { readQuorum } from "../../src/log/witness.ts";
import { readDateTime } from "../../src/payload/timestamp.ts";
import { readHeldStatement, readKnownHead, verifyEvidence } from "../../src/verify/evidence.ts";
import { readIssuerKeys, readTrustFile } from "../../src/verify/pins.ts";
import { readCertificates } from "../../src/x509/certificate.ts";
import { newFolder, tallylog } from "./log.mjs";
import { bytes, text } from "./make.mjs";

/** A `question` is written as in docs/conformance.md. */
export async function byBinary({ file, keys, id, quorum, question = {}, ...beside }) {
  const folder = newFolder();
  const { prompt, prompt_secret: secret, ...asked } = question;
  const isSet = keys && text(keys).startsWith("{");
  const { trust, receipt, content, known, held, witness, "tsa-root": root, "vouched-by": voucher } = beside;
  const given = {
    trust,
    [isSet ? "jwks" : "pubkey"]: keys,
    receipt,
    content,
    known,
    held,
    "tsa-root": root,
    "vouched-by": voucher,
    prompt,
    "prompt-secret": secret,
  };
  const files = Object.entries({ evidence: file, ...given }).filter(([, contents]) => contents);
  for (const [name, contents] of files) writeFileSync(join(folder, name), contents);
  const flags = files.slice(1).flatMap(([name]) => [`--${name}`, name]);
  for (const [name, value] of Object.entries({ id, quorum: quorum?.toString(), ...asked }).filter(
    ([, value]) => value !== undefined,
  )) {
    flags.push(`--${name.replace("_", "-")}`);
    if (value !== true) flags.push(typeof value === "number" ? `${value}s` : value);
  }
  if (witness)
    flags.push(
      ...text(witness)
        .trim()
        .split("\n")
        .flatMap((key) => ["--witness", key]),
    );
  const { code, stdout, stderr } = await tallylog(folder, ["verify", "evidence", "--json", ...flags]);
  assert.doesNotMatch(stderr, /unexpected argument/);
  if (code === 2) return undefined;
  const verdict = JSON.parse(stdout);
  assert.equal(code, { valid: 0, invalid: 1, inconclusive: 3 }[verdict.outcome], stderr);
  return verdict;
}

async function questionOf({ from, to, max_lag, allow_unread, accept_erased, prompt, prompt_secret, ...same }) {
  return {
    ...same,
    from: from && readDateTime(from),
    to: to && readDateTime(to),
    maxLag: max_lag,
    allowUnread: allow_unread,
    acceptErased: accept_erased,
    prompts: prompt && (await promptHashes(bytes(prompt), prompt_secret)),
  };
}

export async function byPage({ file, trust, keys, receipt, id, content, known, held, question, ...outsiders }) {
  const { witness, quorum, "tsa-root": root, "vouched-by": voucher } = outsiders;
  try {
    const pinned = trust && (await readTrustFile(trust));
    const inputs = {
      trust: pinned,
      issuerKeys: keys && (await readIssuerKeys(keys)),
      receipt,
      id,
      content,
      known: known && [await readKnownHead(known, pinned?.origin)],
      held: held && [await readHeldStatement(held)],
      quorum: witness && (await readQuorum(text(witness), quorum)),
      vouchers: voucher && (await readIssuerKeys(voucher)),
      tsaRoots: root && readCertificates(root),
      question: question && (await questionOf(question)),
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
  "late",
  "unread",
  "undecided",
  "erased",
  "expired",
  "window_open",
  "clock_resets",
  "scope",
  "prompt_matches",
  "witnesses",
  "range",
  "time_stamps",
  "stamped_at",
  "gen_time",
];

/** What two verifiers must agree on. Their wording is their own. */
export function essence(verdict) {
  const findings = verdict.findings?.map(({ kind, issuer, event_id, entries }) => [kind, issuer, event_id, entries]);
  const lags = Object.entries(verdict.issuers ?? {}).map(([name, { registration_lag }]) => [name, registration_lag]);
  const head = verdict.head && [verdict.head.size, verdict.head.root, verdict.head.time];
  return {
    checks: verdict.checks.map(({ name, status }) => `${name} ${status}`),
    head,
    index: verdict.kind === "pack" ? undefined : verdict.index,
    findings,
    notices: verdict.notices?.map(({ issuer, entries }) => [issuer, entries]),
    unreadEntries: verdict.unread_entries?.map(({ issuer, entries }) => [issuer, entries]),
    scoped: verdict.scoped === true && [verdict.index, verdict.vouched_by],
    lags: Object.fromEntries(lags.filter(([, lag]) => lag)),
    ...Object.fromEntries(FACTS.map((name) => [name, verdict[name]])),
  };
}
