// An evidence pack: the audit is made again from its statements, and nothing in it is taken on trust.

import { checkStart } from "../audit/dates.ts";
import { listNotices } from "../audit/forgotten.ts";
import { fileOf, itemsOf, openPack, type Pack, PRESENTATION, spell, TABLES } from "../audit/manifest.ts";
import { audit } from "../audit/pairing.ts";
import { describeSearch } from "../audit/prompt-search.ts";
import { type Question, scopeOf, selects } from "../audit/question.ts";
import { resultFile } from "../audit/result.ts";
import { micros, type Scope, scopeToJson } from "../audit/scope.ts";
import { Sightings } from "../audit/sightings.ts";
import { tablesOf } from "../audit/tables.ts";
import { type Bytes, equal, utf8 } from "../encoding/bytes.ts";
import { parseJson } from "../encoding/json.ts";
import { quote, strictly } from "../encoding/text.ts";
import { attempt, ensure, fail, Fault, within } from "../fault.ts";
import { IssuerPolicy, issuerProofToJson, readIssuerProof } from "../log/issuer-proof.ts";
import type { Jwk } from "../log/key.ts";
import type { Policy } from "../log/policy.ts";
import { checkNotFuture, differInIssuers, type Head, type Receipt } from "../log/receipt.ts";
import type { Statement } from "../log/statement.ts";
import { readTrust, type Trust, verifyHead } from "../log/trust.ts";
import type { Quorum } from "../log/witness.ts";
import type { Certificate } from "../x509/certificate.ts";
import { Anchor, describePolicy } from "./anchor.ts";
import { conclude, type PackReport } from "./conclusion.ts";
import { checkStamps, checkWitnesses } from "./outsiders.ts";
import { replayRange } from "./range.ts";
import type { Progress, Replay } from "./reading.ts";
import { replayRun } from "./run.ts";
import { ONE_HISTORY } from "./statement.ts";
import { Verdict } from "./verdict.ts";
import { checkVouches } from "./vouches.ts";

export interface PackInputs {
  question?: Question | undefined;
  /** Heads that the log gave out before. The pack's head must extend each. */
  known?: Receipt[] | undefined;
  /** Copies of statements, which stand in for the entries that the log has forgotten. */
  held?: Statement[] | undefined;
  /** The witnesses that must have cosigned its head. */
  quorum?: Quorum | undefined;
  /** Time-stamp authorities that count beside the pinned ones. With any, a stamp is demanded. */
  tsaRoots?: Certificate[] | undefined;
  /** The monitors that must have vouched for a scoped pack's head. */
  vouchers?: Jwk[] | undefined;
  progress?: Progress;
}

/** A pack of the first release starts five minutes before its window, and has no head there. */
const BELIEVED_SECONDS = 600;

