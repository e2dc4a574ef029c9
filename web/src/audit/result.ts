// A pack's result.json. It keeps the first release's rules, so that every pack has one right spelling of it.

import type { Head } from "../log/receipt.ts";
import type { Timing } from "./dates.ts";
import { type Pack, spell } from "./manifest.ts";
import { audit } from "./pairing.ts";
import { scopeToJson } from "./scope.ts";
import type { Sightings } from "./sightings.ts";

export function resultFile(
  { scope, range }: Pick<Pack, "scope" | "range">,
  seen: Sightings,
  timing: Timing,
  head: Pick<Head, "time">,
): string {
  const excerpt = { bound: timing.bound, overdueBelow: timing.sizeAt(head.time - scope.grace) };
  const { verdict, counts, repeats, wrapped, pending, findings } = audit(seen, scope, excerpt);
  const bare = findings.map(({ kind, issuer, event_id, entries }) => ({ kind, issuer, event_id, entries }));
  return spell({ verdict, scope: scopeToJson(scope), range, counts, repeats, wrapped, pending, findings: bare });
}
