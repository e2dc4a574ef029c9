// An evidence pack: the audit is made again from its statements, and nothing in it is taken on trust.

import { examine } from "../audit/entry.ts";
import { openPack, type Pack, spell } from "../audit/manifest.ts";
import { type AuditResult, Pairing } from "../audit/pairing.ts";
import { type Bytes, equal, utf8 } from "../encoding/bytes.ts";
import { decodeSequence } from "../encoding/cbor.ts";
import { dateTime, strictly } from "../encoding/text.ts";
import { asBytes } from "../encoding/value.ts";
import { ensure, fail, within } from "../fault.ts";
import { Tree } from "../log/merkle.ts";
import type { Policy } from "../log/policy.ts";
import type { Head } from "../log/receipt.ts";
import { readStatement } from "../log/statement.ts";
import { readTrust, type Trust } from "../log/trust.ts";
import { MICROS } from "../payload/timestamp.ts";
import { Anchor, describePolicy } from "./anchor.ts";
import { checkCheckpoint, checkStamps } from "./outsiders.ts";
import { ONE_HISTORY } from "./statement.ts";
import { Verdict } from "./verdict.ts";

export type Progress = (done: number, total: number) => Promise<void>;

/** How many entries WebCrypto is given at once. */
const BATCH = 256;
const MAX_STATEMENT = 64 * 2 ** 20;
/** The log refuses events dated more than 300 s ahead of its clock. */
const LEAD_SECONDS = 301n;

interface Replay {
  result: AuditResult;
  /** The first entry whose line in the readable copy is wrong. */
  misread: number | undefined;
  /** How many entries rest on an X.509 path. */
  certified: number;
  /** How many hold a CertNode receipt. */
  receipts: number;
}

export async function verifyPack(zip: Bytes, trust: Trust, progress?: Progress): Promise<Verdict> {
  const verdict = new Verdict("pack");
  verdict.facts.verdict = "unverifiable";
  verdict.notProved.add("That the issuers logged every request. An attempt that was never logged leaves no trace.");
  verdict.notProved.add(ONE_HISTORY);
  const pack = await verdict.establish(
    "manifest",
    () => openPack(zip),
    ({ files }) => `its ${files.size - 1} files have the listed checksums`,
  );
  const anchor = pack && (await Anchor.establish(verdict, trust, file(pack, "head.cose")));
  const policy = anchor && (await verdict.establish("policy", () => readPolicy(pack, anchor), describePolicy));
  if (!policy) return verdict;
  const { scope, range } = pack;
  const whole = `entries ${range.start} to ${range.end - 1} lead to the head's root, so none is left out, changed or moved`;
  const replayed = await verdict.establish(
    "range",
    () => replay(pack, anchor, policy, progress),
    () => whole,
  );
  if (!replayed) return verdict;

  const { result, misread, certified, receipts } = replayed;
  const unchecked = `${certified} entries rest on X.509 paths, which this page does not check; use \`tallylog verify\``;
  await verdict.check("readable_copy", () =>
    misread === undefined
      ? "events.jsonl is what the statements give"
      : fail(`events.jsonl differs from the statements at entry ${misread}`),
  );
  const { verdict: word, ...figures } = result;
  const agrees = equal(file(pack, "result.json"), utf8(spell({ verdict: word, scope, range, ...figures })));
  if (certified > 0) verdict.withhold("result", unchecked);
  else
    await verdict.check("result", () =>
      agrees
        ? "result.json is what the audit gives"
        : fail("result.json is not what the audit of these statements gives"),
    );
  await checkCheckpoint(verdict, pack.files.get("checkpoint.txt"), anchor);
  await checkStamps(verdict, pack.files.get("stamps.jsonl"), anchor);
  if (receipts > 0)
    verdict.notProved.add("That the time stamps and Bitcoin anchors inside the logged CertNode receipts are sound.");
  if (verdict.outcome === "invalid") return verdict;

  if (certified > 0) verdict.withhold("completeness", unchecked);
  else conclude(verdict, result, pack, anchor.head);
  return verdict;
}

async function readPolicy(pack: Pack, anchor: Anchor): Promise<Policy> {
  const policy = await anchor.policy(items(pack, "policy.cbor"));
  const listed = await within("keys.json", () => readTrust(strictly(file(pack, "keys.json"))));
  const { log, sequence } = policy.keys;
  ensure(
    listed.log?.equals(log) && listed.origin === anchor.head.origin && listed.sequence === sequence,
    "keys.json does not list the keys that the policy sets",
  );
  return policy;
}