export async function verifyPack(zip: Bytes, trust: Trust, inputs: PackInputs): Promise<Verdict> {
  const { question = {}, held = [], quorum, tsaRoots = [], vouchers, progress } = inputs;
  const verdict = new Verdict("pack");
  verdict.facts.verdict = "unverifiable";
  verdict.notProved.add("That the issuers logged every request. An attempt that was never logged leaves no trace.");
  verdict.notProved.add(ONE_HISTORY);
  const pack = await verdict.establish(
    "manifest",
    () => openPack(zip),
    ({ files }) => `its ${files.size - 1} files have the listed checksums`,
  );
  if (!pack) return verdict;
  if (vouchers && !pack.isScoped)
    throw new Error("a monitor's key goes with a scoped pack, and this is none; remove it");
  const [asked, { range }] = [scopeOf(question, pack.scope), pack];
  const anchor = await Anchor.establish(verdict, trust, fileOf(pack, "head.cose"), checkNotFuture);
  if (!anchor) return verdict;
  const known = await Promise.all((inputs.known ?? []).map((head) => verifyKnown(anchor.trust, head)));
  const policy = await verdict.establish<Policy | IssuerPolicy>(
    "policy",
    () => (pack.isScoped ? readIssuerPolicy(pack, anchor) : readPolicy(pack, anchor)),
    describePolicy,
  );
  if (!policy) return verdict;
  const task = { pack, asked, held, progress };
  const replayed = await verdict.establish(
    "range",
    () =>
      policy instanceof IssuerPolicy ? replayRun(task, anchor.head, policy) : replayRange(task, anchor, policy, known),
    () =>
      pack.isScoped
        ? `its ${range.end - range.start} entries are in the log, and none is missing from the issuer's tree`
        : `entries ${range.start} to ${range.end - 1} lead to the head's root, so none is left out, changed or moved`,
  );
  if (!replayed) return verdict;

  const { stored, timing, misread, doubt, obstacle } = replayed;
  await verdict.check("readable_copy", () =>
    misread === undefined
      ? "events.jsonl is what the statements give"
      : fail(`events.jsonl differs from the statements ${misread}`),
  );
  await verdict.check("result", () =>
    equal(fileOf(pack, "result.json"), utf8(resultFile(pack, stored, timing, anchor.head)))
      ? "result.json is what the audit gives"
      : fail("result.json is not what the audit of these statements gives"),
  );
  if (verdict.outcome !== "invalid") await checkPresentation(verdict, pack);
  const witnesses = await checkWitnesses(verdict, pack.files.get("checkpoint.txt"), anchor, quorum);
  if (witnesses.length > 0) verdict.notProved.delete(ONE_HISTORY);
  await checkStamps(verdict, pack.files.get("stamps.jsonl"), anchor, { roots: tsaRoots, start: replayed.first });
  const isVouched = !pack.isScoped || (await checkVouches(verdict, pack, anchor.head, vouchers ?? []));
  const isKnown = checkKnown(verdict, known, replayed, anchor.head);
  if (replayed.holdsCertNodeReceipts)
    verdict.notProved.add("That the Bitcoin anchors inside the logged CertNode receipts are sound.");
  if (verdict.outcome === "invalid") return verdict;
  if (doubt !== undefined) {
    verdict.withhold("completeness", doubt);
    return verdict;
  }

  const isAnswered = checkQuestion(verdict, question, await attempt(() => checkAnswerable(pack, replayed, asked)));
  const believesDates = !replayed.isDated && !selects(question);
  if (believesDates) {
    const detail =
      "the pack does not show when its entries were registered, so events dated in the ten minutes before its window are not judged";
    verdict.record("registration_times", "not_checked", detail);
  }
  const usable = obstacle === undefined ? replayed : { ...replayed, seen: new Sightings(policy.notices) };
  const found = answer(usable, anchor.head, asked, { believesDates, isDecided: isKnown && isAnswered, isVouched });
  const notices = policy.notices.all.length > 0 && { notices: listNotices(policy.notices) };
  const report = { ...found, ...notices, scoped: pack.isScoped, witnesses, clock_resets: policy.clockResets };
  conclude(verdict, report, anchor.head, policy.notices.expiries.at(-1));
  return verdict;
}

async function readPolicy(pack: Pack, anchor: Anchor): Promise<Policy> {
  const policy = await anchor.policy(itemsOf(pack, "policy.cbor"));
  const listed = await within("keys.json", () => readTrust(strictly(fileOf(pack, "keys.json"))));
  const { logKeys: log, keysSequence: sequence } = policy;
  ensure(
    listed.log?.equals(log) && listed.origin === anchor.head.origin && listed.sequence === sequence,
    "keys.json does not list the keys that the policy sets",
  );
  return policy;
}

async function readIssuerPolicy(pack: Pack, { trust, head }: Anchor): Promise<IssuerPolicy> {
  const written = strictly(fileOf(pack, "issuer.json"));
  const proof = readIssuerProof(parseJson(written, "issuer.json"));
  ensure(written === spell(issuerProofToJson(proof)), "issuer.json is not in its one spelling");
  ensure(proof.issuer === pack.scope.issuer, "issuer.json is of another issuer than the scope");
  ensure(fileOf(pack, "policy.cbor").length === 0, "a scoped pack has no policy statements");
  const policy = await IssuerPolicy.proven(trust, head, proof);
  await within("keys.json", async () => {
    const listed = await readTrust(strictly(fileOf(pack, "keys.json")));
    const problem = "it does not list the log's keys under this head";
    ensure(listed.log && trust.log && listed.origin === head.origin, problem);
    ensure(proof.keysSequence <= listed.sequence && listed.sequence <= trust.sequence, problem);
    if (listed.sequence === trust.sequence) ensure(listed.log.equals(trust.log), problem);
    else listed.log.checkSuccessor(trust.log);
  });
  return policy;
}

