// The hashes that tie one issuer's tree to a head: docs/issuer-trees.md.

import { type Bytes, sha256, utf8 } from "../encoding/bytes.ts";
import { ensure } from "../fault.ts";
import { leafHash, nodeHash } from "./merkle.ts";
import type { PlacedReset } from "./rules.ts";

/** A policy statement, and what it says of an issuer. */
export interface Link {
  entry: number;
  digest: Bytes;
  terms: string;
}

/** What the map holds for an issuer. */
export interface IssuerLeaf {
  issuer: string;
  count: number;
  root: Bytes;
  changes: Link[];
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
  let hash = await leafHash(Uint8Array.of(...key, ...wide(count), ...root, ...(await chained(changes))));
  for (const [depth, sibling] of [...path.entries()].reverse()) {
    const goesRight = ((key[depth >> 3] ?? 0) & (0x80 >> (depth & 7))) !== 0;
    hash = await (goesRight ? nodeHash(sibling, hash) : nodeHash(hash, sibling));
  }
  return hash;
}

/** What a head has as its `issuers-root`. `notices` are those that concern every issuer. */
export async function issuersRoot(
  keysSequence: number,
  map: Bytes,
  resets: PlacedReset[],
  notices: Link[],
): Promise<Bytes> {
  const numbers = resets.flatMap(({ entry, from, to }) => [entry, from, to].map(wide));
  const root = await sha256([2], wide(keysSequence), map, ...numbers);
  return notices.length > 0 ? sha256([3], root, await chained(notices)) : root;
}

async function chained(links: Link[]): Promise<Bytes> {
  let hash = new Uint8Array(32);
  for (const { entry, digest, terms } of links)
    hash = await sha256(hash, wide(entry), digest, await sha256(utf8(terms)));
  return hash;
}
