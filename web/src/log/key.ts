// Public keys. WebCrypto does all the arithmetic, and reads the DER.

import { type Bytes, fromBase64, fromBase64Url, sha256, toBase64Url } from "../encoding/bytes.ts";
import { decodeCbor, encodeCbor } from "../encoding/cbor.ts";
import { parseJson } from "../encoding/json.ts";
import { quote } from "../encoding/text.ts";
import { asArray, asBytes, asMap, asText, Members, optional, type Value } from "../encoding/value.ts";
import { ensure, fail } from "../fault.ts";

export type Algorithm = keyof typeof ALGORITHMS;

/** In the order in which a key passes through them. */
export const STATUSES = ["active", "retired", "revoked"] as const;

/** A key as a policy or a key set lists it. */
export interface Jwk {
  key: PublicKey;
  kid: string;
  status: (typeof STATUSES)[number];
}

/** Each serves both for importing a key and for verifying with it. */
const ALGORITHMS = {
  ES256: { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" },
  ES384: { name: "ECDSA", namedCurve: "P-384", hash: "SHA-384" },
  ES512: { name: "ECDSA", namedCurve: "P-521", hash: "SHA-512" },
  EdDSA: { name: "Ed25519" },
  PS256: { name: "RSA-PSS", hash: "SHA-256", saltLength: 32 },
  PS384: { name: "RSA-PSS", hash: "SHA-384", saltLength: 48 },
  PS512: { name: "RSA-PSS", hash: "SHA-512", saltLength: 64 },
} as const;

interface KeyType {
  algorithms: Algorithm[];
  /** The JWK's members that hold the key, in the order of their COSE labels. */
  numbers: string[];
  /** COSE's key type, and its curve if it has one. */
  cose: [bigint, bigint?];
  /** The least and most bytes of the first number. */
  width: [number, number];
}

const KEY_TYPES = new Map<string, KeyType>([
  ["EC P-256", { algorithms: ["ES256"], numbers: ["x", "y"], cose: [2n, 1n], width: [32, 32] }],
  ["EC P-384", { algorithms: ["ES384"], numbers: ["x", "y"], cose: [2n, 2n], width: [48, 48] }],
  ["EC P-521", { algorithms: ["ES512"], numbers: ["x", "y"], cose: [2n, 3n], width: [66, 66] }],
  ["OKP Ed25519", { algorithms: ["EdDSA"], numbers: ["x"], cose: [1n, 6n], width: [32, 32] }],
  ["RSA", { algorithms: ["PS256", "PS384", "PS512"], numbers: ["n", "e"], cose: [3n], width: [256, 1024] }],
]);

const SUPPORTED = "use a P-256, P-384, P-521, Ed25519 or RSA key";

export class PublicKey {
  private constructor(
    /** The base64url of the RFC 9679 thumbprint. Two keys are the same if these are. */
    readonly thumbprint: string,
    private readonly imported: Map<Algorithm, CryptoKey>,
  ) {}

  static async fromJwk(jwk: Members): Promise<PublicKey> {
    const kty = asText(jwk.get("kty"), "the key's kty");
    const crv = kty === "RSA" ? undefined : asText(jwk.get("crv"), "the key's crv");
    const name = crv === undefined ? kty : `${kty} ${crv}`;
    const type = KEY_TYPES.get(name) ?? fail(`key type ${quote(name)} is not supported; ${SUPPORTED}`);
    const numbers = type.numbers.map((member) => {
      const bytes = fromBase64Url(asText(jwk.get(member), `the key's ${member}`).replace(/={1,2}$/, ""));
      ensure(bytes, `the key's ${member} is not base64url`);
      return kty === "RSA" ? bytes.subarray(Math.max(0, bytes.findIndex(Boolean))) : bytes;
    });
    const width = numbers[0]?.length ?? 0;
    ensure(width >= type.width[0] && width <= type.width[1], `an ${name} key cannot have ${8 * width} bits`);

    const bare = {
      kty,
      crv,
      ...Object.fromEntries(numbers.map((bytes, at) => [type.numbers[at] as string, toBase64Url(bytes)])),
    };
    const imported = new Map<Algorithm, CryptoKey>();
    for (const algorithm of type.algorithms) {
      const key = await crypto.subtle
        .importKey("jwk", bare, ALGORITHMS[algorithm], false, ["verify"])
        .catch((error: unknown) => {
          // A browser that lacks an algorithm has found nothing wrong with the evidence.
          if (error instanceof DOMException && error.name === "NotSupportedError") {
            throw new Error(
              `this browser cannot check ${algorithm} signatures; use a current one, or \`tallylog verify\``,
            );
          }
          return fail("the public key's numbers are not a valid key");
        });
      imported.set(algorithm, key);
    }
    const [coseType, curve] = type.cose;
    const parameters = curve === undefined ? numbers : [curve, ...numbers];
    const coseKey = new Members([[1n, coseType], ...parameters.map((value, at) => [BigInt(-1 - at), value] as const)]);
    return new PublicKey(toBase64Url(await sha256(encodeCbor(coseKey))), imported);
  }

  static fromEd25519(bytes: Bytes): Promise<PublicKey> {
    return PublicKey.fromJwk(new Members(Object.entries({ kty: "OKP", crv: "Ed25519", x: toBase64Url(bytes) })));
  }

  static async fromPem(text: string): Promise<PublicKey> {
    ensure(!text.includes("PRIVATE KEY-----"), "this is a private key; give its public half (BEGIN PUBLIC KEY)");
    const blocks = [...text.matchAll(/-----BEGIN PUBLIC KEY-----([^-]*)-----END PUBLIC KEY-----/g)];
    ensure(blocks.length === 1, `expected one BEGIN PUBLIC KEY block, but the file has ${blocks.length}`);
    const der = fromBase64(blocks[0]?.[1]?.replace(/\s/g, "") ?? "") ?? fail("the PEM block is not base64");
    return PublicKey.fromDer(der);
  }

  /** From a SubjectPublicKeyInfo. */
  static async fromDer(der: Bytes): Promise<PublicKey> {
    for (const algorithm of Object.values(ALGORITHMS)) {
      const key = await crypto.subtle.importKey("spki", der, algorithm, true, ["verify"]).catch(() => undefined);
      if (key) return PublicKey.fromJwk(new Members(Object.entries(await crypto.subtle.exportKey("jwk", key))));
    }
    return fail(`the public key cannot be read; ${SUPPORTED}`);
  }

  signsWith(algorithm: Algorithm): boolean {
    return this.imported.has(algorithm);
  }

  async verifies(algorithm: Algorithm, message: Bytes, signature: Bytes): Promise<boolean> {
    const key = this.imported.get(algorithm);
    return key !== undefined && crypto.subtle.verify(ALGORITHMS[algorithm], key, signature, message);
  }
}

export function activeJwk(key: PublicKey): Jwk {
  return { key, kid: key.thumbprint, status: "active" };
}

export async function readJwk(value: Value): Promise<Jwk> {
  const jwk = asMap(value, "a key");
  const key = await PublicKey.fromJwk(jwk);
  const written = optional(jwk.get("status"), asText, "a key's status") ?? "active";
  const status = STATUSES.find((known) => known === written) ?? fail(`a key has the unknown status ${quote(written)}`);
  return { key, kid: asText(jwk.get("kid") ?? key.thumbprint, "a key's kid"), status };
}

/** Reads a JWKS or a lone JWK. Keys of unknown types are left out, unless there are no others. */
export async function readKeySet(text: string): Promise<Jwk[]> {
  const set = asMap(parseJson(text, "the key set"), "the key set");
  const listed = (set.has("keys") ? asArray(set.get("keys"), "keys") : [set]).map((key) => asMap(key, "a key"));
  const known = listed.filter((jwk) => !isOfUnknownType(jwk));
  const read = async (jwk: Members): Promise<Jwk> => ({
    ...(await readJwk(jwk.without("status"))),
    status: ownersStatus(jwk.get("status") ?? "active"),
  });
  return revokeListed(set, await Promise.all((known.length > 0 ? known : listed).map(read)));
}

/** Reads a COSE_KeySet or a lone COSE_Key (RFC 9052 section 7). Keys of unknown types are left out. */
export async function readCoseKeySet(file: Bytes): Promise<PublicKey[]> {
  const set = decodeCbor(file, "the COSE Key Set");
  const jwks = (Array.isArray(set) ? set : [set]).flatMap((item) => {
    const key = asMap(item, "a COSE_Key");
    const [name, type] =
      [...KEY_TYPES].find(([, { cose }]) => key.get(1n) === cose[0] && (!cose[1] || key.get(-1n) === cose[1])) ?? [];
    if (!name || !type) return [];
    const [kty = "", crv = ""] = name.split(" ");
    const numbers = type.numbers.map((member, at) => {
      const number = asBytes(key.get(BigInt(-type.cose.length - at)), `a COSE_Key's ${member}`);
      return [member, toBase64Url(number)] as const;
    });
    return new Members([["kty", kty], ["crv", crv], ...numbers]);
  });
  ensure(jwks.length > 0, `the COSE Key Set has no key of a known type; ${SUPPORTED}`);
  return Promise.all(jwks.map((jwk) => PublicKey.fromJwk(jwk)));
}

function isOfUnknownType(jwk: Members): boolean {
  const [kty, crv] = [jwk.get("kty"), jwk.get("crv")];
  if (kty === "EC" || kty === "OKP") return typeof crv === "string" && !KEY_TYPES.has(`${kty} ${crv}`);
  return typeof kty === "string" && kty !== "RSA";
}

/** No specification lists the words that a key set may use, so an unknown one fails closed. */
function ownersStatus(written: Value): Jwk["status"] {
  const word = typeof written === "string" ? written : "";
  if (/^(active|current)$/i.test(word)) return "active";
  return /^(retired|rotated|inactive|expired|deprecated)$/i.test(word) ? "retired" : "revoked";
}

/** Applies a key set's `revoked` list, whose items are kids or `{kid}`. */
export function revokeListed<Key extends Jwk>(set: Members, keys: Key[]): Key[] {
  const listed = asArray(set.get("revoked") ?? [], "revoked");
  const kids = listed.map((item) => asText(item instanceof Members ? item.get("kid") : item, "a kid in `revoked`"));
  return keys.map((key) => (kids.includes(key.kid) ? { ...key, status: "revoked" } : key));
}

/** Whether any listing of this key, under any name, revokes it. */
export function isRevoked(key: PublicKey, listed: readonly Jwk[]): boolean {
  return listed.some((jwk) => jwk.status === "revoked" && jwk.key.thumbprint === key.thumbprint);
}
