// The page's verifier and `tallylog verify`, which share no code, on one set of files.

import assert from "node:assert/strict";
import { test } from "node:test";
import { casesOf, GROUPS, resultOf } from "./corpus/index.mjs";
import { Log, TRIAL } from "./support/log.mjs";
import { attempt, flipped } from "./support/make.mjs";
import { byBinary, byPage, essence } from "./support/verifiers.mjs";

for (const group of Object.keys(GROUPS)) {
  test(`both verifiers agree on ${group}`, async (suite) => {
    for (const one of await casesOf(group)) {
      await suite.test(one.name, async () => {
        const [theirs, ours] = await Promise.all([byBinary(one), byPage(one)]);
        assert.deepEqual(
          { binary: resultOf(theirs), page: resultOf(ours) },
          { binary: one.expected, page: one.page },
          JSON.stringify([theirs?.checks, ours?.checks]),
        );
        if (!ours || one.page !== one.expected) return;
        assert.equal(ours.kind, theirs.kind);
        // After a failure, each goes on as far as it likes.
        if (ours.outcome !== "invalid" || ours.verdict === "violated") assert.deepEqual(essence(ours), essence(theirs));
        if (ours.reasons) assert.deepEqual([ours.tier, ours.reasons], [theirs.tier, theirs.reasons]);
      });
    }
  });
}

test("no byte of a transparent statement can change unseen", async (context) => {
  const log = await Log.start();
  context.after(log.stop);
  const [file, trust] = [await log.statement(await log.register(attempt(TRIAL))), log.trust()];
  assert.equal(resultOf(await byPage({ file, trust })), "valid");
  for (const at of file.keys()) {
    assert.notEqual(resultOf(await byPage({ file: flipped(file, at, at % 8), trust })), "valid", `byte ${at}`);
  }
});
