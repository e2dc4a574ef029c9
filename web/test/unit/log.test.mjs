// Checks that no file of the corpus reaches.

import assert from "node:assert/strict";
import { test } from "node:test";
import { verifyCheckpoint } from "../../src/log/checkpoint.ts";
import { readReceipt } from "../../src/log/receipt.ts";
import { readTrust, verifyConsistency } from "../../src/log/trust.ts";
import { readDocument } from "../../src/seals/document.ts";
import { Log, TRIAL } from "../support/log.mjs";
import { attempt, bytes, flipped, sha256, Signer, text } from "../support/make.mjs";

test("a consistency receipt shows only the tree that it starts from", async (context) => {
  const log = await Log.start();
  context.after(log.stop);
  const trust = await readTrust(text(log.trust()));
  await log.registerAll([attempt(TRIAL), attempt(TRIAL)]);
  const older = readReceipt(await log.get("/sth"));
  await log.register(attempt(TRIAL));
  const receipt = readReceipt(await log.get("/consistency?first=3"));
  assert.equal((await verifyConsistency(trust, older, receipt)).size, 4);
  await assert.rejects(
    verifyConsistency(trust, { ...older, root: flipped(older.root) }, receipt),
    /does not start from the root/,
  );
  await assert.rejects(verifyConsistency(trust, { ...older, size: 2 }, receipt), /starts at size 3/);
  await assert.rejects(verifyConsistency(trust, older, older), /no consistency proof/);
});

test("a signed note must be a checkpoint of the trusted log", async () => {
  const signer = new Signer("EdDSA");
  const key = Buffer.from([1, ...bytes(signer.jwk.x, "base64url")]);
  const id = sha256(Buffer.concat([bytes("log\n"), key])).slice(0, 8);
  const trust = { origin: "log", log: { checkpointKey: `log+${id}+${text(key, "base64")}` } };
  const verify = (body) =>
    verifyCheckpoint(trust, `${body}\n— log ${text([...bytes(id, "hex"), ...signer.sign(bytes(body))], "base64")}\n`);
  const root = text(new Uint8Array(32), "base64");
  assert.equal((await verify(`log\n7\n${root}\n`)).size, 7);
  await assert.rejects(verify(`other\n7\n${root}\n`), /from log "other"/);
  await assert.rejects(verify(`log\n07\n${root}\n`), /lines are not/);
  await assert.rejects(verify("log\n7\nAAAA\n"), /lines are not/);
});

test("a seal past its limits is refused", () => {
  assert.throws(() => readDocument(new Uint8Array(2 ** 25 + 1), "it"), /32 MiB/);
  assert.throws(() => readDocument(bytes(JSON.stringify({ a: Array(1_000_000).fill(true) })), "it"), /1000000 values/);
});
