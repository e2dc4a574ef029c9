// What Tallylog's own JSON files have in common.

import { asCount, asMap, type Members, type Value } from "../encoding/value.ts";

/** `versions` has the members of each version that is known, from 1 on. */
export function asVersioned(value: Value, what: string, ...versions: (readonly string[])[]): Members {
  const version = asCount(asMap(value, what).get("version"), `the version of ${what}`);
  const members = versions[version - 1];
  // Nothing is known to be wrong with a later version, so this is no fault of the evidence.
  if (!members) throw new Error(`${what} has version ${version}; a later release may read it`);
  return asMap(value, what, ["format", "version", ...members]);
}
