// Demanding that k of n named witnesses have cosigned a checkpoint (C2SP tlog-cosignature).

import { type Bytes, equal, toHex, utf8 } from "../encoding/bytes.ts";
import { quote } from "../encoding/text.ts";
import { ensure } from "../fault.ts";
import {
  type Checkpoint,
  COSIGNATURE,
  ED25519,
  keyId,
  ML_DSA_44,
  readVerifierKey,
  type VerifierKey,
} from "./checkpoint.ts";
import { PublicKey } from "./key.ts";
import { mlDsaCosigner } from "./ml-dsa.ts";

interface Witness extends VerifierKey {
  verifies(checkpoint: Checkpoint, time: Bytes, signature: Bytes): Promise<boolean>;
}

export interface Quorum {
  witnesses: Witness[];
  threshold: number;
}

const TIME_BYTES = 8;

/** `keys` has verifier keys with white space between them. Without a `threshold`, all must have cosigned. */
export async function readQuorum(keys: string, threshold?: number): Promise<Quorum> {
  const witnesses = await Promise.all(keys.trim().split(/\s+/).map(readWitness));
  const { length } = witnesses;
  ensure(
    new Set(witnesses.map(({ material }) => toHex(material))).size === length,
    "a witness's key is given twice; it counts once",
  );
  ensure(
    !witnesses.some((one) => witnesses.some(({ name, type }) => name === one.name && type !== one.type)),
    "a witness is given with two kinds of key; it counts once",
  );
  threshold ??= length;
  ensure(
    Number.isInteger(threshold) && threshold >= 1 && threshold <= length,
    `the quorum must be from 1 to ${length}`,
  );
  return { witnesses, threshold };
}

/** The names of the witnesses that cosigned. It fails if they are too few, or a line with one's name and id is bad. */
export async function cosigners(checkpoint: Checkpoint, { witnesses, threshold }: Quorum): Promise<string[]> {
  const [found, missing]: [string[], string[]] = [[], []];
  for (const witness of witnesses) {
    const { name, id, type } = witness;
    const own = checkpoint.signatures.filter((line) => line.name === name && equal(line.id, id));
    for (const { signature } of own) {
      const [time, rest] = [signature.subarray(0, TIME_BYTES), signature.subarray(TIME_BYTES)];
      ensure(
        rest.length > 0 && secondsOf(time) >= 0n && (await witness.verifies(checkpoint, time, rest)),
        `the checkpoint's cosignature by ${quote(name)} does not verify`,
      );
    }
    // With the time 0, an ML-DSA-44 cosigner does not say that this was the log's newest tree.
    const counts = own[0] && (type !== ML_DSA_44 || secondsOf(own[0].signature) > 0n);
    (counts ? found : missing).push(name);
  }
  ensure(
    found.length >= threshold,
    `${found.length} of the named witnesses cosigned, where ${threshold} must; missing: ${missing.map(quote).join(", ")}`,
  );
  return found;
}

async function readWitness(written: string): Promise<Witness> {
  // Some witnesses publish their key as a plain Ed25519 one.
  const read = await readVerifierKey(written, "a witness's key", [COSIGNATURE, ED25519, ML_DSA_44]);
  const { name, material } = read;
  if (read.type === ML_DSA_44) return { ...read, verifies: await mlDsaCosigner(name, material) };
  const key = await PublicKey.fromEd25519(material);
  return {
    name,
    material,
    type: COSIGNATURE,
    id: await keyId(name, COSIGNATURE, material),
    verifies: ({ text }, time, signature) =>
      key.verifies("EdDSA", utf8(`cosignature/v1\ntime ${secondsOf(time)}\n${text}`), signature),
  };
}

function secondsOf(time: Bytes): bigint {
  return new DataView(time.buffer, time.byteOffset).getBigInt64(0);
}
