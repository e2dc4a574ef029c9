// RFC 8949: all of it for reading, and the little that signatures and thumbprints need for writing.

import { ensure, fail } from "../fault.ts";
import { type Bytes, concat, toHex, utf8 } from "./bytes.ts";
import { strictly } from "./text.ts";
import { Members, Tagged, type Value } from "./value.ts";

const MAX_DEPTH = 64;
const MAX_ITEMS = 2 ** 20;
const INDEFINITE = 31;
const BREAK = 0xff;

/** Decodes bytes that hold exactly one item. `what` names them in faults. */
export function decodeCbor(bytes: Bytes, what: string, forUndefined: Value = null): Value {
  const reader = new Reader(bytes, what, forUndefined);
  const value = reader.item(0);
  ensure(reader.left === 0, `${what} has ${reader.left} trailing byte(s) after its CBOR item`);
  return value;
}

/** Decodes an RFC 8742 sequence, an item at a time, for as long as `goesOn` takes an item's first byte. */
export function* decodeSequence(
  bytes: Bytes,
  what: string,
  goesOn: (first: number) => boolean = () => true,
): Generator<Value> {
  const reader = new Reader(bytes, what, null);
  while (reader.left > 0 && goesOn(bytes[bytes.length - reader.left] as number)) yield reader.item(0);
}

/** Encodes with the shortest lengths. */
export function encodeCbor(value: Value): Bytes {
  if (typeof value === "bigint") return value < 0n ? head(1, Number(-1n - value)) : head(0, Number(value));
  if (value instanceof Uint8Array) return concat([head(2, value.length), value]);
  if (typeof value === "string") return concat([head(3, utf8(value).length), utf8(value)]);
  if (Array.isArray(value)) return concat([head(4, value.length), ...value.map(encodeCbor)]);
  if (value instanceof Members) return concat([head(5, value.pairs.length), ...value.pairs.flat().map(encodeCbor)]);
  if (value instanceof Tagged) return concat([head(6, Number(value.tag)), encodeCbor(value.value)]);
  if (value === null) return Uint8Array.of(0xf6);
  throw new TypeError("floats and booleans are never encoded");
}

function head(major: number, argument: number): Bytes {
  if (argument < 24) return Uint8Array.of((major << 5) | argument);
  const size = [2 ** 8, 2 ** 16, 2 ** 32, Infinity].findIndex((limit) => argument < limit);
  const wide = new Uint8Array(8);
  new DataView(wide.buffer).setBigUint64(0, BigInt(argument));
  return concat([[(major << 5) | (24 + size)], wide.subarray(8 - 2 ** size)]);
}

class Reader {
  private at = 0;
  private items = 0;

  constructor(
    private readonly bytes: Bytes,
    private readonly what: string,
    private readonly forUndefined: Value,
  ) {}

  get left(): number {
    return this.bytes.length - this.at;
  }

  item(depth: number): Value {
    if (depth === 0) this.items = 0;
    const first = this.start();
    const [major, info] = [first >> 5, first & 31];
    if (major >= 4 && major <= 6 && depth >= MAX_DEPTH) fail(`${this.what} nests deeper than ${MAX_DEPTH} levels`);
    switch (major) {
      case 0:
        return this.argument(info);
      case 1:
        return -1n - this.argument(info);
      case 2:
        return info === INDEFINITE ? concat(this.chunks(major)) : this.string(info);
      case 3:
        return (info === INDEFINITE ? this.chunks(major) : [this.string(info)]).map((part) => strictly(part)).join("");
      case 4:
        return this.repeat(info, () => this.item(depth + 1));
      case 5:
        return new Members(this.repeat(info, () => [this.item(depth + 1), this.item(depth + 1)] as const));
      case 6:
        return tagged(this.argument(info), this.item(depth + 1));
      default:
        return this.simple(info);
    }
  }

  private start(): number {
    if (++this.items > MAX_ITEMS) fail(`${this.what} has more than the limit of ${MAX_ITEMS} CBOR items`);
    return this.take(1)[0] ?? 0;
  }

  /** Nothing is allocated from a length: a false one runs into the end of the bytes. */
  private repeat<T>(info: number, read: () => T): T[] {
    const items: T[] = [];
    if (info === INDEFINITE) {
      while (this.bytes[this.at] !== BREAK) items.push(read());
      this.at++;
    } else {
      for (let count = Number(this.argument(info)); count > 0; count--) items.push(read());
    }
    return items;
  }

  private chunks(major: number): Bytes[] {
    return this.repeat(INDEFINITE, () => {
      const first = this.start();
      return first >> 5 === major ? this.string(first & 31) : this.invalid();
    });
  }

  private string(info: number): Bytes {
    return this.take(Number(this.argument(info)));
  }

  private argument(info: number): bigint {
    if (info < 24) return BigInt(info);
    if (info > 27) this.invalid();
    return this.take(2 ** (info - 24)).reduce((sum, byte) => (sum << 8n) | BigInt(byte), 0n);
  }

  private simple(info: number): Value {
    if (info === 20 || info === 21) return info === 21;
    if (info === 22 || info === 23) return info === 22 ? null : this.forUndefined;
    if (info < 25 || info > 27) this.invalid();
    const bytes = this.take(2 ** (info - 24));
    const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    if (info === 25) return halfFloat(view.getUint16(0));
    return info === 26 ? view.getFloat32(0) : view.getFloat64(0);
  }

  private take(count: number): Bytes {
    if (count > this.left) fail(`${this.what} is not whole CBOR: it ends in the middle of an item`);
    this.at += count;
    return this.bytes.subarray(this.at - count, this.at);
  }

  private invalid(): never {
    fail(`${this.what} is not valid CBOR at byte ${this.at - 1}`);
  }
}

/** Section 3.4.3: a bignum that a plain integer could hold is that integer. */
function tagged(tag: bigint, value: Value): Value {
  if ((tag === 2n || tag === 3n) && value instanceof Uint8Array && value.length <= 16) {
    const magnitude = BigInt(`0x0${toHex(value)}`);
    if (magnitude < 2n ** 64n) return tag === 2n ? magnitude : -1n - magnitude;
  }
  return new Tagged(tag, value);
}

function halfFloat(bits: number): number {
  const [sign, exponent, fraction] = [bits >> 15 ? -1 : 1, (bits >> 10) & 31, bits & 1023];
  if (exponent === 31) return fraction === 0 ? sign * Infinity : NaN;
  return sign * (exponent === 0 ? fraction * 2 ** -24 : (fraction + 1024) * 2 ** (exponent - 25));
}
