// The time of a refusal event (section 3.1), and how precisely it was given.

import { dateTime } from "../encoding/text.ts";
import { Tagged, type Value } from "../encoding/value.ts";
import { ensure, fail } from "../fault.ts";

export const MICROS = 1_000_000n;

const EPOCH_LIMIT = 1e11;
const DATE_TIME = /^(\d{4}-\d\d-\d\d)[Tt ](\d\d:\d\d):(\d\d)(?:\.(\d+))?([Zz]|[+-]\d\d:\d\d)?$/;

/** In microseconds since 1970. It covers its last digit: `.123` stands for any moment up to `.123999`. */
export interface Timestamp {
  earliest: bigint;
  latest: bigint;
}

export function readTimestamp(claim: Value, encoding: "json" | "cbor"): Timestamp {
  const [tag, value] = claim instanceof Tagged ? [claim.tag, claim.value] : [undefined, claim];
  const isJson = encoding === "json";
  if (typeof value === "bigint" && (tag ?? 1n) === 1n) return fromEpoch(Number(value), 0, 0);
  if (typeof value === "number" && (isJson || tag === 1n)) {
    const micros = Math.round((value % 1) * 1e6);
    // A float does not show its trailing zeros.
    const decimals = [1, 2, 3, 4, 5].find((shown) => micros % 10 ** (6 - shown) === 0) ?? 6;
    return fromEpoch(Math.floor(value), micros, decimals);
  }
  if (typeof value === "string" && (isJson || tag === 0n)) return readDateTime(value);
  return fail(
    isJson
      ? "must be Unix seconds or an RFC 3339 date-time"
      : "must be tag 0 on an RFC 3339 date-time, tag 1 on a number, or an integer",
  );
}

export function readDateTime(text: string): Timestamp {
  const problem = "must be an RFC 3339 date-time, such as 2026-01-29T14:03:45Z";
  const [, day, minute, second, fraction = "", zone] = DATE_TIME.exec(text) ?? fail(problem);
  ensure(zone, "has no time zone; end it with Z or an offset such as +01:00");
  // A leap second counts as the one before it. `Date` would turn 30 February into March.
  const clock = `${day}T${minute}:${second === "60" ? "59" : second}Z`;
  const seconds = Date.parse(clock) / 1000;
  const [hours, minutes] = [Number(zone.slice(1, 3)), Number(zone.slice(4))];
  ensure(dateTime(seconds) === clock && hours <= 25 && minutes <= 59, problem);
  const offset = (zone.startsWith("-") ? -60 : 60) * (60 * hours + minutes);
  return fromEpoch(
    seconds - offset,
    Math.round(Number(fraction.padEnd(7, "0").slice(0, 7)) / 10),
    Math.min(fraction.length, 6),
  );
}

export function isBefore(one: Timestamp, other: Timestamp): boolean {
  return one.latest < other.earliest;
}

export function isWholeSecond({ earliest, latest }: Timestamp): boolean {
  return latest - earliest === MICROS - 1n;
}

export function showTimestamp(time: Timestamp): string {
  const whole = dateTime(Number(time.earliest / MICROS));
  return isWholeSecond(time) ? whole : whole.replace("Z", `.${String(time.earliest % MICROS).padStart(6, "0")}Z`);
}

function fromEpoch(seconds: number, micros: number, decimals: number): Timestamp {
  ensure(!(seconds >= EPOCH_LIMIT), "is 1e11 or more; is it in milliseconds? Give Unix seconds");
  ensure(seconds >= 0, "must not be before 1970");
  const earliest = BigInt(seconds) * MICROS + BigInt(micros);
  return { earliest, latest: earliest + 10n ** BigInt(6 - decimals) - 1n };
}