async function replay(pack: Pack, anchor: Anchor, policy: Policy, progress?: Progress): Promise<Replay> {
  const { scope, range, window } = pack;
  ensure(
    range.end === anchor.head.size,
    `the range ends at ${range.end}, but the head has ${anchor.head.size} entries`,
  );
  const dating = [anchor.head];
  for (const bytes of items(pack, "heads.cbor")) dating.push(await within("heads.cbor", () => anchor.earlier(bytes)));
  for (const lender of items(pack, "chains.cbor")) await within("chains.cbor", () => readStatement(lender));
  const isEarly = ({ time }: Head): boolean =>
    window.from !== undefined && (BigInt(time) + LEAD_SECONDS) * MICROS <= window.from;
  ensure(
    range.start === 0 || dating.some(isEarly),
    `no head shows that the entries before ${range.start} are older than the window`,
  );

  const tree = new Tree(range.start, pack.frontier);
  const unmatched = dating.toSorted((a, b) => b.size - a.size);
  const matchHeads = async (size: number): Promise<void> => {
    for (let head = unmatched.at(-1); head && head.size <= size; head = unmatched.at(-1)) {
      ensure(
        head.size === size && equal(head.root, await tree.root()),
        `the statements do not lead to the root that the log signed for ${head.size} entries`,
      );
      unmatched.pop();
    }
  };
  const pairing = new Pairing();
  const copy = file(pack, "events.jsonl");
  let [next, copied, certified, receipts] = [range.start, 0, 0, 0];
  let misread: number | undefined;
  await matchHeads(next);
  for (const batch of batches(items(pack, "statements.cbor"))) {
    ensure(next + batch.length <= range.end, "statements.cbor goes on past the range");
    ensure(
      batch.every(({ length }) => length <= MAX_STATEMENT),
      "a statement is larger than 64 MiB",
    );
    for (const entry of await Promise.all(batch.map((bytes, at) => examine(next + at, bytes, policy, scope.issuer)))) {
      await tree.add(entry.leaf);
      await matchHeads(++next);
      const line = utf8(entry.line);
      if (!equal(line, copy.subarray(copied, (copied += line.length)))) misread ??= entry.index;
      receipts += Number(entry.holds === "certnode");
      if (entry.standing === "invalid") pairing.addInvalid(entry.index, entry.issuer);
      else if (entry.standing === "certificate") certified++;
      else if (entry.standing !== "passed_over") pairing.add(entry.index, entry.event, entry.standing === "gateway");
    }
    await progress?.(next - range.start, range.end - range.start);
  }
  ensure(next === range.end, `statements.cbor ends before entry ${next}`);
  if (copied !== copy.length) misread ??= next;

  const overdueBelow = dating.reduce(
    (size, head) => (head.time + scope.grace <= anchor.head.time ? Math.max(size, head.size) : size),
    0,
  );
  return {
    result: pairing.result({ ...window, overdueBelow, isWhole: range.start === 0 }),
    misread,
    certified,
    receipts,
  };
}

function conclude(verdict: Verdict, result: AuditResult, { scope, range }: Pack, head: Head): void {
  Object.assign(verdict.facts, result, { scope, range });
  const asOf = `as of ${dateTime(head.time)}`;
  if (result.verdict === "complete")
    verdict.record(
      "completeness",
      "passed",
      `each of ${result.counts.ATTEMPT} attempt(s) in the scope has exactly one outcome, ${asOf}`,
    );
  else if (result.verdict === "violated")
    verdict.record("completeness", "failed", `the audit has ${result.findings.length} finding(s), ${asOf}`);
  else
    verdict.withhold(
      "completeness",
      result.verdict === "empty"
        ? "no event is in the scope"
        : `${result.pending} event(s) still wait for their other half, ${asOf}`,
      "undetermined",
    );
  verdict.notProved.add(
    "Anything about events outside the scope, or logged after the head. The pack's maker chose both.",
  );
  if (range.start > 0)
    verdict.notProved.add(
      `That no entry before ${range.start} reuses the id of an event in the pack, or closes one of its attempts.`,
    );
  if (result.wrapped > 0)
    verdict.notProved.add("That the issuers sent the wrapped entries. That is the log operator's word.");
}

/** One of those that every pack has. */
function file(pack: Pack, name: string): Bytes {
  return pack.files.get(name) as Bytes;
}

function* items(pack: Pack, name: string): Generator<Bytes> {
  for (const item of decodeSequence(file(pack, name), name)) yield asBytes(item, `each item of ${name}`);
}

function* batches(all: Iterable<Bytes>): Generator<Bytes[]> {
  let batch: Bytes[] = [];
  for (const item of all) {
    if (batch.push(item) < BATCH) continue;
    yield batch;
    batch = [];
  }
  if (batch.length > 0) yield batch;
}
