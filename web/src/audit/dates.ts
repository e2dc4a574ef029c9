// When each entry was registered: by a log's earlier heads, or by the leaves of its issuer's tree.

import { ensure } from "../fault.ts";
import type { Head } from "../log/receipt.ts";
import type { PlacedReset } from "../log/rules.ts";
import { type Registered, type Scope, tooEarlyFor } from "./scope.ts";

/** Times are Unix seconds on the log's clock. */
export interface Timing {
  /** An entry that was registered no sooner than any that the evidence leaves out. Absent if it leaves out none. */
  readonly bound: number | undefined;
  registered(index: number): Registered;
  /** The entries below this index are known to have been in the log at `time`. */
  sizeAt(time: number): number;
}

export interface Place {
  index: number;
  time: number;
}

export class Dates implements Timing {
  readonly bound: number | undefined;
  /** The earliest head of each size, smallest first. */
  private readonly heads: Head[];

  /** The heads are of one history. Those whose time a later clock reset disowns are passed over. */
  constructor(head: Head, earlier: Head[], resets: PlacedReset[] = [], start = 0) {
    const isDisowned = ({ size, time }: Head): boolean => resets.some(({ entry, to }) => size <= entry && time > to);
    this.heads = [head, ...earlier.filter((one) => !isDisowned(one))]
      .sort((a, b) => a.size - b.size || a.time - b.time)
      .filter(({ size }, at, all) => size !== all[at - 1]?.size);
    this.bound = start > 0 ? start - 1 : undefined;
  }

  registered(index: number): Registered {
    let [low, high] = [0, this.heads.length - 1];
    while (low < high) {
      const middle = (low + high) >> 1;
      if ((this.heads[middle] as Head).size > index) high = middle;
      else low = middle + 1;
    }
    const latest = (this.heads[low] as Head).time;
    return { earliest: Math.min(this.heads[low - 1]?.time ?? 0, latest), latest };
  }

  sizeAt(time: number): number {
    return this.heads.findLast((head) => head.time <= time)?.size ?? 0;
  }
}

export class Places implements Timing {
  readonly bound: number | undefined;
  private readonly times = new Map<number, number>();

  /** `start` is the position of the first place in the issuer's tree. */
  constructor(places: Place[], head: Pick<Head, "time">, resets: PlacedReset[], start: number) {
    let last = { index: -1, time: 0 };
    for (const { index, time: signed } of places) {
      const time = resets.reduce((least, { entry, to }) => (entry > index ? Math.min(least, to) : least), signed);
      ensure(index > last.index, "the issuer's entries are not in the log's order");
      ensure(
        last.time <= time && time <= head.time,
        `entry ${index} is dated before the one before it, or after the head`,
      );
      this.times.set(index, time);
      last = { index, time };
    }
    this.bound = start > 0 ? places[0]?.index : undefined;
  }

  registered(index: number): Registered {
    const time = this.times.get(index) ?? 0;
    return { earliest: time, latest: time };
  }

  sizeAt(time: number): number {
    return ([...this.times].findLast(([, registered]) => registered <= time)?.[0] ?? -1) + 1;
  }
}

/** Checks that no entry that the evidence leaves out can be dated in the window. */
export function checkStart(timing: Timing, { from }: Scope): void {
  ensure(
    timing.bound === undefined || (from && timing.bound < timing.sizeAt(tooEarlyFor(from))),
    "nothing shows that the entries before the range are older than the window",
  );
}
