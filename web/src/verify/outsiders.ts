// What witnesses and time-stamping authorities add to a pack. Their own signatures are not checked
// here, so these layers never pass. They fail if what was vouched for is not this log's history.

import { type Bytes, equal } from "../encoding/bytes.ts";
import { parseJson } from "../encoding/json.ts";
import { quote, strictly } from "../encoding/text.ts";
import { asArray, asMap } from "../encoding/value.ts";
import { attempt, ensure, fail, Fault } from "../fault.ts";
import { verifyCheckpoint } from "../log/checkpoint.ts";
import { headOf, readReceipt } from "../log/receipt.ts";
import { verifyHead } from "../log/trust.ts";
import type { Anchor } from "./anchor.ts";
import { asBase64, asHexHash } from "./document.ts";
import type { Verdict } from "./verdict.ts";

export function checkCheckpoint(verdict: Verdict, note: Bytes | undefined, { trust, head }: Anchor): Promise<void> {
  return atBestUnchecked(verdict, "witnesses", async () => {
    if (!note || !trust.log) return "the pack carries no cosignatures";
    const { size, root, cosigners } = await verifyCheckpoint(trust, strictly(note));
    ensure(size === head.size && equal(root, head.root), "the checkpoint is not of the pack's head");
    return `this page does not check cosignatures; the checkpoint names ${cosigners.map(quote).join(", ") || "no witness"}`;
  });
}

export function checkStamps(verdict: Verdict, file: Bytes | undefined, anchor: Anchor): Promise<void> {
  return atBestUnchecked(verdict, "time_stamps", async () => {
    const lines = file ? strictly(file).split("\n").filter(Boolean) : [];
    for (const line of lines) {
      const stamp = asMap(parseJson(line, "a stamped head"), "a stamped head");
      const signed = readReceipt(asBase64(stamp.get("head"), "a stamped head"));
      const head = headOf(signed, signed.root) ?? fail("a stamped head is no head");
      // Its tokens cover the root itself, so they outlast the key that signed it.
      if (anchor.trust.log?.find(signed.envelope.kid)?.status !== "revoked") await verifyHead(anchor.trust, signed);
      const proof =
        head.size === anchor.head.size ? [] : asMap(stamp.get("consistency"), "a stamped head's proof").get("path");
      await anchor.checkExtends(
        head,
        asArray(proof, "its path").map((hash) => asHexHash(hash, "a hash")),
      );
    }
    return lines.length > 0
      ? `this page does not check RFC 3161 tokens; the pack has ${lines.length} stamped head(s)`
      : "the pack carries none";
  });
}

async function atBestUnchecked(verdict: Verdict, layer: string, work: () => Promise<string>): Promise<void> {
  const result = await attempt(work);
  if (result instanceof Fault) verdict.record(layer, "failed", result.message);
  else verdict.record(layer, "not_checked", result);
}