/** What version 2 adds for people to read. The readable copy and the result must have passed. */
async function checkPresentation(verdict: Verdict, pack: Pack): Promise<void> {
  if (pack.files.has("events.csv")) {
    await verdict.check("tables", () => {
      const tables = tablesOf(fileOf(pack, "events.jsonl"), fileOf(pack, "result.json"));
      for (const name of TABLES)
        ensure(equal(fileOf(pack, name), tables[name]), `${name} is not what the statements give`);
      return "events.csv and findings.csv are what the statements give. This verdict may have more findings than findings.csv, which goes by the maker's scope and by dates alone";
    });
  }
  const pages = PRESENTATION.filter((name) => pack.files.has(name));
  if (pages.length > 0) verdict.record("presentation", "not_checked", `${pages.join(", ")}: the maker's own words`);
}

/** One that does not verify is no fault of the pack. */
async function verifyKnown(trust: Trust, signed: Receipt): Promise<Head> {
  const head = await attempt(() => verifyHead(trust, signed));
  if (head instanceof Fault) throw new Error(`the head that you hold is not this log's: ${head.message}`);
  return head;
}

/** Gives whether the range shows that each of these heads is of its history. */
function checkKnown(verdict: Verdict, known: Head[], { roots }: Replay, head: Head): boolean {
  const other = known.find(
    (one) =>
      !equal(one.root, roots.get(one.size) ?? one.root) || (one.size === head.size && differInIssuers(one, head)),
  );
  const beyond = known.find(({ size }) => !roots.has(size));
  if (other) verdict.record("known_heads", "failed", `your head of ${other.size} entries is of another history`);
  else if (beyond) {
    const side = beyond.size > head.size ? "newer than the pack" : "older than what it shows";
    const detail = `your head of ${beyond.size} entries is ${side}; ask for another pack`;
    verdict.record("known_heads", "undetermined", detail);
  } else if (known.length > 0) verdict.record("known_heads", "passed", "the pack's head extends the one that you hold");
  return !other && !beyond;
}

function checkAnswerable({ isScoped, scope }: Pack, { obstacle, timing }: Replay, asked: Scope): void {
  if (obstacle !== undefined) fail(obstacle);
  ensure(
    !isScoped || asked.issuer === scope.issuer,
    `it holds only the entries of ${quote(scope.issuer ?? "")}; name that issuer`,
  );
  checkStart(timing, asked);
}

/** Says whose question the verdict is about, and gives whether the pack can answer it. */
function checkQuestion(verdict: Verdict, question: Question, obstacle: Fault | void): boolean {
  if (obstacle) verdict.record("question", "undetermined", `the pack cannot answer it: ${obstacle.message}`);
  else if (selects(question)) verdict.record("question", "passed", "the window and the issuer are yours");
  else verdict.record("question", "not_checked", "the pack's maker chose the window and the issuer; ask your own");
  return !obstacle;
}

function answer(
  { seen, timing, first }: Replay,
  head: Head,
  scope: Scope,
  { believesDates, isDecided, isVouched }: Record<"believesDates" | "isDecided" | "isVouched", boolean>,
): Omit<PackReport, "clock_resets" | "scoped" | "witnesses"> {
  const summary = audit(seen, scope, {
    bound: timing.bound,
    overdueBelow: timing.sizeAt(head.time - scope.grace),
    registered: (index) => timing.registered(index),
    believedSeconds: believesDates ? BELIEVED_SECONDS : 0,
  });
  const isOpen = scope.to !== undefined && scope.to.earliest > micros(head.time);
  if (!isDecided && summary.findings.length === 0) {
    summary.undecided++;
    if (summary.verdict !== "partial") summary.verdict = "pending";
  }
  if ((isOpen || !isVouched) && summary.verdict === "complete") summary.verdict = "pending";
  const search = summary.prompt_matches && { prompt_search: describeSearch(seen, scope, summary.prompt_matches) };
  return {
    ...summary,
    ...search,
    scope: scopeToJson(scope),
    range: { start: first, end: head.size },
    window_open: isOpen,
    lacks_vouch: !isVouched,
  };
}
