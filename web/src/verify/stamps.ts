// Time stamps as evidence: a lone RFC 3161 token, and a head of the log with tokens over it.

import type { Bytes } from "../encoding/bytes.ts";
import { quote } from "../encoding/text.ts";
import { asArray, asBase64, asCount, asHexHash, asMap, asText, type Members } from "../encoding/value.ts";
import { ensure, fail } from "../fault.ts";
import { type Head, headOf, readReceipt } from "../log/receipt.ts";
import { type Trust, verifyHead } from "../log/trust.ts";
import { judgeToken, type Standing } from "../stamps/roots.ts";
import { isFor, readEncodedToken, readToken } from "../stamps/token.ts";
import type { Certificate } from "../x509/certificate.ts";
import type { Anchor } from "./anchor.ts";
import { headToJson } from "./statement.ts";
import type { Verdict } from "./verdict.ts";

export const STAMPED_HEAD = "tallylog-stamped-head";
const MAX_TOKENS = 8;
const NOT_OVER_HEAD: Standing = { status: "failed", detail: "invalid token: it is not over this head" };

/** It is valid only with its content and a trusted authority. */
export async function checkToken(verdict: Verdict, file: Bytes, roots: Certificate[], content?: Bytes): Promise<void> {
  const token = readToken(file);
  const { status, detail } = await judgeToken(token, roots);
  if (status === "undetermined") verdict.withhold("rfc3161", detail, status);
  else verdict.record("rfc3161", status, detail);
  if (status === "passed") verdict.facts.gen_time = token.time;
  const isOver = await isFor(token, content ?? new Uint8Array());
  if (isOver === undefined)
    verdict.withhold("rfc3161_imprint", "the imprint's hash is not SHA-256, -384 or -512", "undetermined");
  else if (!content) verdict.withhold("rfc3161_imprint", "the content was not given");
  else
    verdict.record(
      "rfc3161_imprint",
      isOver ? "passed" : "failed",
      `the token is for ${isOver ? "this" : "other"} content`,
    );
  verdict.notProved.add("That the authority's certificate was never revoked.");
}

/** Gives the head, and the earliest time that a trusted authority gave it. `later` must extend it. */
export async function checkStampedHead(
  verdict: Verdict,
  file: Members,
  { trust, roots, later }: { trust: Trust; roots: Certificate[]; later?: Anchor },
): Promise<{ head: Head; time: string | undefined }> {
  const stamp = asMap(file, "the stamped head");
  ensure(stamp.get("format") === STAMPED_HEAD && stamp.get("version") === 1n, "it is no stamped head of version 1");
  const bytes = asBase64(stamp.get("head"), "the stamped head");
  const signed = readReceipt(bytes);
  const head = headOf(signed, signed.root) ?? fail("what was stamped is no head");
  const listed = asArray(stamp.get("tokens"), "the stamped head's tokens");
  ensure(listed.length > 0 && listed.length <= MAX_TOKENS, `a stamped head needs 1 to ${MAX_TOKENS} tokens`);
  const tokens = listed.map((item) => readEncodedToken(asText(asMap(item, "a token").get("response"), "a token")));
  const link = readLink(stamp);
  verdict.facts.head = headToJson(head);

  // The tokens cover the root itself, so they outlast the key that signed it.
  if (later && trust.log?.find(signed.envelope.kid)?.status === "revoked")
    verdict.record("head", "not_checked", "its key was revoked since; the later head vouches for its root");
  else
    await verdict.check(
      "head",
      async () => `log ${quote((await verifyHead(trust, signed)).origin)} signed size ${head.size}`,
    );
  if (later) {
    await verdict.check("consistency", async () => {
      const { size } = later.head;
      const path = size === head.size ? [] : link?.size === size && link.path;
      await later.checkExtends(head, path || fail(`no proof leads from size ${head.size} to size ${size}`));
      return `the tree of ${size} entries extends it`;
    });
  }
  const times: string[] = [];
  for (const token of tokens) {
    const { status, detail } = (await isFor(token, bytes)) ? await judgeToken(token, roots) : NOT_OVER_HEAD;
    verdict.record("rfc3161", status, detail);
    if (status === "passed") times.push(token.time);
  }
  const [time] = verdict.outcome === "valid" ? times.sort((a, b) => Date.parse(a) - Date.parse(b)) : [];
  if (time) verdict.facts.stamped_at = time;
  else {
    verdict.notProved.add(`When the first ${head.size} entries existed.`);
    verdict.withholdVerdict();
  }
  return { head, time };
}

function readLink(stamp: Members): { size: number; path: Bytes[] } | undefined {
  const written = stamp.get("consistency") ?? undefined;
  const link = written === undefined ? undefined : asMap(written, "the stamped head's proof");
  return (
    link && {
      size: asCount(link.get("size"), "the size of the stamped head's proof"),
      path: asArray(link.get("path"), "its path").map((hash) => asHexHash(hash, "a hash")),
    }
  );
}
