// Telling what a file is, and handing it to its verifier.

import { type Bytes, fromBase64, fromHex, sha256, startsWith } from "../encoding/bytes.ts";
import { parseJson } from "../encoding/json.ts";
import { dateTime, decodeText, quote } from "../encoding/text.ts";
import { asMap, Members } from "../encoding/value.ts";
import { attempt, fail, Fault, unlessFault } from "../fault.ts";
import type { Jwk } from "../log/key.ts";
import { headOf, readReceipt, type Receipt } from "../log/receipt.ts";
import { isHashEnvelope, readStatement, type Statement } from "../log/statement.ts";
import { type Trust, verifyHead } from "../log/trust.ts";
import { kindsOf, readPayload } from "../payload/payload.ts";
import { verifyCertNode } from "../seals/certnode.ts";
import { textOf } from "../seals/document.ts";
import { verifyGoldSeal } from "../seals/gold-seal.ts";
import { isToken } from "../stamps/token.ts";
import { checkFork } from "./fork.ts";
import { type PackInputs, verifyPack } from "./pack.ts";
import { checkRecord } from "./record.ts";
import type { Expected } from "./registered.ts";
import { checkStampedHead, checkToken, STAMPED_HEAD } from "./stamps.ts";
import { checkContent, headToJson, NO_TRUST, ONE_HISTORY, verifyStatement } from "./statement.ts";
import { judge, Verdict } from "./verdict.ts";

/** Whatever the user gives beside the evidence. */
export interface Inputs extends PackInputs {
  trust?: Trust | undefined;
  issuerKeys?: Jwk[] | undefined;
  /** A statement's receipt, kept in a file of its own. */
  receipt?: Bytes | undefined;
  /** The id of the CertNode receipt that the user meant. */
  id?: string | undefined;
  /** The original that a statement, a hash envelope or a CertNode receipt is for. */
  content?: Bytes | undefined;
}

interface Cose {
  message: Bytes;
  /** The receipt that stood beside it. */
  receipt?: Bytes;
}

const MAX_BYTES = 64 * 2 ** 20;
const EXTRAS = {
  issuerKeys: "an issuer's keys",
  receipt: "a separate receipt",
  id: "an expected id",
  content: "original content",
  question: "a question, which only a pack can answer",
  known: "a head that you hold",
  held: "a copy of a forgotten statement",
  quorum: "witnesses' keys",
  vouchers: "a monitor's key",
  tsaRoots: "a time-stamp root",
};
const ANSWER_MEMBERS = ["entry_id", "index", "statement", "receipt", "status"];
const SIGN1_STARTS = [[0xd2], [0x84], [0x98, 4], [0xd8, 18], [0xd9, 0, 18], [0x9f]];

/** Throws if the file is of no kind that it knows, or what is given beside it does not fit that kind. */
export async function verifyEvidence(file: Bytes, inputs: Inputs): Promise<Verdict> {
  const { issuerKeys, content, tsaRoots: roots = [] } = inputs;
  const trust = (): Trust => inputs.trust ?? cannot("this can be checked only with the log's trust file");
  if (startsWith(file, [0x50, 0x4b])) {
    takesOnly(inputs, "an evidence pack", "question", "known", "held", "quorum", "tsaRoots", "vouchers");
    return verifyPack(file, trust(), inputs);
  }
  if (file.length > MAX_BYTES) cannot("only an evidence pack may be larger than 64 MiB");
  const cose = await findCose(file);
  if (cose) return verifyCose(cose, inputs);
  if (isToken(file)) {
    takesOnly(inputs, "a time stamp", "content", "tsaRoots");
    return unlogged(await judge("rfc3161_token", (verdict) => checkToken(verdict, file, roots, content)), inputs);
  }

  const document = await attempt(() => parseJson(decodeText(file), "the file"));
  switch (document instanceof Members && kindOf(document)) {
    case "record":
      takesOnly(inputs, "a refusal record", "issuerKeys");
      return judge("record", (verdict) => checkRecord(verdict, document as Members, trust(), issuerKeys));
    case "fork":
      takesOnly(inputs, "a fork proof");
      return judge("fork_proof", (verdict) => checkFork(verdict, document as Members, trust()));
    case "stamp":
      takesOnly(inputs, "a stamped head", "tsaRoots");
      return judge("stamped_head", async (verdict) => {
        await checkStampedHead(verdict, document as Members, { trust: trust(), roots });
      });
    case "seal":
      takesOnly(inputs, "a Gold Seal", "issuerKeys");
      return unlogged(await verifyGoldSeal(file, issuerKeys), inputs);
    case "certnode":
      takesOnly(inputs, "a CertNode receipt", "issuerKeys", "id", "content", "tsaRoots");
      return unlogged(
        demandStamp(await verifyCertNode(file, { keys: issuerKeys, ...(await expectedOf(inputs)) }), inputs),
        inputs,
      );
    default: {
      const cause = file.length === 0 ? " (it is empty)" : document instanceof Fault ? ` (${document.message})` : "";
      return cannot(
        `this is not a statement, head, refusal record, evidence pack, fork proof, time stamp, Gold Seal or CertNode receipt${cause}`,
      );
    }
  }
}

