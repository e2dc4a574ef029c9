// Going through a pack's statements. How they are tied to the head is for range.ts or run.ts.

import type { Timing } from "../audit/dates.ts";
import { concerns, type Entry, examine, type Setting } from "../audit/entry.ts";
import { fileOf, itemsOf, type Pack } from "../audit/manifest.ts";
import type { Scope } from "../audit/scope.ts";
import { Sightings } from "../audit/sightings.ts";
import { type Bytes, equal, toHex, utf8 } from "../encoding/bytes.ts";
import { ensure, within } from "../fault.ts";
import type { Rules } from "../log/rules.ts";
import { readStatement, type Statement } from "../log/statement.ts";

export type Progress = (done: number, total: number) => Promise<void>;

export interface Task {
  pack: Pack;
  /** The entries that concern this scope are checked, beside those of the pack's own. */
  asked: Scope;
  /** The verifier's own copies, which stand in for forgotten entries. */
  held: Statement[];
  progress: Progress | undefined;
}

export interface Reading {
  seen: Sightings;
  /** The same without the verifier's own copies, as the pack's maker saw it. */
  stored: Sightings;
  /** Where the readable copy is first wrong. */
  misread?: string;
  /** The first doubt about an entry's certificate. */
  doubt?: string | undefined;
  /** Why an entry that only the verifier's question concerns cannot be judged. */
  obstacle?: string;
  /** The first entry that is a digest with no notice. */
  unannounced?: number;
  holdsCertNodeReceipts?: boolean;
}

/** A pack's entries, once they are tied to its head. */
export interface Replay extends Reading {
  timing: Timing;
  /** The index from which nothing is left out. */
  first: number;
  /** False for a pack of the first release, which does not show when its entries were registered. */
  isDated: boolean;
  /** The main tree's root at the sizes at which the pack shows it. */
  roots: Map<number, Bytes>;
}

/** How many entries WebCrypto is given at once. */
const BATCH = 256;
const MAX_STATEMENT = 64 * 2 ** 20;

/** `indexAt` gives the index of the entry at a position of the range, and `take` gets each entry in order. */
export async function readEntries(
  { pack, asked, held, progress }: Task,
  { rules, timing }: { rules: Rules; timing: Timing },
  indexAt: (position: number) => number,
  take: (entry: Entry) => Promise<void>,
): Promise<Reading> {
  const setting: Setting = {
    rules,
    timing,
    chains: await readChains(pack),
    scopes: [pack.scope, asked],
    held: new Map(held.map((one) => [toHex(one.digest), one])),
  };
  const [{ start, end }, copy] = [pack.range, fileOf(pack, "events.jsonl")];
  const seen = new Sightings(rules.notices);
  const reading: Reading = { seen, stored: held.length > 0 ? new Sightings(rules.notices) : seen };
  let [next, copied] = [start, 0];
  for (const batch of batches(itemsOf(pack, "statements.cbor"))) {
    ensure(next + batch.length <= end, "statements.cbor goes on past the range");
    ensure(
      batch.every(({ length }) => length <= MAX_STATEMENT),
      "a statement is larger than 64 MiB",
    );
    for (const entry of await Promise.all(batch.map((bytes) => examine(indexAt(next++), bytes, setting)))) {
      await take(entry);
      const line = utf8(entry.line);
      if (!equal(line, copy.subarray(copied, (copied += line.length)))) reading.misread ??= `at entry ${entry.index}`;
      const read = entry.copy ?? entry;
      reading.holdsCertNodeReceipts ||= read.holds === "certnode";
      reading.doubt ??= read.doubt;
      if (read.uncertified !== undefined) {
        // The maker supplies chains and dates, and could make an honest entry fail.
        const problem = `the pack does not show that entry ${entry.index} had a valid certificate (${read.uncertified}); only an audit of the log can tell whose fault that is`;
        ensure(!concerns(read, pack.scope), problem);
        reading.obstacle ??= problem;
      }
      if (entry.isMissing) reading.unannounced ??= entry.index;
      seen.add(read);
      if (reading.stored !== seen) reading.stored.add(entry);
    }
    await progress?.(next - start, end - start);
  }
  ensure(next === end, "statements.cbor ends before the range does");
  if (copied !== copy.length) reading.misread ??= "at its end";
  return reading;
}

export function missing(index: number): string {
  return `entry ${index} is missing, and no notice says that it was erased or has expired`;
}

async function readChains(pack: Pack): Promise<Map<string, Statement>> {
  const chains = new Map<string, Statement>();
  for (const bytes of itemsOf(pack, "chains.cbor")) {
    const lender = await within("chains.cbor", () => readStatement(bytes));
    chains.set(toHex(lender.digest), lender);
  }
  return chains;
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
