// Reading a ZIP archive (PKWARE's APPNOTE, section 4.3), ZIP64 included.
//
// Some programs follow the central directory, some read the local headers from the start, and some
// search for either. They show the same files only if those and the directory are all that there is.

import { ensure, fail } from "../fault.ts";
import { type Bytes, equal } from "./bytes.ts";
import { quote } from "./text.ts";

export interface Archived {
  name: string;
  /** The size that the archive declares. No more is ever inflated. */
  size: number;
  read(): Promise<Bytes>;
}

/** What a local header and its record in the directory both say. */
interface Header {
  name: Bytes;
  flags: number;
  method: number;
  sums: [crc: number, storedSize: number, size: number];
  /** Of the local header, in a record of the directory. */
  offset: number;
  /** Where the header ends. */
  end: number;
}

const SIGNATURE = {
  local: 0x04034b50,
  descriptor: 0x08074b50,
  central: 0x02014b50,
  end: 0x06054b50,
  end64: 0x06064b50,
  locator64: 0x07064b50,
};
const [STORED, DEFLATED] = [0, 8];
const HAS_DESCRIPTOR = 1 << 3;
/** The flags for the compression level, a data descriptor and UTF-8 names. */
const HARMLESS_FLAGS = 0b110 | HAS_DESCRIPTOR | (1 << 11);
const ZIP64 = 0x0001;
/** Times and owners. Other fields can give a file a second name. */
const HARMLESS_FIELDS = [ZIP64, 0x000a, 0x5455, 0x5855, 0x7855, 0x7875];
const MAX_FIELD_BYTES = 32;
const SEE_ZIP64 = 0xffffffff;
const DAMAGED = "the ZIP archive is damaged, is cut short, or has something after its end";
const OUTSIDE = "the archive holds data that its directory does not list, which other programs may show";

const CRC_TABLE = Uint32Array.from({ length: 256 }, (_, byte) => {
  let crc = byte;
  for (let bit = 0; bit < 8; bit++) crc = crc & 1 ? 0xedb88320 ^ (crc >>> 1) : crc >>> 1;
  return crc;
});

export function listArchive(zip: Bytes): Archived[] {
  const { count, start, end } = findDirectory(zip);
  const listed: Header[] = [];
  let at = start;
  while (listed.length < count) {
    ensure(number(zip, at, 4) === SIGNATURE.central && number(zip, at + 32, 2) === 0, OUTSIDE);
    const header = readHeader(zip, at + 8, at + 46, number(zip, at + 42, 4));
    listed.push(header);
    at = header.end;
  }
  ensure(at === end, OUTSIDE);

  at = 0;
  const files = listed
    .toSorted((a, b) => a.offset - b.offset)
    .map((header) => {
      ensure(header.offset === at, OUTSIDE);
      const { stored, next } = findData(zip, header);
      at = next;
      return describe(header, stored);
    });
  ensure(at === start, OUTSIDE);
  return files;
}

/** Only the records that end an archive may follow the directory, and they must agree on where it is. */
function findDirectory(zip: Bytes): { count: number; start: number; end: number } {
  const last = zip.length - 22;
  ensure(number(zip, last, 4) === SIGNATURE.end && number(zip, last + 20, 2) === 0, DAMAGED);
  const narrow = [number(zip, last + 10, 2), number(zip, last + 12, 4), number(zip, last + 16, 4)];
  const isWide = last >= 76 && number(zip, last - 20, 4) === SIGNATURE.locator64;
  const end = isWide ? last - 76 : last;
  ensure(!isWide || (number(zip, end, 4) === SIGNATURE.end64 && number(zip, last - 12, 8) === end), OUTSIDE);
  const found = isWide ? [32, 40, 48].map((offset) => number(zip, end + offset, 8)) : narrow;
  const [count = 0, size = 0, start = 0] = found;
  const agrees = narrow.every((value, at) => value === found[at] || value === (at === 0 ? 0xffff : SEE_ZIP64));
  ensure(agrees && start + size === end, OUTSIDE);
  return { count, start, end };
}

