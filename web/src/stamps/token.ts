// Reading an RFC 3161 token, and its CMS signature (RFC 5652 section 5.3). Whom it leads to is for roots.ts.

import { Fields, TAG, timeOf } from "../encoding/asn1.ts";
import { type Bytes, concat, equal, fromBase64, hashWith } from "../encoding/bytes.ts";
import { ensure, fail, unlessFault } from "../fault.ts";
import { Certificate } from "../x509/certificate.ts";
import { HASH_IDS, type Scheme, schemesFor, verifies } from "../x509/signature.ts";

const MAX_BYTES = 64 * 1024;
const MAX_CERTIFICATES = 16;
const ID = {
  signedData: "1.2.840.113549.1.7.2",
  tstInfo: "1.2.840.113549.1.9.16.1.4",
  contentType: "1.2.840.113549.1.9.3",
  messageDigest: "1.2.840.113549.1.9.4",
  signingCertificate: "1.2.840.113549.1.9.16.2.12",
  signingCertificateV2: "1.2.840.113549.1.9.16.2.47",
};
const NAMED_SCHEMES = new Map<string, Scheme["name"]>([
  ["1.2.840.113549.1.1.10", "RSA-PSS"],
  ["1.3.101.112", "Ed25519"],
]);
const RSA_OR_ECDSA = /^1\.2\.840\.(113549\.1\.1\.(1|11|12|13)|10045\.(2\.1|4\.3\.[234]))$/;
/** The DER of the identifier id-ct-TSTInfo, as Latin-1. */
const TST_INFO = "\x06\x0b\x2a\x86\x48\x86\xf7\x0d\x01\x09\x10\x01\x04";

export interface Token {
  /** The genTime that it claims, in RFC 3339. */
  time: string;
  imprint: { algorithm: string; digest: Bytes };
  certificates: Certificate[];
  /** The TSTInfo, which holds the time and the imprint. */
  info: Bytes;
  signer: SignerInfo;
}

interface SignerInfo {
  /** An issuer and serial number, or a key identifier. */
  id: Bytes;
  digest: string;
  attributes: Bytes;
  algorithm: string;
  signature: Bytes;
}

export function isToken(file: Bytes): boolean {
  return file[0] === TAG.sequence && String.fromCharCode(...file.subarray(0, 1024)).includes(TST_INFO);
}

/** From base64 as people save it. */
export function readEncodedToken(text: string): Token {
  const digits = text.replace(/[ \t\n\f\r]/g, "").replace(/={1,8}$/, "");
  return readToken(fromBase64(digits.padEnd(4 * Math.ceil(digits.length / 4), "=")) ?? fail("a token is not base64"));
}

/** Reads a TimeStampResp in DER or BER, or the token from inside one. */
export function readToken(file: Bytes): Token {
  ensure(file.length <= MAX_BYTES, "the token is over the limit of 64 KiB");
  let content = Fields.of(file, "BER");
  if (content.nextTag !== TAG.oid) {
    // 0 and 1 are "granted" and "granted with modifications".
    const [status = 2, ...more] = content.enter(TAG.sequence).take(TAG.integer).contents;
    ensure(status <= 1 && more.length === 0, "the authority refused to stamp it");
    content = content.last(TAG.sequence);
  }
  const isSignedData = content.oid() === ID.signedData;
  const signed = content.enter(TAG.tagged).last(TAG.sequence);
  signed.take(TAG.integer);
  signed.take(TAG.set);
  const inner = signed.enter(TAG.sequence);
  ensure(isSignedData && inner.oid() === ID.tstInfo, "the token holds no signed TSTInfo");
  const info = inner.enter(TAG.tagged).octets();
  // Attribute certificates and the like are of no use here.
  const bag = signed.nextTag === TAG.tagged ? signed.enter(TAG.tagged).each((all) => all.any().whole) : [];
  const certificates = bag.flatMap((der) => unlessFault(() => new Certificate(der)) ?? []);
  ensure(certificates.length <= MAX_CERTIFICATES, `the token has more than ${MAX_CERTIFICATES} certificates`);
  signed.optional(TAG.tagged + 1);
  // RFC 3161 section 2.4.2 allows no signature but the authority's.
  return { ...readInfo(info), certificates, info, signer: readSigner(signed.enter(TAG.set).last(TAG.sequence)) };
}

