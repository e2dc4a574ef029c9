// A fork proof: two heads that the log signed, and that cannot both be true.

import { type Bytes, equal, toHex } from "../encoding/bytes.ts";
import { quote } from "../encoding/text.ts";
import { asArray, asBase64, asHexHash, asMap, asText, type Members, optional, type Value } from "../encoding/value.ts";
import { ensure } from "../fault.ts";
import { verifyCheckpoint } from "../log/checkpoint.ts";
import { consistencyRoot } from "../log/merkle.ts";
import { differInIssuers, readReceipt, type Receipt } from "../log/receipt.ts";
import { follow, type Trust, verifyHead } from "../log/trust.ts";
import { asVersioned } from "./document.ts";
import type { Verdict } from "./verdict.ts";

interface Tree {
  size: number;
  root: Bytes;
  issuersRoot?: Bytes | undefined;
}

interface Prefix {
  root: Bytes;
  path: Bytes[];
}

/** A checkpoint is text. */
type Signed = Receipt | string;

export async function checkFork(verdict: Verdict, file: Members, trust: Trust): Promise<void> {
  const proof = asVersioned(file, "the fork proof", ["origin", "first", "second", "prefix"]);
  const origin = asText(proof.get("origin"), "origin");
  const [one, other] = [readSigned(proof.get("first"), "first"), readSigned(proof.get("second"), "second")];
  const prefix = optional(proof.get("prefix"), readPrefix, "prefix");

  const verifyBoth = async (): Promise<[Tree, Tree]> => [
    await verifySigned(trust, origin, one, other),
    await verifySigned(trust, origin, other, one),
  ];
  const describe = ({ size, root }: Tree): string => `the root ${toHex(root)} for ${size} entries`;
  const trees = await verdict.establish(
    "signatures",
    verifyBoth,
    (both) => `log ${quote(origin)} signed ${both.map(describe).join(", and ")}`,
  );
  if (trees) await verdict.check("conflict", () => compare(...trees, prefix));
  else verdict.record("conflict", "not_checked", "both heads must verify first");
  verdict.facts.origin = origin;
  verdict.notProved.add("Which of the two histories is the true one.");
  verdict.notProved.add("Whether the log's operator signed both, or a thief whose key is not known to be revoked.");
}

async function verifySigned(trust: Trust, origin: string, signed: Signed, other: Signed): Promise<Tree> {
  ensure(trust.log, "checking a fork proof needs the log's trust file, not only its receipt key");
  ensure(
    origin === trust.origin,
    `the proof is about log ${quote(origin)}, but the trust file is for ${quote(trust.origin)}`,
  );
  if (typeof signed === "string") return verifyCheckpoint(trust, signed);
  // A revocation that either head carries applies to both.
  return verifyHead(typeof other === "string" ? trust : await follow(trust, other), signed);
}

async function compare(first: Tree, second: Tree, prefix: Prefix | undefined): Promise<string> {
  ensure(first.size > 0 && first.size <= second.size, "the first head must have entries, and no more than the second");
  ensure(
    (prefix === undefined) === (first.size === second.size),
    "a proof has a prefix exactly when its heads' sizes differ",
  );
  if (prefix) {
    const reached = await consistencyRoot(first.size, second.size, prefix.root, prefix.path);
    ensure(equal(reached, second.root), "the prefix's proof does not lead to the second head");
  }
  if (!prefix && equal(first.root, second.root) && differInIssuers(first, second))
    return `the log signed two different issuers' trees for the same ${first.size} entries`;
  ensure(!equal(prefix?.root ?? second.root, first.root), "the two heads agree, so there is no fork");
  return `the log signed two different histories of its first ${first.size} entries`;
}

function readSigned(value: Value | undefined, what: string): Signed {
  const head = asMap(value, what, ["cose", "checkpoint"]);
  ensure(head.pairs.length === 1, `${what} must have exactly one of cose and checkpoint`);
  return head.has("cose") ? readReceipt(asBase64(head.get("cose"), what)) : asText(head.get("checkpoint"), what);
}

function readPrefix(value: Value, what: string): Prefix {
  const prefix = asMap(value, what, ["root", "path"]);
  const path = asArray(prefix.get("path"), "the prefix's path").map((hash) =>
    asHexHash(hash, "a hash in the prefix's path"),
  );
  return { root: asHexHash(prefix.get("root"), "the prefix's root"), path };
}
