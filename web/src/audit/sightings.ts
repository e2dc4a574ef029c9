// A pack's entries, sorted by the ids that they have and name. No scope is applied yet.

import type { Notices } from "../log/notices.ts";
import { idOfSubject, type Kind } from "../payload/claims.ts";
import { fingerprint } from "../payload/event.ts";
import type { Timestamp } from "../payload/timestamp.ts";
import type { Entry } from "./entry.ts";
import { keyOf, type Outline, toldOf } from "./erased.ts";
import type { Mention } from "./traces.ts";

/** One entry that holds an event. */
export interface Sighting {
  index: number;
  kind: Kind | undefined;
  timestamp: Timestamp;
  isWrapped: boolean;
  /** For an outcome, the name that its `attempt-id` gives. */
  closes: Name | undefined;
  /** The fingerprint of its claims. Absent if it is erased, and known only from a notice. */
  claims?: string;
  promptHash?: string | undefined;
  /** The risk category or the error code. */
  label?: string | undefined;
}

/** An entry that a notice could be about. What is `unread` is invalid, or was passed over. */
export interface Covered extends Pick<Entry, "index" | "owner"> {
  holds: "policy" | "gone" | "event" | "other" | "unread";
  event: Outline | undefined;
}

/** All that is known under one issuer and id. */
export interface Name {
  issuer: string;
  id: string;
  event?: Sighting;
  /** If the event is erased, the fingerprint of the first entry that was read and could be the same. */
  standIn?: string;
  /** What tells its conflicts apart. */
  versions: Set<string>;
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
  readonly covered: Covered[] = [];

  constructor(readonly notices: Notices) {}

  add(entry: Entry): void {
    const { index, issuer, owner, subject = "", standing, event, mention } = entry;
    const erased = this.notices.erased.get(index);
    if (erased || index < this.notices.expired || standing === "policy") this.covered.push(coveredOf(entry));
    const told = erased && standing === "gone" && toldOf(erased);
    if (told) this.addEvent(told, { index, isWrapped: false });
    if (standing === "passed_over" || standing === "policy" || standing === "gone") return;
    if (standing === "invalid" || issuer === undefined) return void this.invalid.push({ index, issuer, owner });
    const isWrapped = standing === "gateway";
    if (mention) this.mentions.push({ ...mention, index, issuer });
    if (!event) return void (isWrapped && this.wrappedOthers.push(issuer));

    const { kind, id, claims } = event;
    const text = (of: Kind, claim: string): string | undefined =>
      kind === of ? (claims.get(claim) as string | undefined) : undefined;
    const label = shortened(text("DENY", "risk-category") ?? text("ERROR", "error-code"));
    const promptHash = text("ATTEMPT", "prompt-hash");
    const name = this.addEvent(event, { index, isWrapped, claims: fingerprint(event), label, promptHash });
    if (kind === "ATTEMPT" && idOfSubject(subject) !== id) this.name(issuer, idOfSubject(subject)).filed.push(name);
  }

  find(issuer: string, id: string): Name | undefined {
    return this.names.get(JSON.stringify([issuer, id]));
  }

  private addEvent(event: Outline, rest: Omit<Sighting, "kind" | "timestamp" | "closes">): Name {
    const { issuer, kind, id, attemptId, timestamp } = event;
    const name = this.name(issuer, id);
    const closes = attemptId === undefined ? undefined : this.name(issuer, attemptId);
    const sighting = { ...rest, kind, timestamp, closes };
    const version = sighting.claims ?? keyOf(event);
    if (!name.event) {
      name.event = sighting;
      closes?.outcomes.push(sighting);
    } else if (couldRepeat(name, name.event, sighting) || name.versions.has(version)) name.repeats.push(sighting);
    else {
      name.versions.add(version);
      name.conflicts.push(sighting);
    }
    return name;
  }

  private name(issuer: string, id: string): Name {
    const known = this.find(issuer, id);
    if (known) return known;
    const name: Name = { issuer, id, versions: new Set(), repeats: [], conflicts: [], outcomes: [], filed: [] };
    this.names.set(JSON.stringify([issuer, id]), name);
    return name;
  }
}

export function attemptOf(name: Name | undefined): Sighting | undefined {
  return name?.event?.kind === "ATTEMPT" ? name.event : undefined;
}

/** Whether nothing that is known of the two differs. An erased event can have been only one of those that follow. */
function couldRepeat(name: Name, first: Sighting, { kind, closes, timestamp, claims }: Sighting): boolean {
  if (kind !== first.kind || closes !== first.closes || timestamp.earliest !== first.timestamp.earliest) return false;
  return claims === undefined || claims === (first.claims ?? (name.standIn ??= claims));
}

function coveredOf({ index, owner, standing, event }: Entry): Covered {
  if (standing === "policy" || standing === "gone") return { index, owner, holds: standing, event: undefined };
  if (standing === "invalid" || standing === "passed_over") return { index, owner, holds: "unread", event: undefined };
  return { index, owner, holds: event ? "event" : "other", event };
}

function shortened(label: string | undefined): string | undefined {
  const characters = [...(label ?? "").slice(0, 2 * MAX_LABEL + 1)];
  return characters.length > MAX_LABEL ? `${characters.slice(0, MAX_LABEL).join("")}…` : label;
}
