// Whether monitors that read the whole log agree with the issuers' trees that the head signs.

import { itemsOf, type Pack } from "../audit/manifest.ts";
import { type Bytes, equal } from "../encoding/bytes.ts";
import { parseJson } from "../encoding/json.ts";
import { quote, strictly } from "../encoding/text.ts";
import { asCount, asHexHash, asMap } from "../encoding/value.ts";
import { attempt, ensure, Fault } from "../fault.ts";
import { isRevoked, type Jwk, type PublicKey, readJwk } from "../log/key.ts";
import type { Head } from "../log/receipt.ts";
import { readStatement, signedBy } from "../log/statement.ts";
import type { Verdict } from "./verdict.ts";

const CONTENT_TYPE = "application/vnd.tallylog.vouch+json";
const MAX_VOUCHES = 64;
const MAX_BYTES = 8 * 1024;

/** It is signed by `key`. Whether that key counts is for the user to say. */
interface Vouch {
  key: PublicKey;
  origin: string | undefined;
  size: number;
  root: Bytes;
  issuersRoot: Bytes;
}

/** Records the layer `index`, and gives whether each of `vouchers` has vouched. */
export async function checkVouches(verdict: Verdict, pack: Pack, head: Head, vouchers: Jwk[]): Promise<boolean> {
  const missing = await attempt(async () => {
    const items = pack.files.has("vouches.cbor") ? [...itemsOf(pack, "vouches.cbor")] : [];
    ensure(items.length <= MAX_VOUCHES, `the pack has more than ${MAX_VOUCHES} vouches`);
    const vouches = await Promise.all(items.map(readVouch));
    return vouchers.filter(({ key }) => !hasVouched(key, vouches, head) || isRevoked(key, vouchers));
  });
  if (missing instanceof Fault) {
    verdict.record("index", "failed", missing.message);
    return false;
  }
  const isVouched = vouchers.length > 0 && missing.length === 0;
  verdict.facts.index = isVouched ? "vouched" : "signed";
  verdict.facts.vouched_by = isVouched ? vouchers.map(({ key }) => key.thumbprint) : [];
  if (isVouched) verdict.record("index", "passed", "each monitor that you named computed the same issuers' trees");
  else {
    const kids = missing.map(({ kid }) => quote(kid)).join(", ");
    if (kids) verdict.withhold("index", `the pack has no vouch by the monitor's key ${kids}`, "undetermined");
    else verdict.record("index", "not_checked", "no monitor's key was given, so the issuer's tree is the log's word");
    verdict.notProved.add("That the log put every entry of the issuer in its tree. A monitor's vouch shows that.");
  }
  return missing.length === 0;
}

/** It fails if that key computed anything else for the head's size. */
function hasVouched({ thumbprint }: PublicKey, vouches: Vouch[], head: Head): boolean {
  const own = vouches.filter(
    ({ key, origin, size }) => key.thumbprint === thumbprint && origin === head.origin && size === head.size,
  );
  ensure(
    own.every(
      ({ root, issuersRoot }) => equal(root, head.root) && head.issuersRoot && equal(issuersRoot, head.issuersRoot),
    ),
    `the monitor with key ${thumbprint} computed other trees than the head signs`,
  );
  return own.length > 0;
}

async function readVouch(bytes: Bytes): Promise<Vouch> {
  const statement = await readStatement(bytes);
  ensure(bytes.length <= MAX_BYTES && statement.contentType === CONTENT_TYPE, "an item of vouches.cbor is no vouch");
  const payload = parseJson(strictly(statement.payload), "a vouch");
  const vouch = asMap(payload, "a vouch", ["size", "root", "issuers_root", "key"]);
  const { key } = await readJwk(vouch.get("key") ?? null);
  ensure(await signedBy(statement, key), "a vouch is not signed by the key that it names");
  return {
    key,
    origin: statement.subject,
    size: asCount(vouch.get("size"), "a vouch's size"),
    root: asHexHash(vouch.get("root"), "a vouch's root"),
    issuersRoot: asHexHash(vouch.get("issuers_root"), "a vouch's issuers_root"),
  };
}
