// Entries that the log has erased or expired, and whether they could matter to the question.
//
// A notice is the operator's word. It pairs erased events, so that an honest erasure raises no alarm
// and a violation still shows, but by itself it never makes a verdict `complete`.

import { dateTime, quote } from "../encoding/text.ts";
import type { Notice } from "../log/notice.ts";
import { type Erased, type Expired, lastSecondOf, type Notices } from "../log/notices.ts";
import { concerns } from "./entry.ts";
import { keyOf, toldOf } from "./erased.ts";
import { contains, MAX_SECONDS_AHEAD, micros, type Registered, type Scope } from "./scope.ts";
import type { Covered, Sighting, Sightings } from "./sightings.ts";
import type { Finding } from "./summary.ts";

export class Forgotten {
  /** The erased entries that could matter. */
  private readonly erased = new Set<number>();
  private readonly expired = { all: 0, near: 0 };
  /** Each expiry that took an entry which was not read, with the first such entry. */
  private readonly losses = new Map<Expired, number>();
  /** Whether something judged may belong with an expired entry of any age. */
  private reachesBack = false;
  private readonly falseNotices = new Map<number, Finding>();
  private readonly notices: Notices;

  constructor(
    { notices, covered }: Sightings,
    private readonly scope: Scope,
    private readonly registered: ((index: number) => Registered) | undefined,
  ) {
    this.notices = notices;
    for (const entry of covered) {
      const [erased, expiry] = [notices.erased.get(entry.index), notices.expiryOf(entry.index)];
      // Of another issuer's entry, an audit reads nothing.
      const own: Covered = concerns(entry, scope) ? entry : { ...entry, holds: "unread", event: undefined };
      if (entry.holds === "policy") this.seePolicy(entry.index);
      else if (erased) this.seeErased(own, erased);
      else if (expiry) this.seeExpired(own, expiry);
    }
  }

  /** Notes that the verdict rests on this event, in case it is known only from a notice. */
  relyOn({ index, claims }: Sighting): void {
    if (claims === undefined) this.erased.add(index);
  }

  /** If an expired attempt could be as old as this late one, it may be that one, sent again. */
  seeLate({ index, timestamp }: Sighting): void {
    const lost = this.lostBefore(index);
    this.reachesBack ||= lost !== undefined && timestamp.earliest < micros(lost.latest + 1);
  }

  /** Whether the partner of an unpaired event may have expired. The log keeps the partners of the events that it keeps. */
  mayHavePartner(index: number, isErased: boolean): boolean {
    const lost = this.lostBefore(Infinity);
    return lost !== undefined && (isErased || index < lost.size);
  }

  /** Notes that something judged lacks a partner. */
  needPartner(): void {
    this.reachesBack ||= this.losses.size > 0;
  }

  counts(): { erased: number; expired: number } {
    return { erased: this.erased.size, expired: this.reachesBack ? this.expired.all : this.expired.near };
  }

  findings(): Finding[] {
    const isAsked = (expiry: Expired): boolean =>
      (this.scope.from?.earliest ?? 0n) < micros(lastSecondOf(expiry) + 1) || contains(this.scope, micros(expiry.time));
    const early = this.notices.expiries.filter((expiry) => expiry.breach !== undefined && isAsked(expiry));
    return [
      ...early.map(({ notice, size, breach }) =>
        ofLog("early_expiry", [notice], `entries before ${size} expired against ${breach}`),
      ),
      ...this.falseNotices.values(),
    ];
  }

  private seePolicy(index: number): void {
    const [own, when] = [this.notices.expiries.find(({ notice }) => notice === index), this.registered?.(index)];
    if (own && when && own.time > when.latest + MAX_SECONDS_AHEAD)
      this.refute(index, index, "it is dated after its own registration");
  }

  private seeErased({ index, holds, event }: Covered, erased: Erased): void {
    const told = toldOf(erased);
    const isImpossible = erased.event !== undefined && !told;
    const differs = event ? !told || keyOf(told) !== keyOf(event) : told !== undefined && holds === "other";
    if (isImpossible || differs) this.refute(erased.notice, index, "it does not describe the erased entry as it is");
    // Whatever the notice says, the event may have been dated as far ahead as the log admits.
    const when = this.registered?.(index);
    const ahead = when ? micros(when.latest + MAX_SECONDS_AHEAD) - 1n : 0n;
    const isNear = this.isNear(index, ahead) || this.isNear(index, told?.timestamp.earliest ?? 0n);
    if (holds === "gone" && isNear) this.erased.add(index);
  }

  private seeExpired({ index, holds, event }: Covered, expiry: Expired): void {
    const [when, latest] = [this.registered?.(index), micros(expiry.latest + 1) - 1n];
    if ((when && when.earliest > expiry.registered) || (event && event.timestamp.earliest > latest))
      this.refute(expiry.notice, index, "an expired entry is younger than it says");
    if (holds !== "gone") return;
    this.expired.all++;
    this.expired.near += Number(this.isNear(index, latest));
    if (!this.losses.has(expiry)) this.losses.set(expiry, index);
  }

  /** Whether it is registered or dated late enough to matter. */
  private isNear(index: number, dated: bigint): boolean {
    const from = this.scope.from?.earliest ?? 0n;
    return dated >= from || micros(this.registered?.(index).latest ?? 0) >= from;
  }

  private lostBefore(index: number): Expired | undefined {
    return [...this.losses].findLast(([, first]) => first < index)?.[0];
  }

  private refute(notice: number, entry: number, why: string): void {
    if (!this.falseNotices.has(notice))
      this.falseNotices.set(notice, ofLog("false_notice", [...new Set([entry, notice])], why));
  }
}

/** For someone who watches the log. An erasure's entries come before the notice's own. */
export function listNotices({ all }: Notices): Finding[] {
  return all.map(([index, notice]) => {
    const erased = notice.is === "erased" ? notice.entries.map(({ entry }) => entry) : [];
    const issuer = notice.is === "erased" ? notice.issuer : null;
    return { ...ofLog("notice", [...erased, index], describe(notice)), issuer };
  });
}

function describe(notice: Notice): string {
  switch (notice.is) {
    case "erased":
      return `erased, for the reason ${quote(notice.reason)}`;
    case "expired":
      return `expired: the entries before ${notice.size}, registered by ${dateTime(notice.registered)}`;
    case "retention":
      return `retention: entries stay for ${notice.seconds} s`;
    case "hold":
      return `hold ${quote(notice.name)}: nothing from ${dateTime(notice.from)} on expires, for the reason ${quote(notice.reason)}`;
    case "release":
      return `hold ${quote(notice.name)}: released`;
  }
}

function ofLog(kind: Finding["kind"], entries: number[], detail: string): Finding {
  return { kind, issuer: null, event_id: null, entries, detail };
}
