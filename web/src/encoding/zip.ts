// Reading a ZIP archive (PKWARE's APPNOTE), ZIP64 included. Only the central directory says what is in it.

import { ensure, fail } from "../fault.ts";
import type { Bytes } from "./bytes.ts";
import { quote, strictly } from "./text.ts";

export interface Archived {
  name: string;
  /** The size that the archive declares. No more is ever inflated. */
  size: number;
  read(): Promise<Bytes>;
}

const SIGNATURE = { local: 0x04034b50, central: 0x02014b50, end: 0x06054b50, end64: 0x06064b50, locator64: 0x07064b50 };
const [STORED, DEFLATED] = [0, 8];
const SEE_ZIP64 = 0xffffffff;
const DAMAGED = "the ZIP archive is damaged or cut short";

const CRC_TABLE = Uint32Array.from({ length: 256 }, (_, byte) => {
  let crc = byte;
  for (let bit = 0; bit < 8; bit++) crc = crc & 1 ? 0xedb88320 ^ (crc >>> 1) : crc >>> 1;
  return crc;
});

export function listArchive(zip: Bytes): Archived[] {
  let end = zip.length - 22;
  while (end >= 0 && !(number(zip, end, 4) === SIGNATURE.end && end + 22 + number(zip, end + 20, 2) === zip.length)) {
    ensure(zip.length - --end <= 22 + 0xffff, DAMAGED);
  }
  let [count, at] = [number(zip, end + 10, 2), number(zip, end + 16, 4)];
  if (end >= 20 && number(zip, end - 20, 4) === SIGNATURE.locator64) {
    const end64 = number(zip, end - 12, 8);
    ensure(number(zip, end64, 4) === SIGNATURE.end64, DAMAGED);
    [count, at] = [number(zip, end64 + 32, 8), number(zip, end64 + 48, 8)];
  }
  const files: Archived[] = [];
  while (files.length < count) {
    files.push(describe(zip, at));
    at += 46 + number(zip, at + 28, 2) + number(zip, at + 30, 2) + number(zip, at + 32, 2);
  }
  ensure(number(zip, at, 4) !== SIGNATURE.central, "the ZIP archive lists more files than it counts");
  return files;
}

function describe(zip: Bytes, at: number): Archived {
  ensure(number(zip, at, 4) === SIGNATURE.central, DAMAGED);
  const nameLength = number(zip, at + 28, 2);
  const name = strictly(slice(zip, at + 46, nameLength));
  const wide = zip64Numbers(slice(zip, at + 46 + nameLength, number(zip, at + 30, 2)));
  const field = (offset: number): number => {
    const value = number(zip, at + offset, 4);
    return value === SEE_ZIP64 ? (wide.shift() ?? fail(DAMAGED)) : value;
  };
  const [size, storedSize, local] = [field(24), field(20), field(42)];
  const method = number(zip, at + 10, 2);
  ensure(
    (number(zip, at + 8, 2) & 1) === 0 && (method === STORED || method === DEFLATED),
    `${quote(name)} is encrypted, or is neither stored nor deflated`,
  );

  const read = async (): Promise<Bytes> => {
    const localName = slice(zip, local + 30, number(zip, local + 26, 2));
    ensure(
      number(zip, local, 4) === SIGNATURE.local && strictly(localName) === name,
      `${quote(name)} has another name in its own header`,
    );
    const stored = slice(zip, local + 30 + localName.length + number(zip, local + 28, 2), storedSize);
    const bytes = method === STORED ? stored : await inflate(stored, size);
    ensure(
      bytes?.length === size && crc32(bytes) === number(zip, at + 16, 4),
      `${quote(name)} is damaged, or is not of its declared size`,
    );
    return bytes;
  };
  return { name, size, read };
}

function zip64Numbers(extra: Bytes): number[] {
  for (let at = 0; at + 4 <= extra.length; at += 4 + number(extra, at + 2, 2)) {
    if (number(extra, at, 2) !== 1) continue;
    return Array.from({ length: Math.min(3, number(extra, at + 2, 2) >> 3) }, (_, place) =>
      number(extra, at + 4 + 8 * place, 8),
    );
  }
  return [];
}

/** Gives nothing if the stream is damaged or goes past `size`. */
async function inflate(deflated: Bytes, size: number): Promise<Bytes | undefined> {
  // Fed in small pieces: a browser inflates each piece whole, and one may grow a thousandfold.
  let fed = 0;
  const pieces = new ReadableStream<BufferSource>({
    pull: (queue) => (fed < deflated.length ? queue.enqueue(deflated.subarray(fed, (fed += 16384))) : queue.close()),
  });
  const reader = pieces.pipeThrough(new DecompressionStream("deflate-raw")).getReader();
  const bytes = new Uint8Array(size);
  for (let filled = 0; ;) {
    const piece = await reader.read().catch(() => undefined);
    if (!piece) return undefined;
    if (piece.done) return bytes.subarray(0, filled);
    if (piece.value.length > size - filled)
      return reader.cancel().then(
        () => undefined,
        () => undefined,
      );
    bytes.set(piece.value, filled);
    filled += piece.value.length;
  }
}

function crc32(bytes: Bytes): number {
  let crc = -1;
  for (const byte of bytes) crc = (CRC_TABLE[(crc ^ byte) & 0xff] as number) ^ (crc >>> 8);
  return ~crc >>> 0;
}

function slice(bytes: Bytes, at: number, length: number): Bytes {
  ensure(at >= 0 && at + length <= bytes.length, DAMAGED);
  return bytes.subarray(at, at + length);
}

function number(bytes: Bytes, at: number, width: number): number {
  return slice(bytes, at, width).reduceRight((sum, byte) => sum * 256 + byte, 0);
}