function kindOf(document: Members): "record" | "fork" | "stamp" | "seal" | "certnode" | undefined {
  const [format, claimed] = [document.get("format"), kindsOf(document)];
  const has = (...names: string[]): boolean => names.some((name) => document.has(name));
  if (format === "tallylog-record") return "record";
  if (format === "tallylog-fork-proof") return "fork";
  // Whatever has a seal is held to a seal's rules, under any name.
  const isLegacy = document.get("schema") === "korgex-receipt@v1" && !has("seal");
  const isSeal = !isLegacy && (claimed.includes("seal") || (has("events") && has("seal", "tip")));
  const isReceipt = has("data") && has("hash", "signature");
  const isOfTree = has("audit_path", "first_size", "sth_signature");
  const isLedger = isLegacy || (!isSeal && has("entry_hash", "prev_hash"));
  const isStamp = format === STAMPED_HEAD;
  if ([isSeal, isLedger, isReceipt || isOfTree, isStamp].filter(Boolean).length > 1)
    cannot("it has the members of more than one kind of evidence");
  if (isSeal) return "seal";
  if (isStamp) {
    const version = document.get("version");
    if (typeof version === "bigint" && version > 1n)
      cannot(`the stamped head has version ${version}; a later release may read it`);
    return "stamp";
  }
  if (isLedger || isOfTree) {
    cannot(
      "this page does not check korg ledgers and legacy receipts, or CertNode heads and proofs; use `tallylog verify`",
    );
  }
  if (claimed.includes("certnode") || isReceipt) return "certnode";
  if (claimed.includes("event"))
    cannot("this is a bare event, with no signature or receipt; verify its transparent statement");
  if (has("keys")) cannot("this file holds keys; give it as the log's trust file or as the issuer's keys");
  return undefined;
}

/** An input that was silently passed over would look as if it had been checked. */
function takesOnly(inputs: Inputs, kind: string, ...heeded: (keyof typeof EXTRAS)[]): void {
  for (const [input, name] of Object.entries(EXTRAS) as [keyof typeof EXTRAS, string][]) {
    if (inputs[input] !== undefined && !heeded.includes(input))
      cannot(`this is ${kind}, which is not checked against ${name}; remove that`);
  }
}

async function expectedOf({ id, content, tsaRoots }: Inputs): Promise<Expected> {
  return { id, tsaRoots, contentHash: content && (await sha256(content)) };
}

/** Whoever gives a root asks for a stamp on this very CertNode receipt. */
function demandStamp(verdict: Verdict, { tsaRoots }: Inputs): Verdict {
  const detail = "a root was given, but no trusted authority stamped this receipt";
  if (tsaRoots && verdict.facts.stamped !== true) verdict.withhold("time_stamp", detail, "undetermined");
  return verdict;
}

/** Whoever gives the log's keys asks whether the file is in that log. */
function unlogged(verdict: Verdict, { trust }: Inputs): Verdict {
  verdict.notProved.add("That it is in a log. A transparent statement shows that.");
  const detail =
    "the log's trust file was given, but this has no receipt; verify its transparent statement, or remove the trust file";
  if (trust) verdict.withhold("log", detail, "undetermined");
  return verdict;
}

