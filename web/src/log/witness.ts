// Demanding that k of n named witnesses have cosigned a checkpoint (C2SP tlog-cosignature).

import { equal, utf8 } from "../encoding/bytes.ts";
import { quote } from "../encoding/text.ts";
import { ensure } from "../fault.ts";
import { type Checkpoint, COSIGNATURE, ED25519, readVerifierKey, type VerifierKey } from "./checkpoint.ts";

export interface Quorum {
  witnesses: VerifierKey[];
  threshold: number;
}

/** `keys` has verifier keys with white space between them. Without a `threshold`, all must have cosigned. */
export async function readQuorum(keys: string, threshold?: number): Promise<Quorum> {
  // Some witnesses publish their key as a plain Ed25519 one.
  const read = (key: string): Promise<VerifierKey> => readVerifierKey(key, "a witness's key", [COSIGNATURE, ED25519]);
  const witnesses = await Promise.all(keys.trim().split(/\s+/).map(read));
  const { length } = witnesses;
  ensure(
    new Set(witnesses.map(({ key }) => key.thumbprint)).size === length,
    "a witness's key is given twice; it counts once",
  );
  threshold ??= length;
  ensure(
    Number.isInteger(threshold) && threshold >= 1 && threshold <= length,
    `the quorum must be from 1 to ${length}`,
  );
  return { witnesses, threshold };
}

/** The names of the witnesses that cosigned. It fails if they are too few, or a line with one's name and id is bad. */
export async function cosigners({ text, signatures }: Checkpoint, { witnesses, threshold }: Quorum): Promise<string[]> {
  const [found, missing]: [string[], string[]] = [[], []];
  for (const { name, id, key } of witnesses) {
    const own = signatures.filter((line) => line.name === name && equal(line.id, id));
    for (const { signature } of own) {
      const time = signature.length > 8 ? new DataView(signature.buffer, signature.byteOffset).getBigInt64(0) : -1n;
      const message = utf8(`cosignature/v1\ntime ${time}\n${text}`);
      ensure(
        time >= 0n && (await key.verifies("EdDSA", message, signature.subarray(8))),
        `the checkpoint's cosignature by ${quote(name)} does not verify`,
      );
    }
    (own.length > 0 ? found : missing).push(name);
  }
  ensure(
    found.length >= threshold,
    `${found.length} of the named witnesses cosigned, where ${threshold} must; missing: ${missing.map(quote).join(", ")}`,
  );
  return found;
}
