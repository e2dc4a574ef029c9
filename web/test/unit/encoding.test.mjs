import assert from "node:assert/strict";
import { test } from "node:test";
import { fromBase64, fromBase64Url } from "../../src/encoding/bytes.ts";
import { decodeCbor, encodeCbor } from "../../src/encoding/cbor.ts";
import { parseJson } from "../../src/encoding/json.ts";
import { decodeText, visible } from "../../src/encoding/text.ts";
import { Tagged, toJson } from "../../src/encoding/value.ts";
import { listArchive } from "../../src/encoding/zip.ts";
import { attempt, Fault } from "../../src/fault.ts";
import { bytes, flipped, map, seeded, text, zip } from "../support/make.mjs";

const cbor = (hex) => decodeCbor(bytes(hex, "hex"), "it");

test("CBOR is read at any width and with indefinite lengths", () => {
  const samples = [
    ["1bffffffffffffffff", 2n ** 64n - 1n],
    ["3863", -100n],
    ["c2420100", 256n],
    ["f93c00", 1],
    ["f90001", 2 ** -24],
    ["f9fc00", -Infinity],
    ["fa3fc00000", 1.5],
    ["5f41014102ff", Uint8Array.of(1, 2)],
    ["7f6161626263ff", "abc"],
    ["63efbbbf", "\ufeff"],
    ["bf61619f01ffff", map(["a", [1n]])],
    ["d8251800", new Tagged(37n, 0n)],
  ];
  for (const [hex, value] of samples) assert.deepEqual(cbor(hex), value, hex);
});

test("CBOR that is not well formed names its fault", () => {
  const samples = {
    "": /ends in/,
    "0000": /trailing/,
    "9bffffffffffffffff": /ends in/,
    "1c": /not valid/,
    ff: /not valid/,
    "5f6161ff": /not valid/,
    "61ff": /UTF-8/,
    ["81".repeat(65)]: /deeper/,
  };
  for (const [hex, cause] of Object.entries(samples)) assert.throws(() => cbor(hex), cause, hex);
});

test("lengths are written in the shortest form", () => {
  for (const [length, head] of [
    [23, "57"],
    [24, "5818"],
    [255, "58ff"],
    [256, "590100"],
    [65536, "5a00010000"],
  ]) {
    assert.equal(text(encodeCbor(new Uint8Array(length)).subarray(0, -length), "hex"), head);
  }
});

test("JSON keeps repeated names, and integers apart from floats", () => {
  assert.deepEqual(
    parseJson('{"a": 1, "a": [1.0, 9007199254740993, -0]}', "it"),
    map(["a", 1n], ["a", [1, 9007199254740993n, -0]]),
  );
  assert.throws(() => parseJson('[\n"\\udc00"]', "it"), /line 2: .*lone surrogate/);
  assert.throws(() => parseJson("[".repeat(200), "it"), /deeper/);
});

test("damaged JSON is read as JSON.parse reads it, or refused as it is", async () => {
  const [draw, sample, marks] = [
    seeded(2),
    '{"a": [1, -2.5e3, true, null], "b\\n\\u00e9": {"c": ""}}',
    '{}[]",:\\ 01.e-\n',
  ];
  for (let round = 0; round < 3000; round++) {
    const damaged = [...sample]
      .toSpliced(draw(sample.length), draw(3), marks[draw(marks.length)].repeat(draw(2)))
      .join("");
    const ours = await attempt(() => toJson(parseJson(damaged, "it")));
    if (ours instanceof Fault) assert.throws(() => JSON.parse(damaged), SyntaxError, damaged);
    else assert.deepEqual(ours, JSON.parse(damaged), damaged);
  }
});

test("every Unicode encoding gives the same text", () => {
  const clean = '{"é": "𝄞"}';
  for (const written of [clean, `\ufeff${clean}`]) {
    const utf32 = Buffer.from(Uint32Array.from(written, (character) => character.codePointAt(0)).buffer);
    const forms = [
      Buffer.from(written),
      Buffer.from(written, "utf16le"),
      Buffer.from(written, "utf16le").swap16(),
      utf32,
      Buffer.from(utf32).swap32(),
    ];
    for (const form of forms) assert.equal(decodeText(new Uint8Array(form)), clean);
  }
  assert.throws(() => decodeText(bytes("café", "latin1")), /save it as UTF-8/);
});

test("marks that hide or reorder text are spelled out", () => {
  assert.equal(visible("a\u202e\né"), "a\\u{202e}\\u{a}é");
});

test("base64 has one spelling", () => {
  assert.deepEqual([fromBase64("+w=="), fromBase64Url("-w")], [Uint8Array.of(0xfb), Uint8Array.of(0xfb)]);
  for (const other of ["+w", "+x==", "+w== ", "-w=="]) assert.equal(fromBase64(other), undefined, other);
  for (const other of ["+w", "-w==", "-x"]) assert.equal(fromBase64Url(other), undefined, other);
});

test("a damaged archive gives a fault or the same contents, and nothing else", async () => {
  const contents = bytes("some text ".repeat(20));
  const archive = zip([["a", contents]]);
  let refused = 0;
  for (const at of archive.keys()) {
    const read = await attempt(() => Promise.all(listArchive(flipped(archive, at, at % 8)).map((file) => file.read())));
    if (read instanceof Fault) refused++;
    else assert.deepEqual(read, [contents], `byte ${at}`);
  }
  assert.ok(refused > 50, `only ${refused} were refused`);
});
