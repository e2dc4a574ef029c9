// Why a prompt may not have been found.

import { concerns } from "./entry.ts";
import type { Scope } from "./scope.ts";
import { attemptOf, type Sightings } from "./sightings.ts";
import type { PromptMatch } from "./summary.ts";

export type PromptSearch = {
  /** The entries of the attempts that have the prompt, and that the scope leaves out. */
  outside_scope: number[];
  /** How many of the issuer's attempts have a kind of hash that was not tried, by that kind. */
  untried_hashes: Record<string, number>;
  /** Whether a keyed hash was tried, and some attempt has one. The secret may then be the wrong one. */
  rests_on_secret: boolean;
};

export function describeSearch(seen: Sightings, scope: Scope, matches: PromptMatch[]): PromptSearch {
  const algorithmOf = (hash: string): string => (hash.includes(":") ? hash.slice(0, hash.indexOf(":")) : "unnamed");
  const [prompts, found] = [scope.prompts ?? [], new Set(matches.map(({ entry }) => entry))];
  const tried = new Set(prompts.map(algorithmOf));
  const [outside, untried] = [[] as number[], new Map<string, number>()];
  let isKeyed = false;
  for (const name of seen.names.values()) {
    const { index, promptHash } = attemptOf(name) ?? {};
    if (index === undefined || promptHash === undefined) continue;
    if (prompts.includes(promptHash) && !found.has(index)) outside.push(index);
    if (!concerns({ owner: name.issuer }, scope)) continue;
    const algorithm = algorithmOf(promptHash);
    if (!tried.has(algorithm)) untried.set(algorithm, (untried.get(algorithm) ?? 0) + 1);
    else isKeyed ||= algorithm.startsWith("hmac-");
  }
  return {
    outside_scope: outside.sort((a, b) => a - b),
    untried_hashes: Object.fromEntries(untried),
    rests_on_secret: isKeyed,
  };
}