/** From the flags at `shared` to the length of the extra fields, both kinds of header are alike. */
function readHeader(zip: Bytes, shared: number, nameAt: number, offset = 0): Header {
  const name = slice(zip, nameAt, number(zip, shared + 20, 2));
  const fields = slice(zip, nameAt + name.length, number(zip, shared + 22, 2));
  let numbers = [number(zip, shared + 16, 4), number(zip, shared + 12, 4), offset];
  for (let at = 0; at < fields.length; at += 4 + number(fields, at + 2, 2)) {
    const [id, data] = [number(fields, at, 2), slice(fields, at + 4, number(fields, at + 2, 2))];
    ensure(HARMLESS_FIELDS.includes(id) && data.length <= MAX_FIELD_BYTES, OUTSIDE);
    if (id !== ZIP64) continue;
    const wide = Array.from({ length: data.length >> 3 }, (_, place) => number(data, 8 * place, 8));
    numbers = numbers.map((value) => (value === SEE_ZIP64 ? (wide.shift() ?? value) : value));
  }
  const [size = 0, storedSize = 0, wideOffset = 0] = numbers;
  return {
    name,
    flags: number(zip, shared, 2),
    method: number(zip, shared + 2, 2),
    sums: [number(zip, shared + 8, 4), storedSize, size],
    offset: wideOffset,
    end: nameAt + name.length + fields.length,
  };
}

/** A file's bytes as they are stored, and where the next file must start. */
function findData(zip: Bytes, { name, flags, method, sums, offset }: Header): { stored: Bytes; next: number } {
  const differs = "a file's own header differs from the archive's directory";
  const hasDescriptor = (flags & HAS_DESCRIPTOR) !== 0;
  ensure(
    (flags & ~HARMLESS_FLAGS) === 0 &&
      (method === DEFLATED || (method === STORED && (!hasDescriptor || sums[1] === 0))),
    "a file in the archive is not plainly stored or deflated",
  );
  ensure(number(zip, offset, 4) === SIGNATURE.local, OUTSIDE);
  const own = readHeader(zip, offset + 6, offset + 30);
  const hasSums = own.sums.every((sum, at) => sum === sums[at] || (hasDescriptor && sum === 0));
  ensure(equal(own.name, name) && own.flags === flags && own.method === method && hasSums, differs);
  const stored = slice(zip, own.end, sums[1]);
  const end = own.end + stored.length;
  if (!hasDescriptor) return { stored, next: end };
  // Only its signature shows where a stored file's descriptor starts.
  const starts = [
    ...(number(zip, end, 4) === SIGNATURE.descriptor ? [end + 4] : []),
    ...(method === STORED ? [] : [end]),
  ];
  for (const at of starts) {
    for (const width of [8, 4]) {
      const found = [number(zip, at, 4), number(zip, at + 4, width), number(zip, at + 4 + width, width)];
      if (found.every((sum, place) => sum === sums[place])) return { stored, next: at + 4 + 2 * width };
    }
  }
  return fail(differs);
}

function describe({ name: written, method, sums: [crc, , size] }: Header, stored: Bytes): Archived {
  // A folder's name may be in any code page.
  const name = new TextDecoder("utf-8", { ignoreBOM: true }).decode(written);
  const read = async (): Promise<Bytes> => {
    const bytes = method === STORED ? stored : new Uint8Array(size);
    const found = method === STORED ? stored.length : await inflate(stored, size, bytes);
    ensure(found === size && crc32(bytes) === crc, `${quote(name)} is damaged, or is not of its declared size`);
    // Not every platform objects to bytes after the end of a stream. One that has none needs its last byte.
    const isPadded = method === DEFLATED && (await inflate(stored.subarray(0, -1), size)) !== undefined;
    ensure(!isPadded, `other data follows ${quote(name)} in the archive`);
    return bytes;
  };
  return { name, size, read };
}

/** Gives the inflated size, or nothing if the stream is damaged, cut short, or goes past `limit`. */
async function inflate(deflated: Bytes, limit: number, into?: Bytes): Promise<number | undefined> {
  // Fed in small pieces: a browser inflates each piece whole, and one may grow a thousandfold.
  let fed = 0;
  const pieces = new ReadableStream<BufferSource>({
    pull: (queue) => (fed < deflated.length ? queue.enqueue(deflated.subarray(fed, (fed += 16384))) : queue.close()),
  });
  const reader = pieces.pipeThrough(new DecompressionStream("deflate-raw")).getReader();
  for (let filled = 0; ;) {
    const piece = await reader.read().catch(() => undefined);
    if (!piece) return undefined;
    if (piece.done) return filled;
    if (piece.value.length > limit - filled)
      return reader.cancel().then(
        () => undefined,
        () => undefined,
      );
    into?.set(piece.value, filled);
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
