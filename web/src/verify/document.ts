// What Tallylog's own JSON files have in common.

import { type Bytes, fromBase64, fromHex } from "../encoding/bytes.ts";
import { asCount, asMap, asText, type Members, type Value } from "../encoding/value.ts";
import { fail } from "../fault.ts";

export function asVersion1(value: Value, what: string, members: readonly string[]): Members {
  const version = asCount(asMap(value, what).get("version"), `the version of ${what}`);
  // Nothing is known to be wrong with a later version, so this is no fault of the evidence.
  if (version !== 1) throw new Error(`${what} has version ${version}; a later release may read it`);
  return asMap(value, what, ["format", "version", ...members]);
}

export function asBase64(value: Value | undefined, what: string): Bytes {
  return fromBase64(asText(value, what)) ?? fail(`${what} is not padded base64`);
}

export function asHexHash(value: Value | undefined, what: string): Bytes {
  const hash = fromHex(asText(value, what));
  return hash?.length === 32 ? hash : fail(`${what} must be 64 hex digits`);
}
