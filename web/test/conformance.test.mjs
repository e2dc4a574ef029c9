// The corpus that every verifier runs: see docs/conformance.md.

import assert from "node:assert/strict";
import { test } from "node:test";
import { CASES, expectedOf, foundIn, inputsOf } from "./support/conformance.mjs";
import { byBinary, byPage, essence } from "./support/verifiers.mjs";

for (const one of CASES) {
  test(one.name, async () => {
    const [ours, theirs] = await Promise.all([byPage(inputsOf(one)), byBinary(inputsOf(one))]);
    const found = { page: foundIn(ours, one), binary: foundIn(theirs, one) };
    assert.deepEqual(
      found,
      { page: expectedOf(one), binary: expectedOf(one) },
      JSON.stringify([found, ours?.checks, theirs?.checks]),
    );
    if (ours && (ours.outcome !== "invalid" || ours.verdict === "violated"))
      assert.deepEqual(essence(ours), essence(theirs));
  });
}
