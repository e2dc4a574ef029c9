// What parties outside the log say of a pack's head: witnesses and time-stamping authorities.

import { type Bytes, equal } from "../encoding/bytes.ts";
import { parseJson } from "../encoding/json.ts";
import { quote, strictly } from "../encoding/text.ts";
import { asMap } from "../encoding/value.ts";
import { attempt, ensure, fail, Fault, within } from "../fault.ts";
import { verifyCheckpoint } from "../log/checkpoint.ts";
import { cosigners, type Quorum } from "../log/witness.ts";
import type { Certificate } from "../x509/certificate.ts";
import type { Anchor } from "./anchor.ts";
import { checkStampedHead } from "./stamps.ts";
import { Verdict } from "./verdict.ts";

const MAX_STAMPS = 256;
const NO_COSIGNATURES = "the pack carries no cosignatures";

/** Cosignatures count only for the witnesses that the user named. Gives those that cosigned. */
export async function checkWitnesses(
  verdict: Verdict,
  note: Bytes | undefined,
  { trust, head }: Anchor,
  quorum: Quorum | undefined,
): Promise<string[]> {
  const names = await attempt(async () => {
    if (!note || !trust.log) return quorum ? fail(NO_COSIGNATURES) : [];
    const checkpoint = await verifyCheckpoint(trust, strictly(note));
    ensure(
      checkpoint.size === head.size && equal(checkpoint.root, head.root),
      "the checkpoint is not of the pack's head",
    );
    return quorum ? cosigners(checkpoint, quorum) : [];
  });
  if (names instanceof Fault) verdict.record("witnesses", "failed", names.message);
  else if (quorum) verdict.record("witnesses", "passed", `cosigned by ${names.map(quote).join(", ")}`);
  else
    verdict.record(
      "witnesses",
      "not_checked",
      note ? "it carries cosignatures, but no witness's key was given" : NO_COSIGNATURES,
    );
  return names instanceof Fault ? [] : names;
}

/** Whoever gives `roots` asks for a stamp that covers an entry from `start` on. */
export async function checkStamps(
  verdict: Verdict,
  file: Bytes | undefined,
  anchor: Anchor,
  { roots, start }: { roots: Certificate[]; start: number },
): Promise<void> {
  const proved = await attempt(() => provedTimes(file ? strictly(file) : "", anchor, roots));
  if (proved instanceof Fault) return verdict.record("time_stamps", "failed", proved.message);
  if (file) verdict.facts.time_stamps = proved;
  const widest = proved.toSorted((a, b) => a.size - b.size).at(-1);
  if (widest && widest.size > start) {
    const detail = `an authority shows that the first ${widest.size} entries existed by ${widest.stamped_at}`;
    return verdict.record("time_stamps", "passed", detail);
  }
  const lack = widest ? "none covers the range" : file ? "none is from a trusted authority" : "the pack carries none";
  if (roots.length > 0) verdict.withhold("time_stamps", `a root was given, but ${lack}`, "undetermined");
  else verdict.record("time_stamps", "not_checked", lack);
}

async function provedTimes(
  file: string,
  later: Anchor,
  roots: Certificate[],
): Promise<{ size: number; stamped_at: string }[]> {
  const lines = file === "" ? [] : file.replace(/\n$/, "").split("\n", MAX_STAMPS + 1);
  ensure(lines.length <= MAX_STAMPS, `stamps.jsonl has more than ${MAX_STAMPS} lines`);
  const proved = [];
  for (const [at, line] of lines.entries()) {
    const { head, time } = await within(`stamp ${at + 1}`, async () => {
      const [own, stamp] = [new Verdict("stamped_head"), asMap(parseJson(line, "it"), "it")];
      const found = await checkStampedHead(own, stamp, { trust: later.trust, roots, later });
      const failed = own.checks.find(({ status }) => status === "failed");
      return failed ? fail(failed.detail) : found;
    });
    if (time) proved.push({ size: head.size, stamped_at: time });
  }
  return proved;
}
