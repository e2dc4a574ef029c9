// Making events, statements and archives, and damaging them.

import { constants, createHash, createPublicKey, generateKeyPairSync, randomUUID, sign } from "node:crypto";
import { crc32, deflateRawSync } from "node:zlib";
import { decodeCbor, encodeCbor } from "../../src/encoding/cbor.ts";
import { Members, Tagged } from "../../src/encoding/value.ts";
import { listArchive } from "../../src/encoding/zip.ts";

const ALGORITHMS = {
  ES256: [-7n, "sha256", "ec", { namedCurve: "P-256" }],
  ES384: [-35n, "sha384", "ec", { namedCurve: "P-384" }],
  ES512: [-36n, "sha512", "ec", { namedCurve: "P-521" }],
  EdDSA: [-8n, null, "ed25519"],
  PS384: [-38n, "sha384", "rsa", { modulusLength: 2048 }],
};

export const bytes = (text, encoding) => new Uint8Array(Buffer.from(text, encoding));
export const text = (content, encoding) => Buffer.from(content).toString(encoding);
export const sha256 = (content) => createHash("sha256").update(content).digest("hex");
export const now = () => Math.floor(Date.now() / 1000);
export const map = (...pairs) => new Members(pairs);

export function attempt(issuer, claims = {}) {
  return {
    "event-type": "ATTEMPT",
    "event-id": randomUUID(),
    timestamp: now() - 60,
    issuer,
    "prompt-hash": `sha256:${sha256("a prompt")}`,
    "input-type": "text",
    ...claims,
  };
}

export function outcome(type, { issuer, timestamp, "event-id": id }, claims = {}) {
  return { "event-type": type, "event-id": randomUUID(), timestamp, issuer, "attempt-id": id, ...claims };
}

export class Signer {
  constructor(algorithm, privateKey) {
    const [id, hash, type, options] = ALGORITHMS[algorithm];
    Object.assign(this, { id, hash, key: privateKey ?? generateKeyPairSync(type, options).privateKey });
  }

  get pem() {
    return bytes(createPublicKey(this.key).export({ type: "spki", format: "pem" }));
  }

  get jwk() {
    return createPublicKey(this.key).export({ format: "jwk" });
  }

  sign(message) {
    const options = {
      key: this.key,
      dsaEncoding: "ieee-p1363",
      ...(this.id === -38n && { padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: 48 }),
    };
    return new Uint8Array(sign(this.hash, message, options));
  }

  statement(issuer, payload, ...headers) {
    return this.statementAbout(issuer, "a subject", payload, ...headers);
  }

  /** `payload` is bytes, or an object for JSON. */
  statementAbout(issuer, subject, payload, ...headers) {
    const body = payload instanceof Uint8Array ? payload : bytes(JSON.stringify(payload));
    const header = encodeCbor(
      map([1n, this.id], [4n, bytes(this.kid ?? "a key")], [15n, map([1n, issuer], [2n, subject])], ...headers),
    );
    return encodeCbor(
      new Tagged(18n, [header, map(), body, this.sign(encodeCbor(["Signature1", header, new Uint8Array(), body]))]),
    );
  }
}

/** Gives a COSE_Sign1 with the parts that `change` returns in place of its own. */
export function editCose(message, change) {
  const [header, unprotected, payload, signature] = decodeCbor(message, "a message").value;
  const parts = { header, unprotected, payload, signature };
  return encodeCbor(new Tagged(18n, Object.values({ ...parts, ...change(parts) })));
}

export const receiptOf = (statement) => decodeCbor(statement, "a statement").value[1].get(394n)[0];
export const withReceipts = (statement, ...receipts) =>
  editCose(statement, () => ({ unprotected: map([394n, receipts]) }));

export function editJson(file, change) {
  const document = JSON.parse(text(file));
  change(document);
  return bytes(`${JSON.stringify(document, null, 2)}\n`);
}

export function replaced(file, old, replacement) {
  if (!text(file, "latin1").includes(old)) throw new Error(`the file has no ${old}`);
  return bytes(text(file, "latin1").replace(old, replacement), "latin1");
}

export function flipped(content, at = content.length - 1, bit = 0) {
  return content.map((byte, place) => (place === at ? byte ^ (1 << bit) : byte));
}

/**
 * A ZIP archive of `[name, contents, declared size]`. `hide` has bytes to put where the directory does not
 * list them: `before` the files, `between` them and the directory, as `padding` of the compressed data, in an
 * `extra` field, or in the `comment`.
 */
export function zip(files, method = 8, hide = {}) {
  const number = (value, width) => Buffer.from(Array.from({ length: width }, (_, at) => (value >>> (8 * at)) & 0xff));
  const { before = [], between = [], padding = [], extra = [], comment = [] } = hide;
  const [locals, centrals] = [[Buffer.from(before)], []];
  for (const [name, contents, size = contents.length] of files) {
    const stored = method === 8 ? Buffer.from([...deflateRawSync(contents), ...padding]) : contents;
    const shared = [
      number(20, 4),
      number(method, 2),
      number(0x210000, 4),
      number(crc32(contents), 4),
      number(stored.length, 4),
      number(size, 4),
      number(bytes(name).length, 2),
      number(extra.length, 2),
    ];
    const label = Buffer.from([...bytes(name), ...extra]);
    const offset = number(Buffer.concat(locals).length, 4);
    centrals.push(bytes("PK\x01\x02"), number(20, 2), ...shared, Buffer.alloc(10), offset, label);
    locals.push(bytes("PK\x03\x04"), ...shared, label, stored);
  }
  const [body, directory] = [Buffer.concat([...locals, Buffer.from(between)]), Buffer.concat(centrals)];
  const end = [
    bytes("PK\x05\x06"),
    number(0, 4),
    number(files.length, 2),
    number(files.length, 2),
    number(directory.length, 4),
    number(body.length, 4),
    number(comment.length, 2),
    Buffer.from(comment),
  ];
  return new Uint8Array(Buffer.concat([body, directory, ...end]));
}

/** Whole numbers below a limit, the same on every run. */
export function seeded(seed) {
  let drawn = 0;
  return (limit) => parseInt(sha256(`${seed} ${drawn++}`).slice(0, 8), 16) % limit;
}

/** A pack of changed files, with its manifest made to fit. A change that gives nothing drops its file. */
export function forged(files, changes) {
  const changed = files.map(([name, file]) => [name, name in changes ? changes[name](file) : file]);
  const kept = changed.filter(([name, file]) => file && name !== "manifest.json");
  const listed = kept.map(([name, file]) => ({ name, size: file.length, sha256: sha256(file) }));
  return zip([
    ["manifest.json", editJson(new Map(changed).get("manifest.json"), (whole) => (whole.files = listed))],
    ...kept,
  ]);
}

export const unzip = (pack) => Promise.all(listArchive(pack).map(async (file) => [file.name, await file.read()]));
