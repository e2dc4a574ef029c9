// What an audit is asked, and which events that draws in.
//
// An issuer chooses its own dates. If they alone decided, an event dated in a period whose audit is
// over would never be judged. So a window also judges what was registered in it.

import { MICROS, showTimestamp, type Timestamp } from "../payload/timestamp.ts";

export const DEFAULT_GRACE = 300;
/** A log admits events dated up to 300 s ahead, and its clock counts whole seconds. */
export const MAX_SECONDS_AHEAD = 301;

/** Durations are in seconds. */
export interface Scope {
  issuer?: string | undefined;
  from?: Timestamp | undefined;
  to?: Timestamp | undefined;
  grace: number;
  /** How long before its attempt an outcome may be dated. */
  skew?: number | undefined;
  /** An event that is registered longer than this after its date is a finding. */
  maxLag?: number | undefined;
  allowUnread?: boolean | undefined;
  /** Whether the verdict may be `complete` on the operator's word about erased entries. */
  acceptErased?: boolean | undefined;
  /** Also list the attempts that have one of these prompt hashes. */
  prompts?: string[] | undefined;
}

/** As a manifest and a verdict have it. Prompts are never written out. */
export type WrittenScope = {
  issuer: string | null;
  from: string | null;
  to: string | null;
  grace: number;
  skew?: number;
  max_lag?: number;
  allow_unread?: true;
  accept_erased?: true;
};

/** When an entry was registered, in Unix seconds on the log's clock. */
export interface Registered {
  earliest: number;
  latest: number;
}

/** Whether something belongs to the window. It is doubtful if the heads at hand lie across the window's end. */
export const [OUTSIDE, DOUBTFUL, INSIDE] = [0, 1, 2] as const;
export type Reach = typeof OUTSIDE | typeof DOUBTFUL | typeof INSIDE;

export function widest(reaches: Reach[]): Reach {
  return reaches.reduce((one, other) => (other > one ? other : one), OUTSIDE);
}

export function micros(seconds: number): bigint {
  const whole = Math.floor(seconds);
  return BigInt(whole) * MICROS + BigInt(Math.round((seconds - whole) * 1e6));
}

export function hasWindow({ from, to }: Scope): boolean {
  return !from || !to || from.earliest < to.earliest;
}

export function contains({ from, to }: Scope, time: bigint): boolean {
  return (!from || from.earliest <= time) && (!to || time < to.earliest);
}

/** The last second at which a log could not yet have admitted an event of that date. It may be negative. */
export function tooEarlyFor(date: Timestamp): number {
  return Number(date.earliest / MICROS) - MAX_SECONDS_AHEAD;
}

export function reachOf(scope: Scope, { earliest, latest }: Registered): Reach {
  if (contains(scope, micros(latest))) return INSIDE;
  const end = scope.to?.earliest;
  return end !== undefined && micros(earliest) < end && end <= micros(latest) ? DOUBTFUL : OUTSIDE;
}

export function scopeToJson({ issuer, from, to, grace, skew, maxLag, allowUnread, acceptErased }: Scope): WrittenScope {
  return {
    issuer: issuer ?? null,
    from: from ? showTimestamp(from) : null,
    to: to ? showTimestamp(to) : null,
    grace,
    ...(skew ? { skew } : {}),
    ...(maxLag === undefined ? {} : { max_lag: maxLag }),
    ...(allowUnread ? { allow_unread: true } : {}),
    ...(acceptErased ? { accept_erased: true } : {}),
  };
}
