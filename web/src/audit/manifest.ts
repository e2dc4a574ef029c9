// An evidence pack's archive and manifest.

import { type Bytes, sha256, toHex } from "../encoding/bytes.ts";
import { decodeSequence } from "../encoding/cbor.ts";
import { parseJson } from "../encoding/json.ts";
import { quote, strictly } from "../encoding/text.ts";
import { asArray, asBytes, asCount, asHexHash, asMap, asText, type Members, type Value } from "../encoding/value.ts";
import { type Archived, listArchive } from "../encoding/zip.ts";
import { ensure, fail, within } from "../fault.ts";
import { readDateTime, showTimestamp, type Timestamp } from "../payload/timestamp.ts";
import { asVersioned } from "../verify/document.ts";
import { withoutFolder } from "./folder.ts";
import { hasWindow, type Scope, scopeToJson } from "./scope.ts";

const MIB = 2 ** 20;
const FORMAT_LIMIT = 16 * 1024 * MIB;
/** WebCrypto hashes only what is in memory whole. */
export const PAGE_LIMIT = 512 * MIB;

const REQUIRED = new Map([
  ["manifest.json", MIB],
  ["head.cose", MIB],
  ["policy.cbor", 256 * MIB],
  ["keys.json", MIB],
  ["statements.cbor", Infinity],
  ["events.jsonl", Infinity],
  ["heads.cbor", 256 * MIB],
  ["chains.cbor", 256 * MIB],
  ["result.json", Infinity],
]);
const OPTIONAL = new Map([
  ["checkpoint.txt", MIB],
  ["stamps.jsonl", 64 * MIB],
]);

/** What only a scoped pack may hold. It must have the first two. */
const SCOPED = new Map([
  ["issuer.json", 256 * MIB],
  ["places.cbor", Infinity],
  ["vouches.cbor", MIB],
]);
/** What only version 2 may hold. Only a scoped pack may lack the tables. */
export const TABLES = ["events.csv", "findings.csv"] as const;
export const PRESENTATION = ["README.txt", "report.html", "verify.html"];
const LIMITS = new Map([
  ...REQUIRED,
  ...OPTIONAL,
  ...SCOPED,
  ...TABLES.map((name) => [name, Infinity] as const),
  ...PRESENTATION.map((name) => [name, 16 * MIB] as const),
]);
const MEMBERS = ["scope", "range", "frontier", "files"];

export interface Pack {
  /** Whether it holds one issuer's entries only. Its range and frontier are then of that issuer's tree. */
  isScoped: boolean;
  /** What its maker chose to audit. */
  scope: Scope;
  range: { start: number; end: number };
  frontier: Bytes[];
  files: Map<string, Bytes>;
}

/** Opens an archive whose every file is listed, with its size and checksum, in a well-formed manifest. */
export async function openPack(zip: Bytes): Promise<Pack> {
  const files = await extract(listArchive(zip));
  const written = strictly(files.get("manifest.json") as Bytes);
  const manifest = asVersioned(parseJson(written, "the manifest"), "the manifest", MEMBERS, ["scoped", ...MEMBERS]);
  const [version, isScoped] = [Number(manifest.get("version")), manifest.has("scoped")];
  checkNames(files, version, isScoped);
  const scope = await readScope(asMap(manifest.get("scope"), "the scope"));
  ensure(!isScoped || scope.issuer !== undefined, "a scoped pack must name its issuer");
  const bounds = asMap(manifest.get("range"), "the range");
  const range = {
    start: asCount(bounds.get("start"), "the range's start"),
    end: asCount(bounds.get("end"), "the range's end"),
  };
  ensure(range.start < range.end || (isScoped && range.start + range.end === 0), "the range holds no entries");
  const frontier = asArray(manifest.get("frontier"), "the frontier").map((hash) =>
    asHexHash(hash, "a hash in the frontier"),
  );

  const listed = asArray(manifest.get("files"), "files").map(readListing);
  const names = new Set(["manifest.json", ...listed.map(({ name }) => name)]);
  ensure(names.size === listed.length + 1 && names.size === files.size, "the manifest must list each other file once");
  for (const { name, size, sha256: checksum } of listed) {
    const bytes = files.get(name) ?? fail(`${quote(name)} is listed, but is not in the archive`);
    ensure(
      bytes.length === size && toHex(await sha256(bytes)) === checksum,
      `${name} does not have the size and checksum that the manifest lists`,
    );
  }
  const expected = spell({
    format: "tallylog-pack",
    version,
    ...(isScoped && { scoped: true }),
    scope: scopeToJson(scope),
    range,
    frontier: frontier.map(toHex),
    files: listed,
  });
  ensure(written === expected, "manifest.json is not in its one spelling");
  return { isScoped, scope, range, frontier, files };
}

