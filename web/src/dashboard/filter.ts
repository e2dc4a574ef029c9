// Which requests are in view. The address holds all of it, so a link shows a colleague the same.

import { fail } from "../fault.ts";

const PARTS = ["from", "to", "issuer", "model", "outcome", "category", "prompt"] as const;

/** `from` and `to` are dates in UTC. `prompt` is hashes with commas between them, never the text. */
export type Filter = { [Part in (typeof PARTS)[number]]?: string | undefined };

export const OUTCOMES: Record<string, string> = {
  DENY: "Refused",
  GENERATE: "Generated",
  ERROR: "Error",
  none: "No outcome",
  several: "More than one outcome",
};

export function readFilter(query: URLSearchParams): Filter {
  const filter: Filter = Object.fromEntries(PARTS.map((part) => [part, query.get(part) ?? undefined]));
  for (const date of [filter.from, filter.to])
    if (date !== undefined && !/^\d{4}-\d\d-\d\d$/.test(date)) fail("a date in the address must be like 2026-03-01");
  return filter;
}

/** `before` is the entry below which the list starts. */
export function requestsHref(filter: Filter, before?: number): string {
  const parts = Object.entries({ ...filter, before });
  const query = new URLSearchParams(
    parts.flatMap(([name, value]) => (value === undefined ? [] : [[name, `${value}`]])),
  );
  return `#/requests${query.size > 0 ? "?" : ""}${query.toString()}`;
}

/** As the server's routes take it. */
export function queryOf(filter: Filter): Filter {
  const midnight = (date: string | undefined): string | undefined => date && `${date}T00:00:00Z`;
  return { ...filter, from: midnight(filter.from), to: midnight(filter.to) };
}
