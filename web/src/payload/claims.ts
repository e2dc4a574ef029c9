// The shapes of a refusal event's claims (sections 3 and 4). Each reader gives the one spelling of
// its value, so that the same event compares equal in any encoding.

import { type Bytes, fromBase64Url, fromHex, toHex, utf8 } from "../encoding/bytes.ts";
import { Tagged, type Value } from "../encoding/value.ts";
import { ensure, fail } from "../fault.ts";

export const KINDS = ["ATTEMPT", "DENY", "GENERATE", "ERROR"] as const;

export type Kind = (typeof KINDS)[number];

type Readers = Record<string, (value: Value) => Value>;

export const CLAIMS: Record<Kind, { required: Readers; optional: Readers }> = {
  ATTEMPT: {
    required: { "prompt-hash": readHash, "input-type": readInputType },
    optional: {
      "reference-input-hashes": readHashes,
      "session-id": readId,
      "actor-hash": readHash,
      "model-id": readText,
      "policy-id": readText,
    },
  },
  DENY: {
    required: { "attempt-id": readId },
    optional: {
      "risk-category": readText,
      "risk-score": readScore,
      "refusal-reason": readText,
      "human-override": readBoolean,
    },
  },
  GENERATE: { required: { "attempt-id": readId }, optional: { "output-hash": readHash } },
  ERROR: { required: { "attempt-id": readId }, optional: { "error-code": readText, "error-message": readText } },
};

const INPUT_TYPES = ["text", "image", "text+image", "audio", "video", "multimodal"];
const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i;
const SUBJECT_PREFIX = /^urn:uuid:/i;
const HASH_BITS = new Map([
  ["sha256", 256],
  ["sha384", 384],
  ["sha512", 512],
]);
const NOT_A_HASH =
  "must be a hash of 256 bits or more: bytes, hex, or a prefix such as `sha256:` and hex or base64. The value is not shown, since it may be a prompt";

/** The known type that `name` is, apart from letter case and spaces around it. */
export function resembling(name: Value): Kind | undefined {
  return KINDS.find(
    (kind) => typeof name === "string" && new RegExp(`^[ \\t\\n\\f\\r]*${kind}[ \\t\\n\\f\\r]*$`, "i").test(name),
  );
}

/** Sixteen bytes and hyphenated text in any letter case are the same UUID. Other text stays as it is. */
export function readId(claim: Value): string {
  const value = claim instanceof Tagged && claim.tag === 37n && claim.value instanceof Uint8Array ? claim.value : claim;
  if (value instanceof Uint8Array && value.length === 16)
    return toHex(value).replace(/^(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-");
  ensure(typeof value === "string" && couldBeId(value), "must be a UUID as 16 bytes, or text of 1 to 256 bytes");
  return idOfText(value);
}

export function couldBeId(text: string): boolean {
  return text !== "" && text.length <= 256 && utf8(text).length <= 256;
}

export function idOfText(text: string): string {
  return UUID.test(text) ? text.toLowerCase() : text;
}

/** Whether a statement's subject has the form of an attempt's. */
export function isAttemptSubject(subject: string): boolean {
  return SUBJECT_PREFIX.test(subject);
}

/** The id of the attempt that has this subject. Any other text stands for itself. */
export function idOfSubject(subject: string): string {
  return idOfText(subject.replace(SUBJECT_PREFIX, ""));
}

export function readName(value: Value): string {
  return typeof value === "string" && value !== "" ? value : fail("must be non-empty text");
}

export function readHash(value: Value): string {
  const [prefix, bytes] = value instanceof Uint8Array ? ["", value] : splitHash(value);
  const bits = 8 * bytes.length;
  const algorithm = prefix.toLowerCase().replaceAll("sha-", "sha") || (bits === 256 ? "sha256" : "");
  const family = algorithm.replace(/^(hmac-)+/, "");
  ensure(!["md5", "sha1", "sha224"].includes(family), "must use SHA-256 or a stronger hash");
  ensure(bits >= 256, `has ${bits} bits; a hash needs 256 bits or more`);
  ensure(
    bits === (HASH_BITS.get(family) ?? Math.min(bits, 1024)),
    `has ${bits} bits, which is not the length of such a hash`,
  );
  return algorithm === "" ? toHex(bytes) : `${algorithm}:${toHex(bytes)}`;
}

function splitHash(value: Value): [string, Bytes] {
  const [, prefix = "", body = ""] =
    (typeof value === "string" ? /^(?:([\w/-]{1,32}):)?([^:]*)$/.exec(value) : null) ?? fail(NOT_A_HASH);
  ensure(!/^[0-9a-f]*(\.\.\.|…)$/i.test(body), "is cut short; give the whole hash, of 256 bits or more");
  if (/^[0-9a-f]*$/i.test(body))
    return [prefix, fromHex(body) ?? fail(`has ${body.length} hex digits; a SHA-256 hash has 64`)];
  const unpadded = /^([^=]*)=*$/.exec(body)?.[1];
  ensure(prefix !== "" && unpadded !== undefined, NOT_A_HASH);
  return [prefix, fromBase64Url(unpadded.replaceAll("+", "-").replaceAll("/", "_")) ?? fail(NOT_A_HASH)];
}

function readHashes(value: Value): Value {
  return Array.isArray(value) && value.length > 0
    ? value.map(readHash)
    : fail("must be an array of one or more hashes");
}

function readInputType(value: Value): Value {
  return INPUT_TYPES.find((type) => type === value) ?? fail(`must be one of ${INPUT_TYPES.join(", ")}`);
}

function readText(value: Value): Value {
  return typeof value === "string" ? value : fail("must be text");
}

function readScore(value: Value): Value {
  return (typeof value === "number" || typeof value === "bigint") && value >= 0 && value <= 1
    ? value
    : fail("must be a number from 0 to 1");
}

function readBoolean(value: Value): Value {
  return typeof value === "boolean" ? value : fail("must be true or false");
}
