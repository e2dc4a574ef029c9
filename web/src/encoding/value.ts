// One model for decoded CBOR and JSON. It keeps what the formats' rules depend on and JavaScript's
// own values lose: integers apart from floats, the order of members, and repeated names.

import { ensure, fail } from "../fault.ts";
import { type Bytes, fromBase64, fromHex, toHex } from "./bytes.ts";
import { quote } from "./text.ts";

/** A `bigint` is an integer and a `number` is a float. */
export type Value = bigint | number | string | boolean | null | Bytes | Value[] | Members | Tagged;

export type Json = number | string | boolean | null | Json[] | { [name: string]: Json };

export class Tagged {
  constructor(
    readonly tag: bigint,
    readonly value: Value,
  ) {}
}

export class Members {
  constructor(readonly pairs: readonly (readonly [Value, Value])[]) {}

  get(name: string | bigint): Value | undefined {
    return this.pairs.find(([key]) => key === name)?.[1];
  }

  has(name: string | bigint): boolean {
    return this.get(name) !== undefined;
  }

  /** Every value of that name, so that a repeat cannot hide one. */
  all(name: string): Value[] {
    return this.pairs.filter(([key]) => key === name).map(([, value]) => value);
  }

  without(...names: string[]): Members {
    return new Members(this.pairs.filter(([key]) => typeof key !== "string" || !names.includes(key)));
  }
}

/** A map whose names are text or integers, each used once, and among `known` if that is given. */
export function asMap(value: Value | undefined, what: string, known?: readonly string[]): Members {
  ensure(value instanceof Members, `${what} is missing or is not a map`);
  const seen = new Set<Value>();
  for (const [name] of value.pairs) {
    ensure(
      typeof name === "string" || typeof name === "bigint",
      `${what} has a name that is neither text nor an integer`,
    );
    if (seen.has(name)) fail(`${what} has the duplicate key ${quote(String(name))}`);
    if (known && !known.includes(String(name))) fail(`${what} has the unknown member ${quote(String(name))}`);
    seen.add(name);
  }
  return value;
}

export function asText(value: Value | undefined, what: string): string {
  return typeof value === "string" ? value : fail(`${what} must be text`);
}

export function asBytes(value: Value | undefined, what: string): Bytes {
  return value instanceof Uint8Array ? value : fail(`${what} must be a byte string`);
}

export function asArray(value: Value | undefined, what: string): Value[] {
  return Array.isArray(value) ? value : fail(`${what} must be an array`);
}

/** A size, an index or a time. None comes near 2^53, past which a `number` would round. */
export function asCount(value: Value | undefined, what: string): number {
  const fits = typeof value === "bigint" && value >= 0n && value <= Number.MAX_SAFE_INTEGER;
  return fits ? Number(value) : fail(`${what} must be an unsigned integer below 2^53`);
}

export function asBase64(value: Value | undefined, what: string): Bytes {
  return fromBase64(asText(value, what)) ?? fail(`${what} is not padded base64`);
}

export function asHexHash(value: Value | undefined, what: string): Bytes {
  const hash = fromHex(asText(value, what));
  return hash?.length === 32 ? hash : fail(`${what} must be 64 hex digits`);
}

export function optional<T>(
  value: Value | undefined,
  read: (value: Value, what: string) => T,
  what: string,
): T | undefined {
  return value === undefined ? undefined : read(value, what);
}

/** For showing: bytes become hex, tags are dropped, and a number that JSON cannot hold becomes text. */
export function toJson(value: Value): Json {
  if (typeof value === "bigint") return Number.isSafeInteger(Number(value)) ? Number(value) : String(value);
  if (typeof value === "number") return Number.isFinite(value) ? value : String(value);
  if (value instanceof Uint8Array) return toHex(value);
  if (value instanceof Tagged) return toJson(value.value);
  if (Array.isArray(value)) return value.map(toJson);
  if (!(value instanceof Members)) return value;
  const name = (key: Json): string => (typeof key === "object" && key !== null ? "?" : String(key));
  return Object.fromEntries(value.pairs.map(([key, item]) => [name(toJson(key)), toJson(item)]));
}
