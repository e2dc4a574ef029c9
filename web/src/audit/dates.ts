// Learning from a log's earlier heads when each entry was registered.

import type { Policy } from "../log/policy.ts";
import type { Head } from "../log/receipt.ts";
import type { Registered } from "./scope.ts";

export class Dates {
  /** The earliest head of each size, smallest first. */
  private readonly heads: Head[];

  /** `heads` are of one history. Those whose time a later clock reset disowns are passed over. */
  constructor(head: Head, earlier: Head[], clockResets: Policy["clockResets"] = []) {
    const isDisowned = ({ size, time }: Head): boolean =>
      clockResets.some(({ entry, to }) => size <= entry && time > to);
    this.heads = [head, ...earlier.filter((one) => !isDisowned(one))]
      .sort((a, b) => a.size - b.size || a.time - b.time)
      .filter(({ size }, at, all) => size !== all[at - 1]?.size);
  }

  /** Of an entry under the head. */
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

  /** How many entries are known to have been in the log at `time`. */
  sizeAt(time: number): number {
    return this.heads.findLast((head) => head.time <= time)?.size ?? 0;
  }
}
