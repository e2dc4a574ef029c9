// Signatures as X.509 and CMS write them. WebCrypto reads the keys and does all the arithmetic.

import { Fields, TAG } from "../encoding/asn1.ts";
import { type Bytes, toHex } from "../encoding/bytes.ts";
import { ensure, unlessFault } from "../fault.ts";
import type { Certificate } from "./certificate.ts";

export interface Scheme {
  name: "ECDSA" | "RSASSA-PKCS1-v1_5" | "RSA-PSS" | "Ed25519";
  hash: string;
}

/** WebCrypto's name for each hash that is accepted. */
export const HASH_IDS = new Map([
  ["2.16.840.1.101.3.4.2.1", "SHA-256"],
  ["2.16.840.1.101.3.4.2.2", "SHA-384"],
  ["2.16.840.1.101.3.4.2.3", "SHA-512"],
]);

/** The contents of each AlgorithmIdentifier that a certificate may be signed with, in hex. */
const SCHEMES = new Map<string, Scheme>([
  ["06032b6570", { name: "Ed25519", hash: "SHA-512" }],
  ...[...HASH_IDS.values()].flatMap((hash, at): [string, Scheme][] => {
    const [pkcs1, named] = [`06092a864886f70d01010${"bcd"[at]}`, `300d060960864801650304020${at + 1}0500`];
    const pss = `06092a864886f70d01010a3034a00f${named}a11c301a06092a864886f70d010108${named}a2030201${2 + at}0`;
    return [
      [`06082a8648ce3d04030${2 + at}`, { name: "ECDSA", hash }],
      [pkcs1, { name: "RSASSA-PKCS1-v1_5", hash }],
      [`${pkcs1}0500`, { name: "RSASSA-PKCS1-v1_5", hash }],
      [pss, { name: "RSA-PSS", hash }],
    ];
  }),
]);

/** The same for the types of key, with the bytes in each half of an ECDSA signature. */
const KEY_TYPES = new Map<string, { schemes: Scheme["name"][]; namedCurve?: string; width?: number }>([
  ["06072a8648ce3d020106082a8648ce3d030107", { schemes: ["ECDSA"], namedCurve: "P-256", width: 32 }],
  ["06072a8648ce3d020106052b81040022", { schemes: ["ECDSA"], namedCurve: "P-384", width: 48 }],
  ["06072a8648ce3d020106052b81040023", { schemes: ["ECDSA"], namedCurve: "P-521", width: 66 }],
  ["06092a864886f70d0101010500", { schemes: ["RSASSA-PKCS1-v1_5", "RSA-PSS"] }],
  ["06032b6570", { schemes: ["Ed25519"] }],
]);
const RSA_BITS = [2048, 8192] as const;

export function schemeOf({ algorithm }: Certificate): Scheme | undefined {
  return SCHEMES.get(toHex(algorithm));
}

/** The schemes that a certificate's key can sign with, the usual one first. */
export function schemesFor(signer: Certificate): Scheme["name"][] {
  return keyTypeOf(signer)?.schemes ?? [];
}

export async function verifies(
  signer: Certificate,
  scheme: Scheme,
  message: Bytes,
  signature: Bytes,
): Promise<boolean> {
  const { schemes = [], namedCurve, width } = keyTypeOf(signer) ?? {};
  const plain = width ? unlessFault(() => sideBySide(signature, width)) : signature;
  if (!plain || !schemes.includes(scheme.name)) return false;
  const algorithm = { ...scheme, namedCurve, saltLength: Number(scheme.hash.slice(4)) / 8 };
  const key = await crypto.subtle
    .importKey("spki", signer.publicKey, algorithm, false, ["verify"])
    .catch((error: unknown) => {
      // A browser that lacks an algorithm has found nothing wrong with the evidence.
      if (error instanceof DOMException && error.name === "NotSupportedError")
        throw new Error(
          `this browser cannot check ${scheme.name} signatures; use a current one, or \`tallylog verify\``,
        );
    });
  if (!key) return false;
  const { modulusLength: bits = RSA_BITS[0] } = key.algorithm as Partial<RsaKeyAlgorithm>;
  return bits >= RSA_BITS[0] && bits <= RSA_BITS[1] && crypto.subtle.verify(algorithm, key, plain, message);
}

function keyTypeOf({ publicKey }: Certificate): ReturnType<typeof KEY_TYPES.get> {
  return unlessFault(() => KEY_TYPES.get(toHex(Fields.of(publicKey).take(TAG.sequence).contents)));
}

/** WebCrypto takes ECDSA's two numbers at a fixed width, not in DER. */
function sideBySide(der: Bytes, width: number): Bytes {
  const [fields, plain] = [Fields.of(der), new Uint8Array(2 * width)];
  for (const end of [width, 2 * width]) {
    const { contents } = fields.take(TAG.integer);
    const digits = contents[0] === 0 ? contents.subarray(1) : contents;
    const needsSign = (digits[0] ?? 0) >= 0x80;
    ensure(digits.length <= width && needsSign === (contents[0] === 0), "a number is not in its shortest form");
    plain.set(digits, end - digits.length);
  }
  fields.end();
  return plain;
}