/** One of those that every pack has. */
export function fileOf(pack: Pack, name: string): Bytes {
  return pack.files.get(name) as Bytes;
}

export function* itemsOf(pack: Pack, name: string): Generator<Bytes> {
  for (const item of decodeSequence(fileOf(pack, name), name)) yield asBytes(item, `each item of ${name}`);
}

export function spell(document: object): string {
  return `${JSON.stringify(document, null, 2)}\n`;
}

function checkNames(files: Map<string, Bytes>, version: number, isScoped: boolean): void {
  const hasTables = version > 1 && (!isScoped || TABLES.some((name) => files.has(name)));
  for (const name of [...(hasTables ? TABLES : []), ...(isScoped ? ["issuer.json", "places.cbor"] : [])])
    ensure(files.has(name), `the archive has no ${name}`);
  for (const name of isScoped ? [] : SCOPED.keys()) ensure(!files.has(name), `${name} belongs only in a scoped pack`);
  for (const name of version > 1 ? [] : [...TABLES, ...PRESENTATION])
    ensure(!files.has(name), `${name} is no part of a pack of version 1`);
}

async function extract(all: Archived[]): Promise<Map<string, Bytes>> {
  ensure(new Set(all.map(({ name }) => name)).size === all.length, "a name occurs twice in the archive");
  const { files: archived, litter } = withoutFolder(all, [...LIMITS.keys()]);
  const names = new Set(archived.map(({ name }) => name));
  for (const name of REQUIRED.keys()) ensure(names.has(name), `the archive has no ${name}`);
  for (const { name, size } of archived) {
    const limit = LIMITS.get(name) ?? fail(`${quote(name)} is no part of a pack`);
    ensure(size <= limit, `${name} is larger than ${limit / MIB} MiB`);
  }
  const total = archived.reduce((sum, { size }) => sum + size, 0);
  ensure(total <= FORMAT_LIMIT, "the archive declares more than 16 GiB");
  if (total > PAGE_LIMIT)
    throw new Error(
      `the pack expands to more than this page's limit of ${PAGE_LIMIT / MIB} MiB; use \`tallylog verify\``,
    );
  for (const file of litter) await file.read();
  const files = new Map<string, Bytes>();
  for (const file of archived) files.set(file.name, await file.read());
  return files;
}

async function readScope(members: Members): Promise<Scope> {
  const text = (name: string): string | undefined =>
    members.get(name) === null ? undefined : asText(members.get(name), `the scope's ${name}`);
  const moment = (written: string | undefined): Promise<Timestamp | undefined> =>
    within("a time in the scope", () => {
      if (written === undefined) return undefined;
      const time = readDateTime(written);
      return showTimestamp(time) === written ? time : fail("must be in UTC, in whole seconds or with six decimals");
    });
  const scope = {
    issuer: text("issuer"),
    from: await moment(text("from")),
    to: await moment(text("to")),
    grace: asCount(members.get("grace"), "the scope's grace"),
  };
  ensure(hasWindow(scope), "the scope's from is not before its to");
  return scope;
}

function readListing(value: Value): { name: string; size: number; sha256: string } {
  const file = asMap(value, "a listed file");
  return {
    name: asText(file.get("name"), "a file's name"),
    size: asCount(file.get("size"), "a file's size"),
    sha256: asText(file.get("sha256"), "a checksum"),
  };
}
