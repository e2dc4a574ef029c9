// What a verifier pinned about one log, and all verification of heads and receipts.

import { type Bytes, equal } from "../encoding/bytes.ts";
import { parseJson } from "../encoding/json.ts";
import { quote } from "../encoding/text.ts";
import { asCount, asMap, asText, optional } from "../encoding/value.ts";
import { ensure, fail } from "../fault.ts";
import { isSignedBy } from "./cose.ts";
import { activeJwk, PublicKey, revokeListed } from "./key.ts";
import { type LogKey, LogKeys, readLogKeys } from "./log-keys.ts";
import { consistencyRoot, inclusionRoot, leafHash } from "./merkle.ts";
import { checkOperator, readPolicyChange, sequenceOf } from "./policy-change.ts";
import { type Head, headOf, type Receipt } from "./receipt.ts";
import { readStatement, type Statement } from "./statement.ts";

export type Trust = TallylogTrust | OtherTrust;

export interface TallylogTrust {
  origin: string;
  log: LogKeys;
  /** Of the policy statement that set those keys. */
  sequence: number;
}

/** Another SCITT log, known by its receipt keys. */
interface OtherTrust {
  origin: string | undefined;
  log: undefined;
  keys: LogKey[];
  leafHoldsStatement: boolean;
}

export interface Inclusion {
  index: number;
  size: number;
  root: Bytes;
  /** Absent for a log that signs only the root; `index` and `size` are then its unsigned word. */
  head: Head | undefined;
}

/** Reads a Tallylog trust file, or another log's JWKS or PEM public key. */
export async function readTrust(text: string): Promise<Trust> {
  if (!text.trimStart().startsWith("{") && text.includes("-----BEGIN"))
    return ofReceiptKeys([await PublicKey.fromPem(text)]);
  const file = asMap(parseJson(text, "the trust file"), "the trust file");
  ensure(
    !file.has("version") || file.get("version") === 1n,
    "the trust file's version is not 1; a later release may read it",
  );
  const origin = optional(file.get("origin") ?? undefined, asText, "origin");
  const checkpointKey = optional(file.get("checkpoint_key") ?? undefined, asText, "checkpoint_key");
  const sequence = optional(file.get("policy_sequence") ?? undefined, asCount, "policy_sequence");
  const leaf = optional(file.get("leaf"), asText, "leaf") ?? "digest";
  ensure(leaf === "digest" || leaf === "statement", 'the trust file\'s leaf must be "digest" or "statement"');
  const keys = revokeListed(file, await readLogKeys(file.get("keys")));
  if (origin !== undefined && checkpointKey !== undefined && sequence !== undefined && leaf === "digest") {
    return { origin, log: new LogKeys(checkpointKey, keys), sequence };
  }
  ensure(
    checkpointKey === undefined && sequence === undefined && keys.length > 0,
    "a trust file needs origin, checkpoint_key, policy_sequence and keys",
  );
  return { origin, log: undefined, keys, leafHoldsStatement: leaf === "statement" };
}

export function ofReceiptKeys(receiptKeys: PublicKey[]): Trust {
  const keys = receiptKeys.map((key): LogKey => ({ ...activeJwk(key), role: "receipt" }));
  return { origin: undefined, log: undefined, keys, leafHoldsStatement: false };
}

/** The trust after the key changes that a head or a receipt carries. */
export async function follow<T extends Trust>(pinned: T, receipt: Receipt): Promise<T | TallylogTrust> {
  if (!pinned.log) return pinned;
  let trust: TallylogTrust = pinned;
  for (const change of receipt.keyChanges) {
    const statement = await readStatement(change);
    if (sequenceOf(statement) <= trust.sequence) continue;
    await checkOperator(statement, trust.origin, trust.log);
    const { log, sequence } = await readPolicyChange(statement);
    ensure(log, "a key change lists no keys");
    trust.log.checkSuccessor(log);
    trust = { origin: trust.origin, log, sequence };
  }
  return trust;
}

export async function verifyHead(trust: Trust, receipt: Receipt): Promise<Head> {
  const head = headOf(receipt, receipt.root) ?? notAHead();
  await checkSignature(trust, receipt, head.root);
  return head;
}

export async function verifyInclusion(trust: Trust, statement: Statement, receipt: Receipt): Promise<Inclusion> {
  const { index, size, path } = receipt.inclusion ?? fail("the receipt holds no inclusion proof");
  const leaf = await leafHash(!trust.log && trust.leafHoldsStatement ? statement.logged : statement.digest);
  const root = await inclusionRoot(index, size, leaf, path);
  return { index, size, root, head: await checkReceipt(trust, receipt, size, root) };
}

/** Verifies that the head in `receipt` extends `older`. */
export async function verifyConsistency(
  trust: Trust,
  older: Pick<Head, "size" | "root">,
  receipt: Receipt,
): Promise<Head> {
  const { first, second, path } = receipt.consistency ?? fail("the receipt holds no consistency proof");
  ensure(first === older.size, `the consistency proof starts at size ${first}, not ${older.size}`);
  return (
    (await checkReceipt(trust, receipt, second, await consistencyRoot(first, second, older.root, path))) ?? notAHead()
  );
}

/** The receipt must sign the size and the root that its proof led to. */
async function checkReceipt(trust: Trust, receipt: Receipt, size: number, root: Bytes): Promise<Head | undefined> {
  ensure((receipt.size ?? size) === size, `the proof is for a tree of ${size}, but tree-size is ${receipt.size}`);
  ensure(
    equal(receipt.root ?? root, root),
    "the proof does not lead to the receipt's root: the statement or the proof was changed",
  );
  const head = headOf(receipt, root);
  if (!head && trust.log) notAHead();
  await checkSignature(trust, receipt, root);
  return head;
}

async function checkSignature(pinned: Trust, receipt: Receipt, root: Bytes): Promise<void> {
  if (pinned.origin !== undefined && pinned.origin !== receipt.origin) {
    fail(`it is from log ${quote(receipt.origin ?? "")}, but the trust file is for ${quote(pinned.origin)}`);
  }
  const trust = await follow(pinned, receipt);
  const { kid } = receipt.envelope;
  // Other logs name their keys as they like, so each of theirs is tried.
  const keys = trust.log
    ? [trust.log.find(kid) ?? fail(`it is signed by key ${quote(kid ?? "")}, which is not in the trust file`)]
    : trust.keys;
  let isSigned = false;
  for (const key of keys) {
    if (key.role !== "receipt" || !(await isSignedBy(receipt.envelope, root, key.key))) continue;
    ensure(
      key.status !== "revoked",
      `it is signed by key ${quote(key.kid)}, which is revoked; fetch a fresh receipt from the log`,
    );
    isSigned = true;
  }
  ensure(isSigned, "the log's signature does not verify under a trusted receipt key");
}

function notAHead(): never {
  fail("not a Tallylog head or receipt: it needs a root, iss, iat, tree-size and policy-entry");
}
