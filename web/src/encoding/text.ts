import { ensure, fail } from "../fault.ts";
import { type Bytes, startsWith } from "./bytes.ts";

/** Characters that hide or reorder the text around them. */
const HIDDEN = /[\p{Cc}\u061c\u200b\u200e\u200f\u2028-\u202e\u2060-\u2069\ufeff]/gu;

/** Text as people save it: UTF-8, UTF-16 or UTF-32, with or without a byte-order mark. */
export function decodeText(bytes: Bytes): string {
  const ascii = (at: number): boolean => (bytes[at] ?? 0) > 0 && (bytes[at] ?? 0) < 0x80;
  const zero = (...places: number[]): boolean => places.every((at) => bytes[at] === 0);
  let text: string;
  if (startsWith(bytes, [0xff, 0xfe, 0, 0]) || (ascii(0) && zero(1, 2, 3))) text = utf32(bytes, true);
  else if (startsWith(bytes, [0, 0, 0xfe, 0xff]) || (zero(0, 1, 2) && ascii(3))) text = utf32(bytes, false);
  else if (startsWith(bytes, [0xff, 0xfe]) || (ascii(0) && zero(1))) text = strictly(bytes, "utf-16le");
  else if (startsWith(bytes, [0xfe, 0xff]) || (zero(0) && ascii(1))) text = strictly(bytes, "utf-16be");
  else text = strictly(bytes);
  return text.replace(/^\ufeff+/, "");
}

export function strictly(bytes: Bytes, encoding = "utf-8"): string {
  try {
    return (encoding === "utf-8" ? UTF8 : new TextDecoder(encoding, { fatal: true })).decode(bytes);
  } catch {
    return fail(`the text is not valid ${encoding.toUpperCase()}; save it as UTF-8`);
  }
}

const UTF8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/** Spells out the characters with which an issuer could make one text look like another. */
export function visible(text: string): string {
  return text.replace(HIDDEN, (hidden) => `\\u{${hidden.charCodeAt(0).toString(16)}}`);
}

/** Untrusted text for a message. */
export function quote(text: string): string {
  return `"${visible(text.length > 120 ? `${text.slice(0, 120)}…` : text)}"`;
}

/** Orders by code point, where `<` orders by UTF-16 unit. */
export function byCodePoint(a: string, b: string): number {
  let at = 0;
  while (at < a.length && a[at] === b[at]) at++;
  return (a.codePointAt(at) ?? -1) - (b.codePointAt(at) ?? -1);
}

/** Unix seconds in RFC 3339. */
export function dateTime(seconds: number): string {
  const date = new Date(seconds * 1000);
  return Number.isNaN(date.getTime()) ? String(seconds) : date.toISOString().replace(".000Z", "Z");
}

function utf32(bytes: Bytes, littleEndian: boolean): string {
  const problem = "the text is not valid UTF-32; save it as UTF-8";
  ensure(bytes.length % 4 === 0, problem);
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  return Array.from({ length: bytes.length / 4 }, (_, at) => {
    const point = view.getUint32(4 * at, littleEndian);
    ensure(point <= 0x10ffff && (point < 0xd800 || point > 0xdfff), problem);
    return String.fromCodePoint(point);
  }).join("");
}
