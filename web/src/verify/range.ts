// The entries of a pack that holds every issuer's: tied to its head, and dated by its earlier heads.

import { checkStart, Dates } from "../audit/dates.ts";
import { itemsOf } from "../audit/manifest.ts";
import { type Bytes, equal } from "../encoding/bytes.ts";
import { ensure, within } from "../fault.ts";
import { leafHash, Tree } from "../log/merkle.ts";
import type { Head } from "../log/receipt.ts";
import type { Rules } from "../log/rules.ts";
import type { Anchor } from "./anchor.ts";
import { missing, readEntries, type Replay, type Task } from "./reading.ts";

/** It also notes the root at the size of each `known` head. */
export async function replayRange(task: Task, anchor: Anchor, rules: Rules, known: Head[]): Promise<Replay> {
  const [{ range, frontier, scope }, { head }] = [task.pack, anchor];
  ensure(range.end === head.size, `the range ends at ${range.end}, but the head has ${head.size} entries`);
  const earlier: Head[] = [];
  let isDated = false;
  for (const bytes of itemsOf(task.pack, "heads.cbor")) {
    earlier.push(await within("heads.cbor", () => anchor.earlier(bytes)));
    isDated = anchor.isOwn(bytes);
  }
  const timing = new Dates(head, earlier, rules.clockResets, range.start);
  checkStart(timing, scope);

  const [tree, roots] = [new Tree(range.start, frontier), new Map<number, Bytes>()];
  const sizes = new Set([head, ...earlier, ...known].map(({ size }) => size));
  if (sizes.has(range.start)) roots.set(range.start, await tree.root());
  const reading = await readEntries(
    task,
    { rules, timing },
    (position) => position,
    async ({ index, digest }) => {
      await tree.add(await leafHash(digest));
      if (sizes.has(index + 1)) roots.set(index + 1, await tree.root());
    },
  );
  for (const { size, root } of [head, ...earlier]) {
    ensure(
      equal(root, roots.get(size) ?? new Uint8Array()),
      reading.unannounced === undefined
        ? `the statements do not lead to the root that the log signed for ${size} entries`
        : missing(reading.unannounced),
    );
  }
  return { ...reading, timing, first: range.start, isDated, roots };
}
