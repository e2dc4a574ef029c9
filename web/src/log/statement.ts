import { type Bytes, equal, hashWith, sha256 } from "../encoding/bytes.ts";
import { encodeCbor } from "../encoding/cbor.ts";
import { asCount, asText, Members, optional, Tagged } from "../encoding/value.ts";
import { ensure, fail } from "../fault.ts";
import { byteStrings, CLAIM, HASHES, HEADER, isSignedBy, readSign1, type Sign1, SIGN1_TAG } from "./cose.ts";
import type { PublicKey } from "./key.ts";

/** A statement as it was read. Its signature has not been checked. */
export interface Statement {
  envelope: Sign1;
  /** The logged form S. */
  logged: Bytes;
  /** The SHA-256 of S, which is what a leaf holds. */
  digest: Bytes;
  payload: Bytes;
  contentType: string | undefined;
  issuer: string | undefined;
  subject: string | undefined;
  namesCertificate: boolean;
  receipts: Bytes[];
}

export async function readStatement(bytes: Bytes): Promise<Statement> {
  const envelope = readSign1(bytes, "the statement");
  const { protected: header, unprotected, claims } = envelope;
  const payload = envelope.payload ?? fail("Payload Missing: the statement's payload is detached");
  const logged = encodeCbor(
    new Tagged(SIGN1_TAG, [envelope.protectedBytes, new Members([]), payload, envelope.signature]),
  );
  const type = header.get(HEADER.contentType);
  const x5t = header.get(HEADER.x5t);
  const isThumbprint =
    Array.isArray(x5t) && x5t.length === 2 && typeof x5t[0] === "bigint" && x5t[1] instanceof Uint8Array;
  ensure(x5t === undefined || isThumbprint, "x5t (34) must be [hash algorithm number, hash]");
  byteStrings(unprotected.get(HEADER.x5chain), "x5chain (33)");
  return {
    envelope,
    logged,
    digest: await sha256(logged),
    payload,
    contentType:
      type === undefined || typeof type === "string"
        ? type
        : String(asCount(type, "a content type (3) that is not text")),
    issuer: optional(claims.get(CLAIM.iss), asText, "the CWT claim iss (1)"),
    subject: optional(claims.get(CLAIM.sub), asText, "the CWT claim sub (2)"),
    namesCertificate: byteStrings(header.get(HEADER.x5chain), "x5chain (33)").length > 0 || isThumbprint,
    receipts: byteStrings(unprotected.get(HEADER.receipts), "receipts (394)"),
  };
}

export function signedBy(statement: Statement, key: PublicKey): Promise<boolean> {
  return isSignedBy(statement.envelope, statement.payload, key);
}

/** Whether its protected header says that the payload is the hash of some content, and not the content. */
export function isHashEnvelope({ envelope }: Statement): boolean {
  return envelope.protected.has(HEADER.payloadHash);
}

/** Whether `content` is what a hash envelope's payload is the hash of, or any other statement's payload. */
export async function matchesContent(statement: Statement, content: Bytes): Promise<boolean> {
  if (!isHashEnvelope(statement)) return equal(statement.payload, content);
  const algorithm = HASHES.get(statement.envelope.protected.get(HEADER.payloadHash));
  if (!algorithm) throw new Error("the hash envelope's algorithm (258) is not SHA-256, SHA-384 or SHA-512");
  return equal(statement.payload, await hashWith(algorithm, content));
}

/** The issuer of a statement that has every header that registration needs. */
export function requiredIssuer({ issuer, subject, envelope, namesCertificate }: Statement): string {
  ensure(issuer && subject, "the protected CWT claims (15) need a non-empty text iss (1) and sub (2)");
  ensure(
    envelope.kid !== undefined || namesCertificate,
    "the protected header needs a kid (4), x5chain (33) or x5t (34)",
  );
  return issuer;
}
