// JSON that is about to be hashed, and its two canonical forms.

import { type Bytes, fromHex } from "../encoding/bytes.ts";
import { parseJson } from "../encoding/json.ts";
import { byCodePoint, decodeText, quote } from "../encoding/text.ts";
import { asMap, Members, toJson, type Value } from "../encoding/value.ts";
import { ensure, fail } from "../fault.ts";

const MAX_BYTES = 32 * 2 ** 20;

/** An object with one meaning only: no name in it is repeated, at any depth. */
export function readDocument(file: Bytes, what: string): Members {
  ensure(file.length <= MAX_BYTES, `${what} is larger than the limit of 32 MiB`);
  const document = asMap(parseJson(decodeText(file), what), what);
  const values: Value[] = [document];
  for (const value of values) {
    const inside = value instanceof Members ? asMap(value, what).pairs.map(([, item]) => item) : value;
    if (Array.isArray(inside)) inside.forEach((item) => values.push(item));
  }
  return document;
}

/** A member of what may be an object. Null counts as absent. */
export function member(object: Value | undefined, name: string): Exclude<Value, null> | undefined {
  return object instanceof Members ? (object.get(name) ?? undefined) : undefined;
}

export function textOf(object: Value | undefined, name: string): string | undefined {
  const value = member(object, name);
  return typeof value === "string" ? value : undefined;
}

export function integerOf(object: Value | undefined, name: string): bigint | undefined {
  const value = member(object, name);
  return typeof value === "bigint" ? value : undefined;
}

export function hexOf(object: Value | undefined, name: string, length: number): Bytes | undefined {
  const bytes = fromHex(textOf(object, name) ?? "");
  return bytes?.length === length ? bytes : undefined;
}

export function shown(value: Value | undefined): string {
  if (value === undefined) return "absent";
  return quote(typeof value === "string" ? value : JSON.stringify(toJson(value)));
}

/** RFC 8785, which takes its numbers and strings from JavaScript. */
export function jcs(value: Value): string {
  return write(
    value,
    (a, b) => (a < b ? -1 : 1),
    (scalar) => JSON.stringify(typeof scalar === "bigint" ? Number(scalar) : scalar),
  );
}

/** The form in which CertNode receipts were hashed before v1. */
export function stringified(value: Value): string {
  return JSON.stringify(JSON.parse(write(value, () => 0, jcs)));
}

/** The canonical form of korg-ledger@v1: ASCII, with integers only. */
export function korgCanonical(value: Value): string {
  return write(value, byCodePoint, (scalar) => {
    if (typeof scalar !== "bigint" && typeof scalar !== "number") {
      return JSON.stringify(scalar).replace(
        /[^ -~]/g,
        (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`,
      );
    }
    ensure(
      Math.abs(Number(scalar)) <= Number.MAX_SAFE_INTEGER,
      `${scalar} is outside the format's integer range of ±(2^53−1)`,
    );
    return typeof scalar === "bigint"
      ? String(scalar)
      : fail(`${scalar} is written as a float, and the format has only integers`);
  });
}

function write(value: Value, order: (a: string, b: string) => number, scalar: (value: Value) => string): string {
  if (Array.isArray(value)) return `[${value.map((item) => write(item, order, scalar)).join()}]`;
  if (!(value instanceof Members)) return scalar(value);
  const pairs = value.pairs.toSorted(([a], [b]) => order(a as string, b as string));
  return `{${pairs.map(([name, item]) => `${scalar(name)}:${write(item, order, scalar)}`).join()}}`;
}
