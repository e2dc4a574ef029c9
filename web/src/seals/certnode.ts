// Section 4 of cn.receipt.v1: a verdict for each layer, and the tier that they earn. Where the
// specification has a reason for a result, the detail starts with it.

import { type Bytes, equal, sha256, toHex, utf8 } from "../encoding/bytes.ts";
import { quote } from "../encoding/text.ts";
import { asMap, type Members, toJson, type Value } from "../encoding/value.ts";
import { attempt, ensure, Fault, within } from "../fault.ts";
import type { Jwk } from "../log/key.ts";
import { judge, type Verdict } from "../verify/verdict.ts";
import type { Certificate } from "../x509/certificate.ts";
import { hexOf, jcs, member, readDocument, shown, stringified, textOf } from "./document.ts";
import { readJws, verifyJws } from "./jws.ts";
import { checkTimeLayers } from "./time-layers.ts";

export interface CertNodeInputs {
  keys: Jwk[] | undefined;
  /** The id of the receipt that the user meant. */
  id?: string | undefined;
  /** The SHA-256 of the original content. */
  contentHash?: Bytes | undefined;
  tsaRoots?: Certificate[] | undefined;
  /** Inside a statement, the log's receipt can carry a verdict without the issuer's keys. */
  isLogged?: boolean;
}

const STAMPS = { schema_version: "cn.receipt.v1", canon: "RFC8785", hash_alg: "SHA-256", sig_alg: "ES256" };
const JWS_CLAIMS = ["iss", "sub", "iat"];
const UNCHECKED_ID = "subject_present_but_unchecked";

export async function verifyCertNode(file: Bytes, inputs: CertNodeInputs): Promise<Verdict> {
  let tier = "unverified";
  let untrusted: string[] = [];
  const verdict = await judge("certnode_receipt", async (verdict) => {
    const receipt = await within("malformed_receipt", () => readDocument(file, "the receipt"));
    const data = await within("malformed_receipt", () => asMap(receipt.get("data"), "data"));
    tier = await authenticate(verdict, receipt, data, inputs);
    untrusted = await checkTimeLayers(verdict, receipt, inputs.tsaRoots ?? []);
    Object.assign(verdict.facts, { id: textOf(receipt, "id") ?? null, data: toJson(data) });
    verdict.notProved.add("That what the receipt says is true.");
  });
  const reasons = verdict.checks.flatMap(({ name, status, detail }) => {
    if (name === "rfc3161") return untrusted;
    if (status === "passed") return name === "subject" && inputs.id === undefined ? [UNCHECKED_ID] : [];
    return /^([a-z]+_[a-z_]+(?::.*?)?): /.exec(detail)?.[1] ?? [];
  });
  verdict.record("tier", tier.endsWith("_bound") ? "passed" : "not_checked", tier);
  Object.assign(verdict.facts, { tier, reasons: [...new Set(reasons)] });
  return verdict;
}

/** Steps 1 to 4. Gives the tier. */
async function authenticate(
  verdict: Verdict,
  receipt: Members,
  data: Members,
  inputs: CertNodeInputs,
): Promise<string> {
  const compact = member(receipt, "signature") ?? "";
  if (compact === "")
    verdict.withhold("signature", "no_signature: the receipt has no JWS, so nothing shows who made it");
  const claims = compact === "" ? undefined : await checkSignature(verdict, compact, inputs);
  if (claims) await checkSubject(verdict, claims, textOf(receipt, "id"), inputs.id);
  await verdict.check("hash", () => checkHash(data, textOf(receipt, "hash")));
  const isV1 = data.has("schema_version") || claims?.has("schema_version") === true;
  if (claims) checkPayload(verdict, claims, data, isV1);
  await checkContent(verdict, claims ?? data, data, inputs.contentHash);
  if (verdict.outcome === "inconclusive" && compact === "") return "legacy_content_integrity_only";
  if (verdict.outcome !== "valid" || !inputs.keys) return "unverified";
  return isV1 ? "canonical_content_bound" : "signature_bound";
}

