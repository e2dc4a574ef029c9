// The keys that a user gives, as files or as text.

import { type Bytes, fromHex } from "../encoding/bytes.ts";
import { decodeText } from "../encoding/text.ts";
import { ensure, unlessFault } from "../fault.ts";
import { activeJwk, type Jwk, PublicKey, readCoseKeySet, readKeySet } from "../log/key.ts";
import { ofReceiptKeys, readTrust, type Trust } from "../log/trust.ts";
import { readCertificates } from "../x509/certificate.ts";

export const MAX_KEY_FILE = 4 * 2 ** 20;

export async function readTrustFile(file: Bytes): Promise<Trust> {
  // A CBOR array or map, with which no text starts.
  const isCbor = (file[0] ?? 0) >> 6 === 2;
  return isCbor ? ofReceiptKeys(await readCoseKeySet(file)) : readTrust(decodeText(file));
}

/** A JWKS, a PEM public key or certificate, or an Ed25519 key in hex. */
export async function readIssuerKeys(file: Bytes): Promise<Jwk[]> {
  const text = decodeText(file).trim();
  if (text.startsWith("{")) {
    const keys = await readKeySet(text);
    ensure(keys.length > 0, "the JWKS has no keys");
    return keys;
  }
  // A lone certificate lends its key, and nothing else of it is checked.
  const [certificate, ...more] = text.includes("KEY-----") ? [] : (unlessFault(() => readCertificates(file)) ?? []);
  if (certificate && more.length === 0) return [activeJwk(await PublicKey.fromDer(certificate.publicKey))];
  if (text.includes("-----BEGIN")) return [activeJwk(await PublicKey.fromPem(text))];
  const bytes = fromHex(text);
  ensure(bytes?.length === 32, "expected a JWKS, a PEM public key, or an Ed25519 key as 64 hex digits");
  return [activeJwk(await PublicKey.fromEd25519(bytes))];
}
