// ML-DSA-44 cosignatures (C2SP tlog-cosignature), on a browser whose WebCrypto has the algorithm.

import { type Bytes, concat, utf8 } from "../encoding/bytes.ts";
import { ensure } from "../fault.ts";
import type { Checkpoint } from "./checkpoint.ts";
import { wide } from "./issuer-map.ts";

const ALGORITHM = "ML-DSA-44";
const KEY_BYTES = 1312;
const MAX_NAME_BYTES = 255;

/** Gives the check of this witness's signature on a checkpoint. `time` is its eight bytes. */
export async function mlDsaCosigner(
  name: string,
  material: Bytes,
): Promise<(checkpoint: Checkpoint, time: Bytes, signature: Bytes) => Promise<boolean>> {
  const fits = (text: string): boolean => utf8(text).length <= MAX_NAME_BYTES;
  ensure(material.length === KEY_BYTES && fits(name), `a witness's ${ALGORITHM} key, or its name, has a wrong length`);
  // TypeScript's description of WebCrypto lacks this format.
  const key = await crypto.subtle.importKey("raw-public" as "raw", material, ALGORITHM, false, ["verify"]).catch(() => {
    throw new Error(`this browser cannot check ${ALGORITHM}; use a newer one, or \`tallylog verify\``);
  });
  const counted = (text: string): Bytes => Uint8Array.of(utf8(text).length, ...utf8(text));
  return async ({ origin, size, root }, time, signature) => {
    const message = concat([utf8("subtree/v1\n\0"), counted(name), time, counted(origin), wide(0), wide(size), root]);
    return fits(origin) && crypto.subtle.verify(ALGORITHM, key, signature, message);
  };
}
