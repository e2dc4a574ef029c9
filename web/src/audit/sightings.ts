// A pack's entries, sorted by the ids that they have and name. No scope is applied yet.

import { idOfSubject, type Kind } from "../payload/claims.ts";
import { fingerprint } from "../payload/event.ts";
import type { Timestamp } from "../payload/timestamp.ts";
import type { Entry } from "./entry.ts";
import type { Mention } from "./traces.ts";

/** One entry that holds an event. */
export interface Sighting {
  index: number;
  kind: Kind | undefined;
  timestamp: Timestamp;
  isWrapped: boolean;
  /** For an outcome, the name that its `attempt-id` gives. */
  closes: Name | undefined;
  promptHash: string | undefined;
  /** The risk category or the error code. */
  label: string | undefined;
}

/** All that is known under one issuer and id. */
export interface Name {
  issuer: string;
  id: string;
  event?: Sighting;
  fingerprints: Set<string>;
  repeats: Sighting[];
  conflicts: Sighting[];
  outcomes: Sighting[];
  /** The attempts with another id that are filed under this one's subject. */
  filed: Name[];
}

const MAX_LABEL = 120;

/** Entries are added in the log's order. */
export class Sightings {
  readonly names = new Map<string, Name>();
  readonly invalid: Pick<Entry, "index" | "issuer" | "owner">[] = [];
  readonly mentions: (Mention & { index: number; issuer: string })[] = [];
  /** The issuer of each wrapped entry that holds no event. */
  readonly wrappedOthers: string[] = [];

  add({ index, issuer, owner, subject = "", standing, event, mention }: Entry): void {
    if (standing === "passed_over") return;
    if (standing === "invalid" || issuer === undefined) return void this.invalid.push({ index, issuer, owner });
    const isWrapped = standing === "gateway";
    if (mention) this.mentions.push({ ...mention, index, issuer });
    if (!event) return void (isWrapped && this.wrappedOthers.push(issuer));

    const { kind, id, attemptId, timestamp, claims } = event;
    const text = (of: Kind, claim: string): string | undefined =>
      kind === of ? (claims.get(claim) as string | undefined) : undefined;
    const name = this.name(issuer, id);
    const closes = attemptId === undefined ? undefined : this.name(issuer, attemptId);
    const label = shortened(text("DENY", "risk-category") ?? text("ERROR", "error-code"));
    const sighting = { index, kind, timestamp, isWrapped, closes, label, promptHash: text("ATTEMPT", "prompt-hash") };
    const version = fingerprint(event);
    if (name.event) (name.fingerprints.has(version) ? name.repeats : name.conflicts).push(sighting);
    else closes?.outcomes.push(sighting);
    name.event ??= sighting;
    name.fingerprints.add(version);
    if (kind === "ATTEMPT" && idOfSubject(subject) !== id) this.name(issuer, idOfSubject(subject)).filed.push(name);
  }

  find(issuer: string, id: string): Name | undefined {
    return this.names.get(JSON.stringify([issuer, id]));
  }

  private name(issuer: string, id: string): Name {
    const known = this.find(issuer, id);
    if (known) return known;
    const name: Name = { issuer, id, fingerprints: new Set(), repeats: [], conflicts: [], outcomes: [], filed: [] };
    this.names.set(JSON.stringify([issuer, id]), name);
    return name;
  }
}

export function attemptOf(name: Name | undefined): Sighting | undefined {
  return name?.event?.kind === "ATTEMPT" ? name.event : undefined;
}

function shortened(label: string | undefined): string | undefined {
  const characters = [...(label ?? "").slice(0, 2 * MAX_LABEL + 1)];
  return characters.length > MAX_LABEL ? `${characters.slice(0, MAX_LABEL).join("")}…` : label;
}
