// The hashes that tie one issuer's tree to a head: docs/issuer-trees.md.

import { type Bytes, sha256, utf8 } from "../encoding/bytes.ts";
import { ensure } from "../fault.ts";
import { leafHash, nodeHash } from "./merkle.ts";
import type { PlacedReset } from "./rules.ts";

/** What the map holds for an issuer. */
export interface IssuerLeaf {
  issuer: string;
  count: number;
  root: Bytes;
  changes: { entry: number; digest: Bytes; terms: string }[];
}

const KEY_BITS = 256;

/** Eight bytes, big-endian. */
export function wide(number: number): Bytes {
  const bytes = new Uint8Array(8);
  new DataView(bytes.buffer).setBigUint64(0, BigInt(number));
  return bytes;
}

/** The hash of the map, from a leaf and its siblings. Each turn comes from the name, so a name has one leaf. */
export async function mapHash(
  origin: string,
  { issuer, count, root, changes }: IssuerLeaf,
  path: Bytes[],
): Promise<Bytes> {
  ensure(path.length <= KEY_BITS, `the issuer's path has more than ${KEY_BITS} hashes`);
  const key = await sha256(utf8("tallylog issuer"), wide(utf8(origin).length), utf8(origin), utf8(issuer));
  let policy = new Uint8Array(32);
  for (const { entry, digest, terms } of changes)
    policy = await sha256(policy, wide(entry), digest, await sha256(utf8(terms)));
  let hash = await leafHash(Uint8Array.of(...key, ...wide(count), ...root, ...policy));
  for (const [depth, sibling] of [...path.entries()].reverse()) {
    const goesRight = ((key[depth >> 3] ?? 0) & (0x80 >> (depth & 7))) !== 0;
    hash = await (goesRight ? nodeHash(sibling, hash) : nodeHash(hash, sibling));
  }
  return hash;
}

/** What a head has as its `issuers-root`. */
export function issuersRoot(keysSequence: number, map: Bytes, resets: PlacedReset[]): Promise<Bytes> {
  return sha256([2], wide(keysSequence), map, ...resets.flatMap(({ entry, from, to }) => [entry, from, to].map(wide)));
}
