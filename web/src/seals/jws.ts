// The compact ES256 JWS of a CertNode receipt (section 3, and step 1 of section 4). Each fault
// starts with the specification's reason for it.

import { type Bytes, fromBase64Url, utf8 } from "../encoding/bytes.ts";
import { quote, visible } from "../encoding/text.ts";
import type { Members, Value } from "../encoding/value.ts";
import { ensure, fail, within } from "../fault.ts";
import { isRevoked, type Jwk } from "../log/key.ts";
import { member, readDocument, shown, textOf } from "./document.ts";

export interface Jws {
  kid: string | undefined;
  claims: Members;
  signed: Bytes;
  signature: Bytes;
}

export async function readJws(compact: Value): Promise<Jws> {
  const parts = typeof compact === "string" ? compact.split(".") : [];
  ensure(parts.length === 3, "malformed_jws: the signature is not three parts with dots between");
  const bytes = (at: number): Bytes => fromBase64Url(parts[at] as string) ?? fail("a part is not base64url");
  const header = await within("malformed_jws", () => readDocument(bytes(0), "its header"));
  const algorithm = textOf(header, "alg") ?? "missing";
  ensure(algorithm === "ES256", `unexpected_alg:${visible(algorithm).slice(0, 32)}: only ES256 is accepted`);
  return within("malformed_jws", () => {
    const kid = member(header, "kid");
    ensure(!header.has("crit"), "its header has critical extensions");
    ensure(kid === undefined || typeof kid === "string", "kid is not text");
    return {
      kid,
      claims: readDocument(bytes(1), "its payload"),
      signed: utf8(parts.slice(0, 2).join(".")),
      signature: bytes(2),
    };
  });
}

export async function verifyJws({ kid, claims, signed, signature }: Jws, keys: Jwk[]): Promise<string> {
  const named = keys.filter((key) => (kid === undefined ? keys.length === 1 : key.kid === kid));
  ensure(
    named[0],
    kid === undefined
      ? `unknown_kid: the JWS names no key, and the set has ${keys.length}, not one`
      : `unknown_kid: the issuer's key set has no key named ${quote(kid)}`,
  );
  const name = quote(named[0].kid);
  ensure(!named.some(({ key }) => isRevoked(key, keys)), `revoked_kid: key ${name} is revoked`);
  const results = await Promise.all(named.map(({ key }) => key.verifies("ES256", signed, signature)));
  ensure(results.includes(true), `signature_invalid: it does not verify under key ${name}`);
  return `ES256 by key ${name}; iss is ${shown(claims.get("iss"))}`;
}
