// Walking DER or BER in place (X.690). Signatures cover bytes as they were sent, so nothing is encoded again.

import { ensure, fail } from "../fault.ts";
import { type Bytes, concat } from "./bytes.ts";

export const TAG = {
  boolean: 0x01,
  integer: 0x02,
  bits: 0x03,
  octets: 0x04,
  oid: 0x06,
  utcTime: 0x17,
  generalizedTime: 0x18,
  sequence: 0x30,
  set: 0x31,
  /** A constructed `[0]`; add to it for `[1]` and on. */
  tagged: 0xa0,
};

export interface Element {
  tag: number;
  /** With its tag and length. */
  whole: Bytes;
  contents: Bytes;
}

/** BER also allows lengths that are indefinite or longer than needed, and octet strings in pieces. */
type Rules = "DER" | "BER";

const CONSTRUCTED = 0x20;
const INDEFINITE = 0x80;
const MAX_DEPTH = 24;
const MAX_OID_BYTES = 128;

/** The elements that remain of a sequence or a set. */
export class Fields {
  constructor(
    private rest: Bytes,
    private readonly rules: Rules = "DER",
  ) {}

  /** The fields of the sequence that is all of `encoded`. */
  static of(encoded: Bytes, rules: Rules = "DER"): Fields {
    return new Fields(encoded, rules).last(TAG.sequence);
  }

  get nextTag(): number | undefined {
    return this.rest[0];
  }

  any(depth = 0): Element {
    const start = this.rest;
    const [tag, first] = start;
    this.require(tag !== undefined && first !== undefined, "a field is missing");
    this.require(tag !== 0 && (tag & 0x1f) !== 0x1f, "a field has an unknown tag");
    let [from, length, trailer] = [2, first, 0];
    if (first === INDEFINITE) {
      this.require(this.rules === "BER" && (tag & CONSTRUCTED) !== 0, "a field has no length");
      this.require(depth < MAX_DEPTH, `it nests deeper than ${MAX_DEPTH}`);
      const inner = new Fields(start.subarray(from), this.rules);
      while (inner.rest[0] !== 0 || inner.rest[1] !== 0) inner.any(depth + 1);
      [length, trailer] = [start.length - from - inner.rest.length, 2];
    } else if (first > INDEFINITE) {
      from += first - INDEFINITE;
      length = start.subarray(2, from).reduce((sum, byte) => sum * 256 + byte, 0);
      this.require(this.rules === "BER" || (length >= 128 && start[2] !== 0), "a length is not in its shortest form");
    }
    const end = from + length + trailer;
    this.require(end <= start.length, "it ends in the middle of a field");
    this.rest = start.subarray(end);
    return { tag, whole: start.subarray(0, end), contents: start.subarray(from, from + length) };
  }

  optional(tag: number): Element | undefined {
    return this.nextTag === tag ? this.any() : undefined;
  }

  take(tag: number): Element {
    return this.optional(tag) ?? fail(`bad ${this.rules}: a field with tag ${tag} is missing`);
  }

  enter(tag: number): Fields {
    return new Fields(this.take(tag).contents, this.rules);
  }

  /** Enters a field that nothing may follow. */
  last(tag: number): Fields {
    const inner = this.enter(tag);
    this.end();
    return inner;
  }

  /** Reads what remains, an item at a time. */
  each<T>(read: (fields: Fields) => T): T[] {
    const items: T[] = [];
    while (this.nextTag !== undefined) items.push(read(this));
    return items;
  }

  end(): void {
    this.require(this.rest.length === 0, `${this.rest.length} byte(s) follow the last field`);
  }

  /** The value of an octet string, with its pieces joined. */
  octets(depth = 0): Bytes {
    if (this.rules === "DER" || this.nextTag !== (TAG.octets | CONSTRUCTED)) return this.take(TAG.octets).contents;
    this.require(depth < MAX_DEPTH, `it nests deeper than ${MAX_DEPTH}`);
    return concat(this.enter(TAG.octets | CONSTRUCTED).each((pieces) => pieces.octets(depth + 1)));
  }

  /** A BOOLEAN that is false where it is left out. */
  flag(): boolean {
    const [value, ...more] = this.optional(TAG.boolean)?.contents ?? [0];
    this.require((value === 0 || value === 0xff) && more.length === 0, "a flag is neither true nor false");
    return value === 0xff;
  }

  /** In dotted form (section 8.19). */
  oid(): string {
    const { contents } = this.take(TAG.oid);
    const isWhole = contents.length <= MAX_OID_BYTES && (contents.at(-1) ?? 0x80) < 0x80;
    const isShortest = contents.every((byte, at) => byte !== 0x80 || (contents[at - 1] ?? 0) >= 0x80);
    this.require(isWhole && isShortest, "an object identifier cannot be read");
    const arcs: bigint[] = [];
    let arc = 0n;
    for (const byte of contents) {
      arc = (arc << 7n) | BigInt(byte & 0x7f);
      if (byte >= 0x80) continue;
      const top = arc < 80n ? arc / 40n : 2n;
      arcs.push(...(arcs.length === 0 ? [top, arc - 40n * top] : [arc]));
      arc = 0n;
    }
    return arcs.join(".");
  }

  /** The identifier of an AlgorithmIdentifier. */
  algorithm(): string {
    return this.enter(TAG.sequence).oid();
  }

  private require(holds: boolean, problem: string): asserts holds {
    ensure(holds, `bad ${this.rules}: ${problem}`);
  }
}

/** A UTCTime or a GeneralizedTime in UTC, as RFC 3339 writes it. */
export function timeOf({ tag, contents }: Element): string {
  const written = String.fromCharCode(...contents.subarray(0, 40));
  const century = tag !== TAG.utcTime ? "" : written < "50" ? "20" : "19";
  const [, ...parts] = /^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(\.\d{1,9})?Z$/.exec(century + written) ?? [];
  const [year, month, day, hour, minute, second, fraction = ""] = parts;
  const whole = `${year}-${month}-${day}T${hour}:${minute}:${second}`;
  const isTime = (tag === TAG.utcTime || tag === TAG.generalizedTime) && !Number.isNaN(Date.parse(`${whole}Z`));
  ensure(isTime && new Date(`${whole}Z`).toISOString().startsWith(whole), "a time is not a time in UTC");
  return `${whole}${fraction.replace(/\.?0*$/, "")}Z`;
}