/** Whether its imprint is that of `content`; nothing if its hash is not one that is accepted. */
export async function isFor({ imprint }: Token, content: Bytes): Promise<boolean | undefined> {
  const hash = HASH_IDS.get(imprint.algorithm);
  return hash === undefined ? undefined : equal(await hashWith(hash, content), imprint.digest);
}

/** The certificate whose key made the signature, or else why that cannot be told. It fails if the token is forged. */
export async function signerOf(token: Token, more: Certificate[]): Promise<Certificate | string> {
  const { id, digest, attributes, algorithm, signature } = token.signer;
  const hash = HASH_IDS.get(digest);
  if (!hash) return `its hash ${digest} is not supported`;
  const covers =
    attributeOf(attributes, ID.contentType)?.oid() === ID.tstInfo &&
    equal(attributeOf(attributes, ID.messageDigest)?.octets() ?? new Uint8Array(), await hashWith(hash, token.info));
  ensure(covers, "the signed attributes are not those of this token's contents");

  const wanted = certificateHash(attributes);
  if (!wanted.hash) return "it names its certificate by a hash that is not supported";
  const named = [...token.certificates, ...more].filter(({ issuer, serial, keyId }) =>
    [concat([issuer, serial]), keyId].some((name) => name && equal(name, id)),
  );
  if (named.length === 0) return "the signer's certificate is not in the token, or this page cannot read it";
  const digests = await Promise.all(named.map(({ der }) => hashWith(wanted.hash as string, der)));
  const signer = named[digests.findIndex((one) => equal(one, wanted.digest))];
  ensure(signer, "the signer's certificate was replaced");

  // The label may be a bare `rsaEncryption`, so the hash comes from the digest algorithm.
  const usable = schemesFor(signer);
  const name =
    NAMED_SCHEMES.get(algorithm) ?? (RSA_OR_ECDSA.test(algorithm) && usable.find((one) => one !== "Ed25519"));
  if (!name || !usable.includes(name)) return `algorithm ${algorithm} is not supported with this token's key`;
  ensure(await verifies(signer, { name, hash }, asSet(attributes), signature), "the signature does not verify");
  return signer;
}

function readInfo(info: Bytes): Pick<Token, "time" | "imprint"> {
  const fields = Fields.of(info, "BER");
  ensure(equal(fields.take(TAG.integer).contents, Uint8Array.of(1)), "the token's version is not 1");
  fields.take(TAG.oid);
  const imprint = fields.enter(TAG.sequence);
  fields.take(TAG.integer);
  return {
    imprint: { algorithm: imprint.algorithm(), digest: imprint.octets() },
    time: timeOf(fields.take(TAG.generalizedTime)),
  };
}

function readSigner(fields: Fields): SignerInfo {
  fields.take(TAG.integer);
  return {
    id: fields.any().contents,
    digest: fields.algorithm(),
    attributes: fields.take(TAG.tagged).contents,
    algorithm: fields.algorithm(),
    signature: fields.octets(),
  };
}

/** The values of a signed attribute. */
function attributeOf(attributes: Bytes, id: string): Fields | undefined {
  const all = new Fields(attributes, "BER").each((fields) => fields.enter(TAG.sequence));
  return all.find((attribute) => attribute.oid() === id)?.enter(TAG.set);
}

/** The hash by which the signature names its certificate (RFC 5035). */
function certificateHash(attributes: Bytes): { hash: string | undefined; digest: Bytes } {
  const newer = attributeOf(attributes, ID.signingCertificateV2);
  const values =
    newer ?? attributeOf(attributes, ID.signingCertificate) ?? fail("it has no signing-certificate attribute");
  const id = values.enter(TAG.sequence).enter(TAG.sequence).enter(TAG.sequence);
  const hash = id.nextTag === TAG.sequence ? HASH_IDS.get(id.algorithm()) : newer ? "SHA-256" : "SHA-1";
  return { hash, digest: id.take(TAG.octets).contents };
}

/** Attributes are signed with the tag of a set, and the shortest length. */
function asSet(contents: Bytes): Bytes {
  const { length } = contents;
  const written = length < 128 ? [length] : length < 256 ? [0x81, length] : [0x82, length >> 8, length & 0xff];
  return concat([[TAG.set, ...written], contents]);
}
