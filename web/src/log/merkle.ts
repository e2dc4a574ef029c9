// RFC 9162 section 2.1. Sizes may pass 2^32, so there are no bitwise operators here.

import { type Bytes, equal, sha256 } from "../encoding/bytes.ts";
import { ensure, fail } from "../fault.ts";

/** The entries from `start` up to `end`. */
export interface Span {
  start: number;
  end: number;
}

/** One level of an inclusion path: a sibling, and the node that it makes with the one below. */
export interface Step {
  sibling: Span & { hash: Bytes };
  parent: Span & { hash: Bytes };
  side: "left" | "right";
}

export function leafHash(entry: Bytes): Promise<Bytes> {
  return sha256([0], entry);
}

export function nodeHash(left: Bytes, right: Bytes): Promise<Bytes> {
  return sha256([1], left, right);
}

/** Climbs from a leaf to the root. */
export async function climb(index: number, size: number, leaf: Bytes, path: readonly Bytes[]): Promise<Step[]> {
  ensure(index < size, `the proof is for entry ${index}, which a tree of ${size} does not have`);
  const levels = descend(index, size, (span) => span.end - span.start === 1).levels;
  ensure(
    path.length === levels.length,
    `the proof has ${path.length} hashes, and entry ${index} of ${size} needs ${levels.length}`,
  );
  const steps: Step[] = [];
  let hash = leaf;
  for (const [level, { sibling, parent, side }] of levels.entries()) {
    const other = path[level] as Bytes;
    hash = await (side === "left" ? nodeHash(other, hash) : nodeHash(hash, other));
    steps.push({ sibling: { ...sibling, hash: other }, parent: { ...parent, hash }, side });
  }
  return steps;
}

export async function inclusionRoot(index: number, size: number, leaf: Bytes, path: readonly Bytes[]): Promise<Bytes> {
  return (await climb(index, size, leaf, path)).at(-1)?.parent.hash ?? leaf;
}

/**
 * The two roots that a consistency proof leads to. When the older tree is a node of the newer one,
 * the proof leaves its root out and `oldRoot` stands in.
 */
export async function consistencyRoots(
  first: number,
  second: number,
  oldRoot: Bytes,
  path: readonly Bytes[],
): Promise<[Bytes, Bytes]> {
  ensure(first > 0 && first <= second, `no consistency proof leads from size ${first} to size ${second}`);
  const { levels, reached } = descend(first - 1, second, (span) => span.end === first);
  const [seed, ...rest] = reached.start === 0 ? [oldRoot, ...path] : path;
  ensure(seed && rest.length === levels.length, `the proof from size ${first} to size ${second} has the wrong length`);
  let [older, newer] = [seed, seed];
  for (const [level, { side }] of levels.entries()) {
    const other = rest[level] as Bytes;
    if (side === "left") older = await nodeHash(other, older);
    newer = await (side === "left" ? nodeHash(other, newer) : nodeHash(newer, other));
  }
  return [older, newer];
}

/** The root of the newer tree, if the proof shows that it extends the older one. */
export async function consistencyRoot(
  first: number,
  second: number,
  oldRoot: Bytes,
  path: readonly Bytes[],
): Promise<Bytes> {
  const [older, newer] = await consistencyRoots(first, second, oldRoot, path);
  ensure(equal(older, oldRoot), `the proof does not start from the root that the log signed at size ${first}`);
  return newer;
}

/** The root that a joint path leads to, from leaves with ascending indexes. */
export async function jointRoot(
  size: number,
  leaves: readonly (readonly [index: number, hash: Bytes])[],
  path: readonly Bytes[],
): Promise<Bytes> {
  const ascends = leaves.every(([index], at) => index < (leaves[at + 1]?.[0] ?? size));
  ensure(ascends, `the entries of a joint path must ascend, and be below ${size}`);
  let [proved, used] = [0, 0];
  const walk = async (start: number, end: number): Promise<Bytes> => {
    const [index = size, hash] = leaves[proved] ?? [];
    if (!hash || index >= end) return path[used++] ?? fail("a joint path is too short");
    if (end - start === 1) {
      proved++;
      return hash;
    }
    const middle = start + leftWidth(end - start);
    return nodeHash(await walk(start, middle), await walk(middle, end));
  };
  const root = await walk(0, size);
  ensure(used === path.length, "a joint path is too long");
  return root;
}

/** The root over leaves that are added in order. It keeps one hash for each level. */
export class Tree {
  private readonly peaks: { hash: Bytes; size: number }[];

  /** Starts after `size` leaves, of which `frontier` has the perfect subtrees' roots, largest first. */
  constructor(size = 0, frontier: readonly Bytes[] = []) {
    const widths = [...size.toString(2)].flatMap((bit, at, bits) => (bit === "1" ? [2 ** (bits.length - 1 - at)] : []));
    ensure(
      frontier.length === widths.length,
      `the frontier of ${size} entries has ${widths.length} hashes, not ${frontier.length}`,
    );
    this.peaks = frontier.map((hash, at) => ({ hash, size: widths[at] as number }));
  }

  async add(leaf: Bytes): Promise<void> {
    let peak = { hash: leaf, size: 1 };
    for (let last = this.peaks.at(-1); last?.size === peak.size; last = this.peaks.at(-1)) {
      this.peaks.pop();
      peak = { hash: await nodeHash(last.hash, peak.hash), size: 2 * peak.size };
    }
    this.peaks.push(peak);
  }

  async root(): Promise<Bytes> {
    let root: Bytes | undefined;
    for (const { hash } of this.peaks.toReversed()) root = root ? await nodeHash(hash, root) : hash;
    return root ?? sha256();
  }
}

interface Level {
  sibling: Span;
  parent: Span;
  side: Step["side"];
}

/** Splits the tree as section 2.1.1 does, towards `index`. The levels come lowest first. */
function descend(index: number, size: number, isReached: (span: Span) => boolean): { levels: Level[]; reached: Span } {
  const levels: Level[] = [];
  let span = { start: 0, end: size };
  while (!isReached(span)) {
    const left = { start: span.start, end: span.start + leftWidth(span.end - span.start) };
    const right = { start: left.end, end: span.end };
    const goesLeft = index < left.end;
    levels.unshift({ parent: span, sibling: goesLeft ? right : left, side: goesLeft ? "right" : "left" });
    span = goesLeft ? left : right;
  }
  return { levels, reached: span };
}

/** The largest power of two below `size`. */
function leftWidth(size: number): number {
  let width = 1;
  while (2 * width < size) width *= 2;
  return width;
}
