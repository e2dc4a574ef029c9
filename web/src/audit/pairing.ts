// The completeness invariant (refusal events, section 3.6), by the rules of docs/evidence-files.md.

import type { Kind } from "../payload/claims.ts";
import { fingerprint, type RefusalEvent } from "../payload/event.ts";
import { isBefore, type Timestamp } from "../payload/timestamp.ts";

/** Times are microseconds since 1970. */
export interface Bounds {
  from: bigint | undefined;
  to: bigint | undefined;
  /** The entries below this index are past the grace period. */
  overdueBelow: number;
  /** Whether the entries start at 0. If not, an outcome's attempt may be among those before. */
  isWhole: boolean;
}

export type Finding = {
  kind:
    | "missing_outcome"
    | "orphan_outcome"
    | "multiple_outcomes"
    | "outcome_before_attempt"
    | "conflicting_event"
    | "invalid_entry";
  issuer: string | null;
  event_id: string | null;
  entries: number[];
};

export type AuditResult = {
  verdict: "complete" | "violated" | "pending" | "empty";
  counts: Record<Kind, number>;
  repeats: number;
  wrapped: number;
  pending: number;
  findings: Finding[];
};

interface Sighting {
  index: number;
  kind: Kind | undefined;
  timestamp: Timestamp;
  isWrapped: boolean;
  /** For an outcome, the name that its `attempt-id` gives. */
  closes: Name | undefined;
}

/** All that is known under one issuer and id. */
interface Name {
  issuer: string;
  id: string;
  event?: Sighting;
  fingerprints: Set<string>;
  repeats: Sighting[];
  conflicts: Sighting[];
  outcomes: Sighting[];
}

/** Entries are added in the log's order. */
export class Pairing {
  private readonly names = new Map<string, Name>();
  private readonly invalid: Finding[] = [];
  private wrappedOthers = 0;

  addInvalid(index: number, issuer: string | undefined): void {
    this.invalid.push({ kind: "invalid_entry", issuer: issuer ?? null, event_id: null, entries: [index] });
  }

  /** An authorized entry, which may hold no event. */
  add(index: number, event: RefusalEvent | undefined, isWrapped: boolean): void {
    if (!event) {
      this.wrappedOthers += Number(isWrapped);
      return;
    }
    const name = this.name(event.issuer, event.id);
    const closes = event.attemptId === undefined ? undefined : this.name(event.issuer, event.attemptId);
    const sighting = { index, kind: event.kind, timestamp: event.timestamp, isWrapped, closes };
    const claims = fingerprint(event);
    if (name.event) (name.fingerprints.has(claims) ? name.repeats : name.conflicts).push(sighting);
    else closes?.outcomes.push(sighting);
    name.event ??= sighting;
    name.fingerprints.add(claims);
  }

  result({ from, to, overdueBelow, isWhole }: Bounds): AuditResult {
    const isSelected = (sighting: Sighting): boolean => {
      const time = (attemptOf(sighting.closes) ?? sighting).timestamp.earliest;
      return (from === undefined || time >= from) && (to === undefined || time < to);
    };
    const isOverdue = ({ index }: Sighting): boolean => index < overdueBelow;
    const counts = { ATTEMPT: 0, DENY: 0, GENERATE: 0, ERROR: 0 };
    const findings = [...this.invalid];
    let [repeats, wrapped, pending] = [0, this.wrappedOthers, 0];

    for (const name of this.names.values()) {
      const { event, conflicts, outcomes } = name;
      const report = (kind: Finding["kind"], sightings: Sighting[]): void => {
        const entries = sightings.map(({ index }) => index).sort((a, b) => a - b);
        findings.push({ kind, issuer: name.issuer, event_id: name.id, entries });
      };
      if (event) {
        if (event.kind && isSelected(event)) counts[event.kind]++;
        repeats += name.repeats.filter(isSelected).length;
        wrapped += [event, ...name.repeats, ...conflicts].filter(
          (sighting) => sighting.isWrapped && isSelected(sighting),
        ).length;
        if (conflicts.length > 0 && [event, ...conflicts].some(isSelected))
          report("conflicting_event", [event, ...conflicts]);
      }
      const attempt = attemptOf(name);
      const selected = outcomes.filter(isSelected);
      if (outcomes.length > 1 && selected.length > 0)
        report("multiple_outcomes", attempt ? [attempt, ...outcomes] : outcomes);
      if (!attempt) {
        const orphans = isWhole ? selected.filter(isOverdue) : [];
        if (orphans.length > 0) report("orphan_outcome", orphans);
        pending += selected.length - orphans.length;
      } else if (outcomes.length === 0 && isSelected(attempt)) {
        if (isOverdue(attempt)) report("missing_outcome", [attempt]);
        else pending++;
      } else {
        for (const outcome of selected) {
          if (isBefore(outcome.timestamp, attempt.timestamp)) report("outcome_before_attempt", [attempt, outcome]);
        }
      }
    }
    const isEmpty = Object.values(counts).every((count) => count === 0);
    const verdict = findings.length > 0 ? "violated" : pending > 0 ? "pending" : isEmpty ? "empty" : "complete";
    return { verdict, counts, repeats, wrapped, pending, findings: findings.sort(byEntries) };
  }

  private name(issuer: string, id: string): Name {
    const key = JSON.stringify([issuer, id]);
    const name = this.names.get(key) ?? {
      issuer,
      id,
      fingerprints: new Set(),
      repeats: [],
      conflicts: [],
      outcomes: [],
    };
    this.names.set(key, name);
    return name;
  }
}

function attemptOf(name: Name | undefined): Sighting | undefined {
  return name?.event?.kind === "ATTEMPT" ? name.event : undefined;
}

function byEntries(a: Finding, b: Finding): number {
  let at = 0;
  while (at < a.entries.length && a.entries[at] === b.entries[at]) at++;
  return (a.entries[at] ?? -1) - (b.entries[at] ?? -1) || (a.kind < b.kind ? -1 : 1);
}
