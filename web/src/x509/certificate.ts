// Reading an X.509 certificate (RFC 5280 section 4.1). Nothing here says that it can be trusted: see path.ts.

import { type Element, Fields, TAG, timeOf } from "../encoding/asn1.ts";
import { type Bytes, equal, fromBase64 } from "../encoding/bytes.ts";
import { decodeText, quote, strictly } from "../encoding/text.ts";
import { ensure, fail, unlessFault } from "../fault.ts";

export const EXTENSION = {
  keyId: "2.5.29.14",
  keyUsage: "2.5.29.15",
  alternativeNames: "2.5.29.17",
  basicConstraints: "2.5.29.19",
  nameConstraints: "2.5.29.30",
  revocationLists: "2.5.29.31",
  policies: "2.5.29.32",
  extendedKeyUsage: "2.5.29.37",
};

/** The names of RFC 4514 that `did:x509` uses. */
export const LABELS = new Map([
  ["2.5.4.3", "CN"],
  ["2.5.4.6", "C"],
  ["2.5.4.7", "L"],
  ["2.5.4.8", "ST"],
  ["2.5.4.9", "STREET"],
  ["2.5.4.10", "O"],
  ["2.5.4.11", "OU"],
]);

/** The extensions that must hold a sequence, whether or not it is read. */
const LISTS = [EXTENSION.alternativeNames, EXTENSION.nameConstraints, EXTENSION.revocationLists];
const KEY_USAGE_BITS = { digitalSignature: 0x80, keyCertSign: 0x04 };
const MAX_BYTES = 65_535;
const STRING_TAGS = { plain: [0x0c, 0x12, 0x13, 0x16], teletex: 0x14, bmp: 0x1e };

export class Certificate {
  /** The part that its issuer signed. */
  readonly signed: Bytes;
  /** The contents of its AlgorithmIdentifier. */
  readonly algorithm: Bytes;
  readonly signature: Bytes;
  readonly version: number;
  /** These four with their tags and lengths. */
  readonly serial: Bytes;
  readonly issuer: Bytes;
  readonly subject: Bytes;
  readonly publicKey: Bytes;
  /** Unix seconds. Both ends count as valid. */
  readonly validity: [from: number, to: number];
  /** Each attribute's label or dotted identifier, and its value if that is text. */
  readonly attributes: [key: string, value: string | undefined][];
  readonly extensions = new Map<string, { isCritical: boolean; value: Bytes }>();

  constructor(readonly der: Bytes) {
    ensure(der.length <= MAX_BYTES, "a certificate is larger than 64 KiB");
    const outer = Fields.of(der);
    this.signed = outer.take(TAG.sequence).whole;
    this.algorithm = outer.take(TAG.sequence).contents;
    const bits = outer.take(TAG.bits).contents;
    outer.end();
    ensure(bits[0] === 0, "a certificate's signature is not whole bytes");
    this.signature = bits.subarray(1);

    const fields = Fields.of(this.signed);
    const version = fields.nextTag === TAG.tagged ? smallNumber(fields.enter(TAG.tagged)) : 0;
    this.version = version + 1;
    this.serial = fields.take(TAG.integer).whole;
    ensure(equal(fields.take(TAG.sequence).contents, this.algorithm), "a certificate names two signature algorithms");
    this.issuer = fields.take(TAG.sequence).whole;
    const validity = fields.enter(TAG.sequence);
    this.validity = [secondsOf(validity.any()), secondsOf(validity.any())];
    validity.end();
    this.subject = fields.take(TAG.sequence).whole;
    this.attributes = Fields.of(this.subject)
      .each((names) => names.enter(TAG.set).each((set) => readAttribute(set.enter(TAG.sequence))))
      .flat();
    this.publicKey = fields.take(TAG.sequence).whole;
    if (fields.nextTag === undefined) return;
    const extensions = fields.last(TAG.tagged + 3).last(TAG.sequence);
    for (const extension of extensions.each((all) => all.enter(TAG.sequence))) {
      const id = extension.oid();
      ensure(!this.extensions.has(id), `a certificate has extension ${id} twice`);
      this.extensions.set(id, { isCritical: extension.flag(), value: extension.octets() });
      extension.end();
      if (LISTS.includes(id)) this.listIn(id);
    }
  }

