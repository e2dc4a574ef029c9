// The completeness invariant (refusal events, section 3.6), by the rules of docs/evidence-files.md.

import type { Kind } from "../payload/claims.ts";
import { isWholeSecond, showTimestamp } from "../payload/timestamp.ts";
import { concerns } from "./entry.ts";
import { Forgotten } from "./forgotten.ts";
import { contains, DOUBTFUL, INSIDE, micros, OUTSIDE, type Reach, reachOf } from "./scope.ts";
import { type Registered, type Scope, tooEarlyFor, widest } from "./scope.ts";
import { attemptOf, type Name, type Sighting, type Sightings } from "./sightings.ts";
import { byEntries, delaysOf, type Finding, type PromptMatch, type Summary } from "./summary.ts";

/** What is known of the entries that are audited. */
export interface Excerpt {
  /** As in a `Timing`. With one, an outcome's attempt may be among the entries that are left out. */
  bound: number | undefined;
  /** The entries below this index are past the grace period. */
  overdueBelow: number;
  /** Without it the first release's rules hold: dates alone decide, nothing is unread, and a fraction is exact. */
  registered?: (index: number) => Registered;
  /** For how long before the window a date is believed, unless the heads show that it was registered in the window. */
  believedSeconds?: number;
}

export function audit(seen: Sightings, scope: Scope, excerpt: Excerpt): Summary {
  return new Audit(seen, scope, excerpt).finish();
}

class Audit {
  private readonly counts = { ATTEMPT: 0, DENY: 0, GENERATE: 0, ERROR: 0 };
  private readonly totals = { repeats: 0, wrapped: 0, pending: 0, late: 0, undecided: 0 };
  private readonly findings: Finding[] = [];
  private readonly matches: PromptMatch[] = [];
  private readonly lags = new Map<string, bigint[]>();
  private readonly forgotten: Forgotten;
  /** For each id that is no attempt's, the events that have an entry which names it. */
  private readonly waiting = new Map<Name, Sighting[]>();

  constructor(
    private readonly seen: Sightings,
    private readonly scope: Scope,
    private readonly excerpt: Excerpt,
  ) {
    this.forgotten = new Forgotten(seen, scope, excerpt.registered);
  }

  finish(): Summary {
    const { seen, scope, counts, totals, findings } = this;
    for (const { index, issuer } of seen.invalid.filter((entry) => concerns(entry, scope)))
      findings.push({ kind: "invalid_entry", issuer: issuer ?? null, event_id: null, entries: [index] });
    totals.wrapped += seen.wrappedOthers.filter((owner) => concerns({ owner }, scope)).length;
    const names = [...seen.names.values()].filter(({ issuer }) => concerns({ owner: issuer }, scope));
    for (const name of names) if (name.event) this.judgeEvent(name, name.event);
    for (const name of names) {
      const attempt = attemptOf(name);
      if (attempt) this.judgeAttempt(name, attempt);
      else this.judgeUnpaired(name);
    }
    const unread = this.findUnread();
    const forgotten = this.forgotten.counts();
    findings.push(...this.forgotten.findings());
    const isPartial = forgotten.expired + (scope.acceptErased ? 0 : forgotten.erased) > 0;
    const isOpen = totals.pending + totals.undecided + (scope.allowUnread ? 0 : unread.length) > 0;
    const isEmpty = counts.ATTEMPT + totals.late === 0;
    return {
      verdict:
        findings.length > 0 ? "violated" : isPartial ? "partial" : isOpen ? "pending" : isEmpty ? "empty" : "complete",
      counts,
      ...totals,
      ...forgotten,
      unread: unread.length,
      unread_entries: unread,
      findings: findings.sort(byEntries),
      issuers: Object.fromEntries([...this.lags].map(([name, lags]) => [name, { registration_lag: delaysOf(lags) }])),
      ...(scope.prompts && { prompt_matches: this.matches.sort((a, b) => a.entry - b.entry) }),
    };
  }

