// All of a log's notices, and the promises that they make.

import { type Bytes, equal } from "../encoding/bytes.ts";
import { quote } from "../encoding/text.ts";
import { ensure } from "../fault.ts";
import type { ErasedEntry, Expiry, Notice } from "./notice.ts";

/** `notice` is the index of the entry that announces it. */
export type Erased = ErasedEntry & { notice: number; issuer: string; reason: string };
/** `breach` names the promise that it broke. */
export type Expired = Expiry & { notice: number; breach: string | undefined };

const DIGEST_BYTES = 32;

/** No statement is as short as the digest that a log serves in place of a forgotten one. */
export function isDigest(served: Bytes): boolean {
  return served.length === DIGEST_BYTES;
}

/** The last second in which one of its entries is registered or dated. */
export function lastSecondOf({ registered, latest }: Expiry): number {
  return Math.max(registered, latest);
}

/** Only a verified policy or issuer's proof fills it. */
export class Notices {
  /** Each with the index of its own entry, oldest first. */
  readonly all: [number, Notice][] = [];
  readonly erased = new Map<number, Erased>();
  readonly expiries: Expired[] = [];
  private readonly periods: { notice: number; seconds: number }[] = [];
  /** The start of each hold that is in force, by its name. */
  private readonly holds = new Map<string, number>();

  /** The entries below this index may have expired. */
  get expired(): number {
    return this.expiries.at(-1)?.size ?? 0;
  }

  /** The first expiry that covers an entry. */
  expiryOf(index: number): Expired | undefined {
    return index < this.expired ? this.expiries.find(({ size }) => index < size) : undefined;
  }

  /** Whether `served` is a digest that a notice lets stand for the entry. */
  accountFor(index: number, served: Bytes): boolean {
    const erased = this.erased.get(index);
    return erased ? equal(erased.digest, served) : isDigest(served) && index < this.expired;
  }

  add(index: number, notice: Notice): void {
    switch (notice.is) {
      case "erased":
        for (const one of notice.entries) {
          const isNew = one.entry < index && !this.erased.has(one.entry);
          ensure(isNew, `entry ${one.entry} is erased already, or not yet logged`);
          this.erased.set(one.entry, { ...one, notice: index, issuer: notice.issuer, reason: notice.reason });
        }
        break;
      case "expired":
        ensure(
          notice.size > this.expired && notice.size <= index,
          "an expiry must go past the one before it, and not past its own notice",
        );
        this.expiries.push({ ...notice, notice: index, breach: this.breachBy(notice) });
        break;
      case "retention":
        this.periods.push({ notice: index, seconds: notice.seconds });
        break;
      case "hold":
        ensure(!this.holds.has(notice.name), `there is a hold named ${quote(notice.name)} already`);
        this.holds.set(notice.name, notice.from);
        break;
      case "release":
        ensure(this.holds.delete(notice.name), `there is no hold named ${quote(notice.name)}`);
    }
    this.all.push([index, notice]);
  }

  private breachBy(expiry: Expiry): string | undefined {
    // A shorter period does not free the entries that were promised a longer one.
    const first = this.periods.findLastIndex(({ notice }) => notice < this.expired);
    const period = this.periods.slice(Math.max(first, 0)).reduce((most, { seconds }) => Math.max(most, seconds), 0);
    if (Math.max(expiry.time - expiry.registered, 0) < period) return `the announced retention period of ${period} s`;
    const hold = [...this.holds].find(([, from]) => from <= lastSecondOf(expiry));
    return hold && `the hold ${quote(hold[0])}`;
  }
}