  /** Absent without basic constraints. `below` is how many authorities may stand under it. */
  get constraints(): { isAuthority: boolean; below: number } | undefined {
    const fields = this.listIn(EXTENSION.basicConstraints);
    return fields && { isAuthority: fields.flag(), below: fields.nextTag ? smallNumber(fields) : Infinity };
  }

  /** Its extended key usage. */
  get purposes(): string[] | undefined {
    return this.listIn(EXTENSION.extendedKeyUsage)?.each((fields) => fields.oid());
  }

  get alternativeNames(): Element[] {
    return this.listIn(EXTENSION.alternativeNames)?.each((fields) => fields.any()) ?? [];
  }

  get keyId(): Bytes | undefined {
    const value = this.extensions.get(EXTENSION.keyId)?.value;
    return value && unlessFault(() => new Fields(value).octets());
  }

  /** A certificate with no key usage allows all. */
  allows(usage: keyof typeof KEY_USAGE_BITS): boolean {
    const value = this.extensions.get(EXTENSION.keyUsage)?.value;
    if (!value) return true;
    const fields = new Fields(value);
    const [unused = 8, first = 0, ...more] = fields.take(TAG.bits).contents;
    fields.end();
    const used = more.length > 0 ? first : (first >> unused) << unused;
    return unused < 8 && (used & KEY_USAGE_BITS[usage]) !== 0;
  }

  isValidAt(time: number): boolean {
    return this.validity[0] <= time && time <= this.validity[1];
  }

  /** For a message. */
  get name(): string {
    const parts = this.attributes.flatMap(([key, value]) => (value === undefined ? [] : `${key}=${value}`));
    return `certificate ${quote(parts.join(", "))}`;
  }

  private listIn(id: string): Fields | undefined {
    const value = this.extensions.get(id)?.value;
    return value && Fields.of(value);
  }
}

/** Reads every certificate in a PEM file, or the one in a DER file. */
export function readCertificates(file: Bytes): Certificate[] {
  const problem = "expected whole certificates, in PEM or DER";
  const lone = unlessFault(() => new Certificate(file));
  if (lone) return [lone];
  const text = unlessFault(() => decodeText(file)) ?? "";
  const blocks = [...text.matchAll(/-----BEGIN CERTIFICATE-----([^-]*)(-----END CERTIFICATE-----)?/g)];
  ensure(blocks.length > 0 && blocks.every(([, , end]) => end), problem);
  return blocks.map(([, body = ""]) => new Certificate(fromBase64(body.replace(/\s/g, "")) ?? fail(problem)));
}

/** The last field, a whole number from 0 to 255. */
function smallNumber(fields: Fields): number {
  const digits = fields.take(TAG.integer).contents;
  fields.end();
  const number = digits.at(-1) ?? -1;
  ensure(equal(digits, Uint8Array.from(number < 0x80 ? [number] : [0, number])), "a number is out of range");
  return number;
}

function secondsOf(time: Element): number {
  ensure(!time.contents.includes(0x2e), "a certificate's time has a fraction");
  const seconds = Date.parse(timeOf(time)) / 1000;
  return seconds >= 0 ? seconds : fail("a certificate's time is before 1970");
}

function readAttribute(fields: Fields): [string, string | undefined] {
  const [id, { tag, contents }] = [fields.oid(), fields.any()];
  fields.end();
  const text = (): string | undefined => {
    if (STRING_TAGS.plain.includes(tag)) return strictly(contents);
    if (tag === STRING_TAGS.bmp) return strictly(contents, "utf-16be");
    return tag === STRING_TAGS.teletex ? Array.from(contents, (byte) => String.fromCharCode(byte)).join("") : undefined;
  };
  const isKnown = [...Object.values(STRING_TAGS).flat(), TAG.bits, TAG.octets, TAG.sequence].includes(tag);
  ensure(isKnown, "a certificate's subject has a value of an unknown type");
  return [LABELS.get(id) ?? id, unlessFault(text)];
}
