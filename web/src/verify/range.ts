// A pack's entries, tied to its head and dated by its earlier heads.

import { Dates } from "../audit/dates.ts";
import { concerns, examine } from "../audit/entry.ts";
import { fileOf, itemsOf, type Pack } from "../audit/manifest.ts";
import { type Scope, tooEarlyFor } from "../audit/scope.ts";
import { Sightings } from "../audit/sightings.ts";
import { type Bytes, equal, toHex, utf8 } from "../encoding/bytes.ts";
import { ensure, within } from "../fault.ts";
import { Tree } from "../log/merkle.ts";
import type { Policy } from "../log/policy.ts";
import type { Head } from "../log/receipt.ts";
import { readStatement, type Statement } from "../log/statement.ts";
import type { Anchor } from "./anchor.ts";

export type Progress = (done: number, total: number) => Promise<void>;

export interface Replay {
  seen: Sightings;
  dates: Dates;
  /** Whether the pack says that it has the heads at its window's ends. The first release's packs do not. */
  isDated: boolean;
  /** The roots that the entries give, at the sizes of the pack's heads and of the known ones. */
  roots: Map<number, Bytes>;
  /** The first entry whose line in the readable copy is wrong. */
  misread: number | undefined;
  /** The first doubt about an entry's certificate. */
  doubt: string | undefined;
  /** Why an entry that only the verifier's question concerns cannot be judged. */
  obstacle: string | undefined;
  /** How many hold a CertNode receipt. */
  receipts: number;
}

/** How many entries WebCrypto is given at once. */
const BATCH = 256;
const MAX_STATEMENT = 64 * 2 ** 20;

/** Checks the entries that concern the pack's own scope or the one that is `asked`. */
export async function replay(
  pack: Pack,
  anchor: Anchor,
  policy: Policy,
  { asked, known, progress }: { asked: Scope; known: Head[]; progress: Progress | undefined },
): Promise<Replay> {
  const [{ range }, { head }] = [pack, anchor];
  ensure(range.end === head.size, `the range ends at ${range.end}, but the head has ${head.size} entries`);
  const earlier: Head[] = [];
  let isDated = false;
  for (const bytes of itemsOf(pack, "heads.cbor")) {
    earlier.push(await within("heads.cbor", () => anchor.earlier(bytes)));
    isDated = anchor.isOwn(bytes);
  }
  const chains = new Map<string, Statement>();
  for (const bytes of itemsOf(pack, "chains.cbor")) {
    const lender = await within("chains.cbor", () => readStatement(bytes));
    chains.set(toHex(lender.digest), lender);
  }
  const dates = new Dates(head, earlier, policy.clockResets);
  const setting = { policy, dates, chains, scopes: [pack.scope, asked] };
  const omission = mayOmit(pack, dates, pack.scope);
  ensure(omission === undefined, omission ?? "");

  const [tree, seen, roots] = [new Tree(range.start, pack.frontier), new Sightings(), new Map<number, Bytes>()];
  const sizes = new Set([head, ...earlier, ...known].map(({ size }) => size));
  const copy = fileOf(pack, "events.jsonl");
  let [next, copied, receipts] = [range.start, 0, 0];
  let [doubt, obstacle]: (string | undefined)[] = [];
  let misread: number | undefined;
  if (sizes.has(next)) roots.set(next, await tree.root());
  for (const batch of batches(itemsOf(pack, "statements.cbor"))) {
    ensure(next + batch.length <= range.end, "statements.cbor goes on past the range");
    ensure(
      batch.every(({ length }) => length <= MAX_STATEMENT),
      "a statement is larger than 64 MiB",
    );
    const examined = batch.map((bytes, at) => examine(next + at, bytes, setting));
    for (const entry of await Promise.all(examined)) {
      await tree.add(entry.leaf);
      if (sizes.has(++next)) roots.set(next, await tree.root());
      const line = utf8(entry.line);
      if (!equal(line, copy.subarray(copied, (copied += line.length)))) misread ??= entry.index;
      receipts += Number(entry.holds === "certnode");
      doubt ??= entry.doubt;
      if (entry.uncertified !== undefined) {
        // The maker supplies chains and dates, and could make an honest entry fail.
        const problem = `the pack does not show that entry ${entry.index} had a valid certificate (${entry.uncertified}); only an audit of the log can tell whose fault that is`;
        ensure(!concerns(entry, pack.scope), problem);
        obstacle ??= problem;
      }
      seen.add(entry);
    }
    await progress?.(next - range.start, range.end - range.start);
  }
  ensure(next === range.end, `statements.cbor ends before entry ${next}`);
  if (copied !== copy.length) misread ??= next;
  for (const { size, root } of [head, ...earlier]) {
    ensure(
      equal(root, roots.get(size) ?? new Uint8Array()),
      `the statements do not lead to the root that the log signed for ${size} entries`,
    );
  }
  return { seen, dates, isDated, roots, misread, doubt, obstacle, receipts };
}

/** Why the range may lack events of that window. */
export function mayOmit({ range: { start } }: Pack, dates: Dates, { from }: Scope): string | undefined {
  const isOlder = start <= (from ? dates.sizeAt(tooEarlyFor(from)) : 0);
  return isOlder ? undefined : `no head shows that the entries before ${start} are older than the window`;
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
