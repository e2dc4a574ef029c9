// The COSE_Sign1 envelope of statements, heads and receipts (RFC 9052 section 4.2).

import type { Bytes } from "../encoding/bytes.ts";
import { decodeCbor, encodeCbor } from "../encoding/cbor.ts";
import { asArray, asBytes, asMap, Members, optional, Tagged, type Value } from "../encoding/value.ts";
import { ensure, fail } from "../fault.ts";
import type { Algorithm, PublicKey } from "./key.ts";

export const SIGN1_TAG = 18n;
export const HEADER = {
  alg: 1n,
  crit: 2n,
  contentType: 3n,
  kid: 4n,
  claims: 15n,
  x5chain: 33n,
  x5t: 34n,
  payloadHash: 258n,
  receipts: 394n,
  tree: 395n,
  proofs: 396n,
};
export const CLAIM = { iss: 1n, sub: 2n, iat: 6n };

/** What `crit` may name. 258 to 260 describe a hash envelope. */
const UNDERSTOOD: Value[] = [1n, 3n, 4n, 15n, 33n, 34n, 258n, 259n, 260n, 395n];

/** WebCrypto's name for each hash that a header may name. */
export const HASHES = new Map<Value | undefined, string>([
  [-16n, "SHA-256"],
  [-43n, "SHA-384"],
  [-44n, "SHA-512"],
]);

const ALGORITHM_IDS: [Algorithm, Value[]][] = [
  ["ES256", [-7n, -9n]],
  ["ES384", [-35n, -51n]],
  ["ES512", [-36n, -52n]],
  ["EdDSA", [-8n, -19n]],
  ["PS256", [-37n]],
  ["PS384", [-38n]],
  ["PS512", [-39n]],
];

export interface Sign1 {
  /** As they came: a protected header is never encoded again. */
  protectedBytes: Bytes;
  protected: Members;
  unprotected: Members;
  claims: Members;
  algorithm: Algorithm;
  /** Text that stands for the kid's bytes. It equals a key's kid only if they are that ASCII. */
  kid: string | undefined;
  payload: Bytes | undefined;
  signature: Bytes;
}

export function readSign1(bytes: Bytes, what: string): Sign1 {
  // A detached payload is nil, and CBOR's `undefined` may not pass for that.
  const outer = decodeCbor(bytes, what, false);
  const parts = outer instanceof Tagged && outer.tag === SIGN1_TAG ? outer.value : outer;
  ensure(
    Array.isArray(parts) && parts.length === 4,
    `${what} is not a COSE_Sign1, which is a CBOR array of four items under tag 18`,
  );
  const protectedBytes = asBytes(parts[0], `the protected header of ${what}`);
  const header = asMap(
    protectedBytes.length > 0 ? decodeCbor(protectedBytes, "the protected header") : new Members([]),
    "the protected header",
  );
  const unprotected = asMap(parts[1], "the unprotected header");
  checkLabels(header, unprotected);
  const algorithm = ALGORITHM_IDS.find(([, ids]) => ids.includes(header.get(HEADER.alg) ?? null))?.[0];
  const kid = optional(header.get(HEADER.kid), asBytes, "kid (4)");
  return {
    protectedBytes,
    protected: header,
    unprotected,
    claims: optional(header.get(HEADER.claims), asMap, "the CWT claims header (15)") ?? new Members([]),
    algorithm:
      algorithm ?? fail(`${what} has no supported alg (1); use ES256, ES384, ES512, EdDSA, PS256, PS384 or PS512`),
    kid: kid && new TextDecoder("utf-8", { ignoreBOM: true }).decode(kid),
    payload: parts[2] === null ? undefined : asBytes(parts[2], `the payload of ${what}`),
    signature: asBytes(parts[3], `the signature of ${what}`),
  };
}

export function isSignedBy(sign1: Sign1, payload: Bytes, key: PublicKey): Promise<boolean> {
  const message = encodeCbor(["Signature1", sign1.protectedBytes, new Uint8Array(), payload]);
  return key.verifies(sign1.algorithm, message, sign1.signature);
}

/** An array of byte strings, or a lone one. Absent is empty. */
export function byteStrings(value: Value | undefined, what: string): Bytes[] {
  if (value === undefined) return [];
  return (Array.isArray(value) ? value : [value]).map((item) => asBytes(item, `each item of ${what}`));
}

function checkLabels(header: Members, unprotected: Members): void {
  const labels = new Set(header.pairs.map(([label]) => label));
  ensure(
    !unprotected.pairs.some(([label]) => labels.has(label)),
    "a duplicate label is both protected and unprotected",
  );
  ensure(!unprotected.has(HEADER.crit), "crit (2) must be in the protected header");
  const critical = optional(header.get(HEADER.crit), asArray, "crit (2)");
  if (critical === undefined) return;
  const isUnderstood =
    critical.length > 0 && critical.every((label) => UNDERSTOOD.includes(label) && labels.has(label));
  ensure(isUnderstood, "crit (2) names a header that is not understood, or is not there");
}
