// Other people's test data.

import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { equal } from "../../src/encoding/bytes.ts";
import { parseJson } from "../../src/encoding/json.ts";
import { attempt } from "../../src/fault.ts";
import { consistencyRoot, inclusionRoot } from "../../src/log/merkle.ts";
import { jcs } from "../../src/seals/document.ts";
import { bytes, text } from "../support/make.mjs";
import { needsVectors, VECTORS } from "../support/outside.mjs";
import { byPage } from "../support/verifiers.mjs";

const read = (...path) => new Uint8Array(readFileSync(join(VECTORS, ...path)));
const list = (folder, ending) =>
  readdirSync(join(VECTORS, folder), { recursive: true }).filter((name) => name.endsWith(ending));

test("transparency-dev's proofs", needsVectors(), async () => {
  const names = list("merkle", ".json");
  assert.equal(names.length, 196);
  for (const name of names) {
    const vector = JSON.parse(text(read("merkle", name)));
    const hash = (base64) => bytes(base64 ?? "", "base64");
    const [path, isInclusion] = [(vector.proof ?? []).map(hash), name.startsWith("inclusion")];
    const [start, root] = isInclusion
      ? [hash(vector.leafHash), hash(vector.root)]
      : [hash(vector.root1), hash(vector.root2)];
    // Receipts are refused before this if a hash is of another length, and no tree is empty.
    if ([start, root, ...path].some(({ length }) => length !== 32) || vector.size1 === 0) continue;
    const holds = await attempt(async () => {
      return equal(
        root,
        await (isInclusion
          ? inclusionRoot(vector.leafIdx, vector.treeSize, start, path)
          : consistencyRoot(vector.size1, vector.size2, start, path)),
      );
    });
    assert.equal(holds === true, !vector.wantErr, name);
  }
});

test("RFC 8785", needsVectors(), () => {
  for (const name of list("jcs/input", ".json")) {
    assert.equal(jcs(parseJson(text(read("jcs/input", name)), name)), text(read("jcs/output", name)), name);
  }
});

test("scitt-cose's statements and receipts", needsVectors(), async () => {
  const folders = list("scitt-cose", "expected.json").map((name) => name.split("/")[0]);
  assert.equal(folders.length, 6);
  for (const folder of folders) {
    const [file, receipt, trust, keys] = ["statement.cose", "receipt.cose", "log-key.pub", "issuer-key.pub"].map(
      (name) => read("scitt-cose", folder, name),
    );
    const { outcome, checks } = await byPage({ file, receipt, trust, keys });
    assert.equal(outcome, ["valid-es256", "valid-eddsa"].includes(folder) ? "valid" : "invalid", folder);
    if (outcome === "valid") assert.equal(checks.find(({ name }) => name === "tree_size").status, "not_checked");
  }
});

test("korg's frozen seals", needsVectors(), async () => {
  for (const name of ["goldseal-v1", "korgcert-v1"]) {
    const { valid, pinned } = await byPage({
      file: read("korg", `${name}.json`),
      keys: read("korg", `${name}.pubkey`),
    });
    assert.deepEqual({ valid, pinned }, { valid: true, pinned: true }, name);
  }
});