async function verifyCose({ message, receipt }: Cose, inputs: Inputs): Promise<Verdict> {
  const head = await attempt(() => readReceipt(message));
  if (!inputs.receipt && !(head instanceof Fault)) {
    takesOnly(inputs, "a head or a lone receipt");
    return verifyLoneHead(head, inputs.trust);
  }
  takesOnly(inputs, "a statement", "issuerKeys", "receipt", "content", "id", "tsaRoots");
  const statement = await attempt(() => readStatement(message));
  if (statement instanceof Fault) return judge("statement", () => Promise.reject(statement));
  const holds = isHashEnvelope(statement) ? "other" : unlessFault(() => readPayload(statement.payload))?.is;
  if (holds === "other") takesOnly(inputs, "a statement", "issuerKeys", "receipt", "content");
  else if (holds !== "certnode") takesOnly(inputs, "a statement of an event or a seal", "issuerKeys", "receipt");
  if (inputs.receipt) {
    // Only the receipt that was given counts, so that a bad one cannot hide behind another.
    const given = await findCose(inputs.receipt);
    statement.receipts = [given?.receipt ?? given?.message ?? inputs.receipt];
  } else if (receipt) statement.receipts.push(receipt);
  const { trust, issuerKeys = [], content } = inputs;
  const expected = holds === "certnode" ? await expectedOf(inputs) : {};
  const verdict = await verifyStatement(statement, trust, issuerKeys, expected);
  if (holds === "other") await checkContent(verdict, statement, content);
  return demandStamp(verdict, inputs);
}

async function verifyLoneHead(receipt: Receipt, trust: Trust | undefined): Promise<Verdict> {
  const hasProof = Boolean(receipt.inclusion ?? receipt.consistency);
  const verdict = new Verdict(hasProof ? "receipt" : "head");
  if (!trust) verdict.withhold("head", NO_TRUST);
  else if (!headOf(receipt, receipt.root)) verdict.withhold("head", "it is not a Tallylog head or receipt");
  else {
    await verdict.check("head", async () => {
      const head = await verifyHead(trust, receipt);
      verdict.facts.head = headToJson(head);
      return `a tree of ${head.size} entries in log ${quote(head.origin)}, signed at ${dateTime(head.time)}`;
    });
  }
  if (hasProof)
    verdict.withhold("proof", "a proof cannot be checked without the statement or the older head that it is about");
  verdict.notProved.add(ONE_HISTORY);
  return verdict;
}

/** The head in a head, a receipt or a transparent statement. Of several logs' receipts, that of `origin`. */
export async function readKnownHead(file: Bytes, origin: string | undefined): Promise<Receipt> {
  const { message, receipt } = (await findCose(file)) ?? { message: file };
  const own = unlessFault(() => readReceipt(receipt ?? message));
  const carried = own
    ? []
    : (await readStatement(message)).receipts.map((bytes) => unlessFault(() => readReceipt(bytes)));
  return own ?? carried.find((one) => one?.origin === origin) ?? fail("it carries no receipt of this log");
}

export async function readHeldStatement(file: Bytes): Promise<Statement> {
  return readStatement((await findCose(file))?.message ?? file);
}

/** Takes the bytes themselves, their base64 or hex, or the log's JSON answer to a registration. */
async function findCose(file: Bytes): Promise<Cose | undefined> {
  const isSign1 = (bytes: Bytes): boolean => SIGN1_STARTS.some((start) => startsWith(bytes, start));
  if (isSign1(file)) return { message: file };
  const found = await attempt((): Cose | undefined => {
    const text = decodeText(file).trim();
    if (text.startsWith("{")) {
      // No other member is taken, or forged evidence could pass by carrying a good answer.
      const answer = asMap(parseJson(text, "the file"), "the answer", ANSWER_MEMBERS);
      const [message, receipt] = ["statement", "receipt"].map((name) =>
        fromBase64(textOf(answer, name) ?? "none given"),
      );
      return message && receipt && { message, receipt };
    }
    const digits = text.replace(/\s/g, "");
    const message = fromHex(digits) ?? fromBase64(digits);
    return message && isSign1(message) ? { message } : undefined;
  });
  return found instanceof Fault ? undefined : found;
}

function cannot(why: string): never {
  throw new Error(why);
}
