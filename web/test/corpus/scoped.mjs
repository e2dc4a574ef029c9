// One issuer's evidence as the real log gives it, and a fork in the issuers' trees.

import { refusal } from "../conformance/events.mjs";
import { Log, TRIAL } from "../support/log.mjs";
import { ISSUER, MadeLog, MARCH, ORIGIN, TRUST } from "../support/made-log.mjs";
import { Scoped } from "../support/made-scoped.mjs";
import { attempt, bytes, outcome, Signer, text } from "../support/make.mjs";

export async function scoped(add) {
  const log = await Log.start();
  try {
    await served(add, log);
  } finally {
    await log.stop();
  }
  await forks(add);
}

async function served(add, log) {
  const [trust, signer] = [log.trust(), new Signer("ES256")];
  const token = await log.addIssuer("urn:é", signer.pem);
  await log.addIssuer("urn:idle");
  const [own, wrapped] = [attempt("urn:é"), attempt("urn:é")];
  for (const event of [own, outcome("DENY", own)]) {
    await log.register(signer.statement("urn:é", event));
    await log.register(attempt(TRIAL));
  }
  await log.registerAll([wrapped, outcome("GENERATE", wrapped)], token);
  const pack = async (expected, name, issuer, ...args) =>
    add(expected, name, await log.output("pack", "--scoped", "--issuer", issuer, ...args), { trust });
  await pack("valid", "a scoped pack", "urn:é");
  await pack("fails completeness", "a scoped pack with findings", TRIAL, "--grace", "0s");
  await pack("inconclusive", "a scoped pack of no entries", "urn:idle");
  const record = await log.output("record", own["event-id"], "--scoped");
  add("valid", "a scoped record", record, { trust, keys: signer.pem });
  add("unable", "a monitor's key for a record", record, { trust, "vouched-by": signer.pem });

  await log.cli("auditor", "token", "one", "--issuer", TRIAL);
  add("valid", "a whole pack after a scoped token", await log.output("pack", "--issuer", "urn:é"), { trust });
  for (const role of ["gateway", "operator"]) await log.cli("key", "rotate", "--role", role);
  await pack("valid", "a scoped pack after new keys", "urn:é");
  await log.cli("key", "revoke", JSON.parse(text(trust)).keys.find(({ role }) => role === "gateway").kid);
  await pack("fails completeness", "a scoped pack after the gateway key was revoked", "urn:é");
}

async function forks(add) {
  const log = new MadeLog().at(MARCH, ...refusal(1, MARCH));
  const [whole, cut] = [new Scoped(log), new Scoped(log, ISSUER, { places: (all) => all.slice(1) })];
  const fork = (expected, name, ...heads) => {
    const [first, second] = heads.map((head) => ({ cose: text(head, "base64") }));
    const proof = { format: "tallylog-fork-proof", version: 1, origin: ORIGIN, first, second };
    add(expected, name, bytes(JSON.stringify(proof)), { trust: TRUST });
  };
  fork("valid", "two issuers' roots for one tree", await whole.head(), await cut.head());
  fork("fails conflict", "a head with an issuers' root, and one without", await whole.head(), (await log.sign()).head);
}
