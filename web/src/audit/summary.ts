// What an audit found, under the names that `tallylog verify --json` gives it.

import type { Kind } from "../payload/claims.ts";

export type Finding = {
  kind:
    | "missing_outcome"
    | "orphan_outcome"
    | "multiple_outcomes"
    | "outcome_before_attempt"
    | "conflicting_event"
    | "invalid_entry"
    | "late_registration"
    | "unread_entry"
    | "early_expiry"
    | "false_notice"
    | "notice";
  issuer: string | null;
  event_id: string | null;
  entries: number[];
  /** It may quote the operator. */
  detail?: string;
};

/** In seconds, each cut to three significant digits. */
export type Delays = Record<"min" | "p50" | "p90" | "p99" | "max", number>;

export type PromptMatch = {
  issuer: string;
  event_id: string;
  entry: number;
  timestamp: string;
  outcomes: { type: Kind; entry: number; label: string | null }[];
};

export type Summary = {
  verdict: "complete" | "violated" | "pending" | "partial" | "empty";
  counts: Record<Kind, number>;
  repeats: number;
  wrapped: number;
  pending: number;
  late: number;
  unread: number;
  unread_entries: Finding[];
  undecided: number;
  /** The forgotten entries that could bear on the question. */
  erased: number;
  expired: number;
  findings: Finding[];
  /** Those that have a judged event. */
  issuers: Record<string, { registration_lag: Delays }>;
  /** Only if the scope has prompts. */
  prompt_matches?: PromptMatch[];
};

export function byEntries(a: Finding, b: Finding): number {
  let at = 0;
  while (at < a.entries.length && a.entries[at] === b.entries[at]) at++;
  return (a.entries[at] ?? -1) - (b.entries[at] ?? -1) || (a.kind < b.kind ? -1 : 1);
}

export function delaysOf(micros: bigint[]): Delays {
  const sorted = micros.toSorted((a, b) => Number(a - b));
  const percentile = (percent: number): number => {
    const digits = String(sorted[Math.max(Math.ceil((sorted.length * percent) / 100) - 1, 0)]);
    return Number(digits.slice(0, 3).padEnd(digits.length, "0")) / 1e6;
  };
  return { min: percentile(0), p50: percentile(50), p90: percentile(90), p99: percentile(99), max: percentile(100) };
}
