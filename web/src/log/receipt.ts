// Reading heads and COSE receipts (RFC 9942). Nothing here is checked against a key: see trust.ts.

import { type Bytes, equal } from "../encoding/bytes.ts";
import { decodeCbor } from "../encoding/cbor.ts";
import { dateTime } from "../encoding/text.ts";
import { asArray, asBytes, asCount, asMap, asText, optional, Tagged, type Value } from "../encoding/value.ts";
import { ensure, fail } from "../fault.ts";
import { byteStrings, CLAIM, HEADER, readSign1, type Sign1 } from "./cose.ts";

/** A running log follows a step of its clock up to this, and clocks differ a little anyway. */
const MAX_SECONDS_AHEAD = 300;

/** What a Tallylog head says. */
export interface Head {
  origin: string;
  size: number;
  root: Bytes;
  time: number;
  policyEntry: number;
  /** It signs the tree of each issuer. The first release's heads lack it. */
  issuersRoot?: Bytes | undefined;
}

/** A head, or a receipt. Other logs' receipts have only some of a head's claims. */
export interface Receipt extends Partial<Head> {
  envelope: Sign1;
  keyChanges: Bytes[];
  inclusion?: { size: number; index: number; path: Bytes[] };
  consistency?: { first: number; second: number; path: Bytes[] };
}

export function readReceipt(bytes: Bytes): Receipt {
  const envelope = readSign1(bytes, "the receipt");
  const { protected: header, unprotected, claims, payload } = envelope;
  const tree =
    optional(header.get(HEADER.tree), asCount, "the tree type (395)") ??
    fail("not a receipt: it has no protected tree type (395)");
  ensure(
    tree === 1,
    `the receipt's tree type ${tree}${tree === 2 ? " (CCF)" : ""} is unsupported; only 1 (RFC 9162) is checked`,
  );
  const named = optional(unprotected.get("root"), asHash, "the receipt's root");
  ensure(!payload || !named || equal(payload, named), "the receipt names two different roots");
  // A damaged "key-changes" could hide a revocation, so ours may have no other text label.
  const isKnown = (label: Value): boolean => typeof label !== "string" || label === "root" || label === "key-changes";
  ensure(
    !header.has("policy-entry") || unprotected.pairs.every(([label]) => isKnown(label)),
    "the receipt has an unknown unprotected header",
  );
  const iat = claims.get(CLAIM.iat);
  return {
    envelope,
    origin: optional(claims.get(CLAIM.iss), asText, "the receipt's iss"),
    time: optional(iat instanceof Tagged && iat.tag === 1n ? iat.value : iat, asCount, "the receipt's iat"),
    size: optional(header.get("tree-size"), asCount, "tree-size"),
    policyEntry: optional(header.get("policy-entry"), asCount, "policy-entry"),
    issuersRoot: optional(header.get("issuers-root"), asHash, "issuers-root"),
    root: optional(payload, asHash, "the receipt's payload") ?? named,
    keyChanges: byteStrings(unprotected.get("key-changes"), "key-changes"),
    ...optional(unprotected.get(HEADER.proofs), readProof, "the receipt's proof header (396)"),
  };
}

/** The head that a Tallylog receipt carries. */
export function headOf(
  { origin, size, time, policyEntry, issuersRoot }: Receipt,
  root: Bytes | undefined,
): Head | undefined {
  if (origin === undefined || size === undefined || time === undefined || policyEntry === undefined || !root)
    return undefined;
  return { origin, size, root, time, policyEntry, issuersRoot };
}

/** Under a head from the future no grace period would end, and every window would seem closed. */
export function checkNotFuture({ time }: Head): void {
  const now = Math.floor(Date.now() / 1000);
  ensure(
    time <= now + MAX_SECONDS_AHEAD,
    `the head is from the future: it is dated ${dateTime(time)}, and this computer's clock says ${dateTime(now)}. If the log's clock was wrong, its operator can run \`tallylog clock reset\``,
  );
}

/** Whether two heads of one size sign different trees for the issuers. */
export function differInIssuers(one: Pick<Head, "issuersRoot">, other: Pick<Head, "issuersRoot">): boolean {
  return one.issuersRoot !== undefined && !equal(one.issuersRoot, other.issuersRoot ?? one.issuersRoot);
}

function readProof(value: Value, what: string): Pick<Receipt, "inclusion" | "consistency"> {
  const proofs = asMap(value, what);
  const inclusion = byteStrings(proofs.get(-1n), what);
  const [encoded, ...more] = [...inclusion, ...byteStrings(proofs.get(-2n), what)];
  ensure(encoded && more.length === 0, `${what} must hold exactly one proof`);
  const proof = asArray(decodeCbor(encoded, "the receipt's proof"), "the receipt's proof");
  ensure(proof.length === 3, "the receipt's proof must be [number, number, [hashes]]");
  const [one, two] = [asCount(proof[0], "a size in the proof"), asCount(proof[1], "a size or index in the proof")];
  const path = asArray(proof[2], "the proof's path").map((hash) => asHash(hash, "a hash in the proof"));
  return inclusion.length > 0
    ? { inclusion: { size: one, index: two, path } }
    : { consistency: { first: one, second: two, path } };
}

function asHash(value: Value, what: string): Bytes {
  const hash = asBytes(value, what);
  return hash.length === 32 ? hash : fail(`${what} is not 32 bytes`);
}
