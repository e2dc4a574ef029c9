// C2SP signed notes and checkpoints.

import { type Bytes, equal, fromBase64, sha256, toHex, utf8 } from "../encoding/bytes.ts";
import { quote } from "../encoding/text.ts";
import { asCount } from "../encoding/value.ts";
import { ensure, fail } from "../fault.ts";
import { PublicKey } from "./key.ts";
import type { TallylogTrust } from "./trust.ts";

const MAX_BYTES = 128 * 1024;
const MAX_SIGNATURES = 100;
/** Types of key. */
export const [ED25519, COSIGNATURE, ML_DSA_44] = [1, 4, 6];

export interface Checkpoint {
  origin: string;
  size: number;
  root: Bytes;
  /** What is signed. */
  text: string;
  /** Every signature line. Only the log's own have been verified. */
  signatures: { name: string; id: Bytes; signature: Bytes }[];
}

export interface VerifierKey {
  name: string;
  id: Bytes;
  type: number;
  material: Bytes;
}

export async function verifyCheckpoint(trust: TallylogTrust, note: string): Promise<Checkpoint> {
  const isClean =
    utf8(note).length <= MAX_BYTES && ![...note].some((character) => character < " " && character !== "\n");
  const gap = note.lastIndexOf("\n\n");
  ensure(isClean && gap >= 0 && note.endsWith("\n"), "the checkpoint is not a signed note");
  const text = note.slice(0, gap + 1);
  const signatures = note
    .slice(gap + 2, -1)
    .split("\n")
    .map(readSignature);
  ensure(signatures.length <= MAX_SIGNATURES, `the checkpoint has more than ${MAX_SIGNATURES} signatures`);

  const { name, id, material } = await readVerifierKey(trust.log.checkpointKey, "the trust file's checkpoint_key", [
    ED25519,
  ]);
  const key = await PublicKey.fromEd25519(material);
  const own = signatures.filter((line) => line.name === name && equal(line.id, id));
  ensure(own.length > 0, "the checkpoint has no signature by the trust file's checkpoint key");
  for (const { signature } of own)
    ensure(await key.verifies("EdDSA", utf8(text), signature), "the checkpoint's signature does not verify");

  const lines = text.slice(0, -1).split("\n");
  const [origin = "", size = "", encodedRoot = ""] = lines;
  const root = fromBase64(encodedRoot);
  ensure(
    !lines.includes("") && /^(0|[1-9]\d{0,19})$/.test(size) && root?.length === 32,
    "the checkpoint's lines are not an origin, a size and a root",
  );
  ensure(
    origin === trust.origin,
    `the checkpoint is from log ${quote(origin)}, but the trust file is for ${quote(trust.origin)}`,
  );
  return { origin, size: asCount(BigInt(size), "the checkpoint's size"), root, text, signatures };
}

function readSignature(line: string): Checkpoint["signatures"][number] {
  const [, name, encoded] = /^— ([^\s+]+) (\S+)$/.exec(line) ?? [];
  const bytes = fromBase64(encoded ?? "");
  ensure(name && bytes && bytes.length > 4, "a signature line of the checkpoint is malformed");
  return { name, id: bytes.subarray(0, 4), signature: bytes.subarray(4) };
}

export async function readVerifierKey(written: string, what: string, types: number[]): Promise<VerifierKey> {
  // The text is not quoted: it may be a private key given by mistake.
  const problem = `${what} is not a C2SP verifier key (NAME+ID+BASE64) of a type that fits`;
  const [, name = "", writtenId = "", encoded = ""] = /^([^+]+)\+([^+]+)\+(.+)$/.exec(written) ?? fail(problem);
  const bytes = fromBase64(encoded) ?? fail(problem);
  const [type = 0, material] = [bytes[0], bytes.subarray(1)];
  const id = await keyId(name, type, material);
  ensure(types.includes(type) && toHex(id) === writtenId.toLowerCase(), problem);
  return { name, id, type, material };
}

export async function keyId(name: string, type: number, material: Bytes): Promise<Bytes> {
  return (await sha256(utf8(`${name}\n`), [type], material)).subarray(0, 4);
}