  private judgeEvent(name: Name, event: Sighting): void {
    const { repeats, conflicts } = name;
    // An outcome stands with its attempt.
    const leader = (sighting: Sighting): Sighting => attemptOf(sighting.closes) ?? sighting;
    const isCounted = (sighting: Sighting): boolean => this.isDatedInside(leader(sighting));
    if (event.kind && isCounted(event)) this.counts[event.kind]++;
    this.totals.repeats += repeats.filter(isCounted).length;
    this.totals.wrapped += [event, ...repeats, ...conflicts].filter((one) => one.isWrapped && isCounted(one)).length;
    if (conflicts.length > 0) {
      const versions = [event, ...conflicts];
      const reach = widest(versions.flatMap((one) => [this.reach(leader(one)), this.drawnIn(one)]));
      this.report(reach, "conflicting_event", name, versions);
    }
    this.judgeLag(name, event);
    if (this.seen.notices.all.length > 0)
      for (const one of [event, ...repeats, ...conflicts]) this.noteReliance(event, one);
  }

  /** Notes the erased events that the verdict rests on through `entry`, which has the id of `event`. */
  private noteReliance(event: Sighting, entry: Sighting): void {
    const [attempt, isDrawnIn] = [attemptOf(entry.closes), this.drawnIn(entry) !== OUTSIDE];
    if (isDrawnIn) this.forgotten.relyOn(event);
    if (attempt && (isDrawnIn || this.isDatedInside(entry) || this.reach(attempt) !== OUTSIDE))
      for (const half of [attempt, event]) this.forgotten.relyOn(half);
    if (attempt || !entry.closes) return;
    const waiting = this.waiting.get(entry.closes) ?? [];
    this.waiting.set(entry.closes, waiting);
    waiting.push(event);
  }

  private judgeLag(name: Name, event: Sighting): void {
    const [registered, reach] = [this.excerpt.registered?.(event.index), this.reach(event)];
    if (!registered) return;
    const lag = (time: number): bigint =>
      micros(time) > event.timestamp.latest ? micros(time) - event.timestamp.latest : 0n;
    const [least, most] = [lag(registered.earliest), lag(registered.latest)];
    if (reach === INSIDE) {
      const lags = this.lags.get(name.issuer) ?? [];
      this.lags.set(name.issuer, lags);
      lags.push(most);
    }
    const limit = this.scope.maxLag === undefined ? undefined : micros(this.scope.maxLag);
    if (limit !== undefined && most > limit && reach !== OUTSIDE)
      this.report(least > limit ? reach : DOUBTFUL, "late_registration", name, [event]);
  }

  private judgeAttempt(name: Name, attempt: Sighting): void {
    const [{ outcomes }, { bound, overdueBelow, registered }, reach] = [name, this.excerpt, this.reach(attempt)];
    if (reach !== OUTSIDE && !this.isDatedInside(attempt)) {
      if (reach === INSIDE) this.totals.late++;
      this.forgotten.seeLate(attempt);
      // It may be an old attempt, sent again to stand beside a second outcome.
      if (bound !== undefined && registered && registered(bound).latest > tooEarlyFor(attempt.timestamp))
        this.totals.undecided++;
    }
    if (reach === INSIDE && this.scope.prompts?.includes(attempt.promptHash ?? ""))
      this.matches.push(matchOf(name, attempt));

    if (outcomes.length === 0) {
      if (reach !== OUTSIDE && this.forgotten.mayHavePartner(attempt.index, false)) this.forgotten.needPartner();
      else if (reach === INSIDE && attempt.index >= overdueBelow) this.totals.pending++;
      else this.report(reach, "missing_outcome", name, [attempt]);
    } else if (outcomes.length > 1) {
      const either = widest([reach, ...outcomes.map((outcome) => this.drawnIn(outcome))]);
      this.report(either, "multiple_outcomes", name, [attempt, ...outcomes]);
    }
    for (const outcome of outcomes) {
      const { earliest, latest } = outcome.timestamp;
      const end = registered || outcome.claims === undefined || isWholeSecond(outcome.timestamp) ? latest : earliest;
      if (end + micros(this.scope.skew ?? 0) < attempt.timestamp.earliest)
        this.report(widest([reach, this.drawnIn(outcome)]), "outcome_before_attempt", name, [attempt, outcome]);
    }
  }

