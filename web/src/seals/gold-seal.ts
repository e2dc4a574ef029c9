// The nine steps of goldseal@v1 section 5.

import { type Bytes, toHex, utf8 } from "../encoding/bytes.ts";
import { asArray, type Members, toJson } from "../encoding/value.ts";
import { ensure, fail } from "../fault.ts";
import { isRevoked, type Jwk, PublicKey } from "../log/key.ts";
import { judge, type Verdict } from "../verify/verdict.ts";
import { hexOf, integerOf, korgCanonical, member, readDocument, shown, textOf } from "./document.ts";
import { checkAnchors, checkChain, checkDag, hidesMembers, isHashOf, readLedger, summarize } from "./ledger.ts";

const SCHEMAS = ["goldseal@v1", "korgcert@v1"];

/** With no `pinned` keys, it shows only that some holder of some key made the seal. */
export function verifyGoldSeal(file: Bytes, pinned: Jwk[] | undefined): Promise<Verdict> {
  return judge("gold_seal", async (verdict) => {
    const seal = readDocument(file, "the seal");
    const schema = SCHEMAS.find((known) => known === seal.get("schema"));
    if (
      !(await verdict.check(
        "schema",
        () => schema ?? fail(`schema is ${shown(seal.get("schema"))}, not ${SCHEMAS.join(" or ")}`),
      ))
    )
      return;
    const header = korgCanonical(seal.without("events", "seal"));
    korgCanonical(seal.get("seal") ?? null);
    const events = readLedger(seal.get("events"));
    const summary = summarize(events);

    await verdict.check("chain", () => checkChain(events));
    await verdict.check("dag", () => checkDag(events));
    const hiding = events.filter(hidesMembers).length;
    if (hiding > 0) {
      verdict.record(
        "hidden_members",
        "not_checked",
        `warning: ${hiding} event(s) have a top-level agent, tool or args that a nested \`event\` keeps out of the summary`,
      );
    }
    await verdict.check("tip", () =>
      isHashOf(events.at(-1), textOf(seal, "tip"))
        ? "it is the last event's entry_hash"
        : fail("tip is not the last event's entry_hash"),
    );
    await verdict.check("event_count", () => {
      ensure(
        integerOf(seal, "event_count") === BigInt(events.length),
        `event_count is ${shown(seal.get("event_count"))}, but there are ${events.length} events`,
      );
      return `there are ${events.length} events`;
    });
    await verdict.check("summary", () => {
      ensure(
        korgCanonical(seal.get("summary") ?? null) === korgCanonical(summary),
        "the summary is not what the events give",
      );
      return "it is what the events give";
    });
    const signer = await verdict.establish(
      "seal",
      () => checkSignature(seal, header),
      ({ hex }) => `signed by key ${hex}`,
    );
    await checkPin(verdict, signer?.key, pinned);
    const anchors = member(seal, "anchors") ?? [];
    if (Array.isArray(anchors) && anchors.length === 0) verdict.record("anchors", "not_checked", "there are none");
    else await verdict.check("anchors", () => checkAnchors(events, asArray(anchors, "anchors")));
    if (events.some(({ members }) => members.has("event_sig")))
      verdict.record("event_signatures", "not_checked", "a seal does not cover event_sig");

    Object.assign(verdict.facts, {
      claim: textOf(seal, "claim") ?? null,
      issued_at: toJson(integerOf(seal, "issued_at") ?? null),
      event_count: events.length,
      summary: toJson(summary),
      pubkey: signer?.hex ?? null,
    });
    verdict.notProved.add("When the session happened: issued_at is the issuer's word.");
    verdict.notProved.add("That the claim is true, or that the work is good.");
  });
}

async function checkSignature(seal: Members, header: string): Promise<{ key: PublicKey; hex: string }> {
  const block = member(seal, "seal") ?? fail("the seal is absent, which is a downgrade");
  ensure(member(block, "alg") === "ed25519", `alg is ${shown(member(block, "alg"))}, not ed25519`);
  const bytes = hexOf(block, "pubkey", 32) ?? fail("pubkey is not 64 hex digits");
  const signature = hexOf(block, "sig", 64) ?? fail("sig is not 128 hex digits");
  const key = await PublicKey.fromEd25519(bytes);
  ensure(
    await key.verifies("EdDSA", utf8(header), signature),
    "the signature does not verify: what it covers was changed",
  );
  return { key, hex: toHex(bytes) };
}

async function checkPin(verdict: Verdict, signer: PublicKey | undefined, pinned: Jwk[] | undefined): Promise<void> {
  if (!pinned) {
    verdict.facts.pinned = false;
    verdict.record("pinned_key", "not_checked", "the key was not pinned, so anyone could have made this");
    verdict.notProved.add("Who made it: the key was not pinned.");
    return;
  }
  verdict.facts.pinned = await verdict.check("pinned_key", () => {
    ensure(
      signer && pinned.some(({ key }) => key.thumbprint === signer.thumbprint),
      "it is not signed by a key pinned for the issuer",
    );
    ensure(!isRevoked(signer, pinned), "the key that signed it is revoked");
    return "it is a key pinned for the issuer";
  });
}