async function checkSignature(
  verdict: Verdict,
  compact: Value,
  { keys, isLogged }: CertNodeInputs,
): Promise<Members | undefined> {
  const jws = await attempt(() => readJws(compact));
  if (jws instanceof Fault) {
    verdict.record("signature", "failed", jws.message);
    return undefined;
  }
  if (keys) await verdict.check("signature", () => verifyJws(jws, keys));
  else {
    const detail = "no_jwks: the issuer's key set was not given";
    if (isLogged) verdict.record("signature", "not_checked", detail);
    else verdict.withhold("signature", detail);
    verdict.notProved.add("Who made the receipt: its signature was not checked.");
  }
  return jws.claims;
}

async function checkSubject(
  verdict: Verdict,
  claims: Members,
  own: string | undefined,
  expected: string | undefined,
): Promise<void> {
  const subject = textOf(claims, "sub") ?? "unknown";
  if (subject === "unknown") return verdict.withhold("subject", "subject_unbound: the signature names no receipt id");
  if ((expected ?? own) === undefined)
    return verdict.withhold("subject", `${UNCHECKED_ID}: there is no id to compare with`);
  const isBound = await verdict.check("subject", () => {
    for (const id of [expected ?? subject, own ?? subject])
      ensure(id === subject, `subject_mismatch: the signature is for receipt ${quote(subject)}, not ${quote(id)}`);
    return `the signature is for receipt ${quote(subject)}`;
  });
  if (isBound && expected === undefined)
    verdict.notProved.add("That this is the receipt you meant: no id was expected.");
}

async function checkHash(data: Members, hash: string | undefined): Promise<string> {
  const isLegacy = !data.has("schema_version");
  for (const [name, known] of isLegacy ? [] : Object.entries(STAMPS)) {
    ensure(
      !data.has(name) || data.get(name) === known,
      `unknown_schema_version: cannot reproduce a hash whose ${name} is ${shown(data.get(name))}`,
    );
  }
  const reproduces = async (form: string): Promise<boolean> => toHex(await sha256(utf8(form))) === hash;
  if (await reproduces(jcs(data))) return "the RFC 8785 form of data has this hash";
  ensure(
    isLegacy && (await reproduces(stringified(data))),
    "hash_mismatch: data does not reproduce the receipt's hash",
  );
  return "the legacy JSON.stringify form of data has this hash";
}

function checkPayload(verdict: Verdict, claims: Members, data: Members, isV1: boolean): void {
  const signed = new Map(claims.pairs.map(([name, value]) => [name, jcs(value)]));
  const differing = data.pairs.filter(([name, value]) => signed.get(name) !== jcs(value));
  if (
    differing.length === 0 &&
    claims.without(...JWS_CLAIMS).pairs.length === data.without(...JWS_CLAIMS).pairs.length
  ) {
    verdict.record("signed_payload", "passed", "the JWS claims are data");
  } else if (isV1 || differing.some(([name]) => signed.has(name))) {
    verdict.record("signed_payload", "failed", "payload_mismatch: data is not what the JWS signs");
  } else {
    verdict.record("signed_payload", "not_checked", "payload_unbound: this legacy JWS signs other claims than data");
    verdict.notProved.add("That data is what the issuer signed.");
  }
}

async function checkContent(verdict: Verdict, claims: Members, data: Members, given: Bytes | undefined): Promise<void> {
  const names = ["content_hash", "contentHash"].filter((name) => member(claims, name) !== undefined);
  const written = (name: string): string[] =>
    [claims, data].flatMap((members) => (member(members, name) === undefined ? [] : jcs(members.get(name) ?? null)));
  if (written("content_hash").some((one) => written("contentHash").some((other) => one !== other))) {
    verdict.record("content", "failed", "content_hash_conflict: content_hash and contentHash differ");
  } else if (given) {
    await verdict.check("content", () => {
      ensure(names[0], "content_hash_missing: the receipt signs no content hash");
      ensure(
        equal(hexOf(claims, names[0], 32) ?? new Uint8Array(), given),
        "content_mismatch: the receipt is for other content",
      );
      return "the content has the hash that the receipt names";
    });
  } else if (names.length > 0) {
    verdict.record("content", "not_checked", "the original content was not given");
  }
}