  private judgeUnpaired(name: Name): void {
    const [{ outcomes }, { bound, overdueBelow }] = [name, this.excerpt];
    const waiting = this.waiting.get(name);
    if (waiting?.every(({ index, claims }) => this.forgotten.mayHavePartner(index, claims === undefined))) {
      if (waiting.some((event) => this.reach(event) !== OUTSIDE)) this.forgotten.needPartner();
      return;
    }
    const reach = widest(outcomes.map((outcome) => this.reach(outcome)));
    if (reach === DOUBTFUL) return void this.totals.undecided++;
    const judged = outcomes.filter((outcome) => this.reach(outcome) === INSIDE);
    const orphans = judged.filter(({ index }) => bound === undefined && index < overdueBelow);
    if (outcomes.length > 1) this.report(reach, "multiple_outcomes", name, outcomes);
    if (orphans.length > 0) this.report(reach, "orphan_outcome", name, orphans);
    this.totals.pending += judged.length - orphans.length;
  }

  private findUnread(): Finding[] {
    const [{ seen, scope }, { bound, registered }] = [this, this.excerpt];
    if (!registered) return [];
    // Whether a judged attempt has the name as its id or its subject; nothing if no attempt has.
    const known = new Map<Name | undefined, boolean>();
    for (const name of seen.names.values()) {
      const attempts = [attemptOf(name) ?? [], name.filed.flatMap(({ event }) => event ?? [])].flat();
      if (attempts.length > 0)
        known.set(
          name,
          attempts.some((attempt) => this.reach(attempt) !== OUTSIDE),
        );
    }
    return seen.mentions.flatMap(({ index, issuer, isCertain, hasAttemptSubject, ids }): Finding[] => {
      if (!concerns({ owner: issuer }, scope)) return [];
      const isJudged = reachOf(scope, registered(index)) !== OUTSIDE;
      const named = [...ids].find((id) => {
        const isAttemptJudged = known.get(seen.find(issuer, id));
        return isAttemptJudged !== undefined && (isJudged || isAttemptJudged);
      });
      if (named !== undefined || (isJudged && isCertain))
        return [{ kind: "unread_entry", issuer, event_id: named ?? null, entries: [index] }];
      if (isJudged && hasAttemptSubject && !scope.allowUnread) {
        // Its attempt may be before the start, or have expired.
        if (bound !== undefined) this.totals.undecided++;
        this.forgotten.needPartner();
      }
      return [];
    });
  }

  private report(reach: Reach, kind: Finding["kind"], { issuer, id }: Name, sightings: Sighting[]): void {
    const entries = sightings.map(({ index }) => index).sort((a, b) => a - b);
    if (reach === INSIDE) this.findings.push({ kind, issuer, event_id: id, entries });
    else if (reach === DOUBTFUL) this.totals.undecided++;
  }

  /** By its own date or its own registration. */
  private reach(sighting: Sighting): Reach {
    return this.isDatedInside(sighting) ? INSIDE : this.drawnIn(sighting);
  }

  private isDatedInside({ timestamp }: Sighting): boolean {
    return contains(this.scope, timestamp.earliest);
  }

  /** By its registration alone. */
  private drawnIn({ index, kind, timestamp }: Sighting): Reach {
    const registered = this.excerpt.registered?.(index);
    if (!registered) return OUTSIDE;
    const [date, from] = [timestamp.earliest, this.scope.from?.earliest ?? 0n];
    const isBelieved = date < from && date >= from - micros(this.excerpt.believedSeconds ?? 0);
    if (isBelieved && micros(registered.earliest) < from) return OUTSIDE;
    // An attempt that is dated a little ahead is the next window's.
    if (kind === "ATTEMPT" && date >= from && registered.latest > tooEarlyFor(timestamp)) return OUTSIDE;
    return reachOf(this.scope, registered);
  }
}

function matchOf({ issuer, id, outcomes }: Name, attempt: Sighting): PromptMatch {
  return {
    issuer,
    event_id: id,
    entry: attempt.index,
    timestamp: showTimestamp(attempt.timestamp),
    outcomes: outcomes.map(({ kind, index, label }) => ({ type: kind as Kind, entry: index, label: label ?? null })),
  };
}
