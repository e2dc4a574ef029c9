// An erased event, as the operator's notice tells it.

import { unlessFault } from "../fault.ts";
import type { Erased, Notices } from "../log/notices.ts";
import { idOfText, KINDS } from "../payload/claims.ts";
import type { RefusalEvent } from "../payload/event.ts";
import { readDateTime } from "../payload/timestamp.ts";

/** What pairs an event with others. */
export type Outline = Pick<RefusalEvent, "issuer" | "kind" | "id" | "attemptId" | "timestamp">;

/** Nothing if the notice tells of no event, or of one that could not be. */
export function toldOf({ issuer, event }: Erased): Outline | undefined {
  const kind = KINDS.find((known) => known === event?.type);
  const timestamp = event && unlessFault(() => readDateTime(event.timestamp));
  if (!event || !timestamp || (!kind && event.type !== "UNKNOWN")) return undefined;
  if ((kind !== undefined && kind !== "ATTEMPT") !== (event.attemptId !== undefined)) return undefined;
  return { issuer, kind, id: idOfText(event.id), attemptId: event.attemptId && idOfText(event.attemptId), timestamp };
}

/** Two events have the same if a notice could not tell them apart. */
export function keyOf({ issuer, kind, id, attemptId, timestamp }: Outline): string {
  return JSON.stringify([issuer, kind, id, attemptId, String(timestamp.earliest)]);
}

/** The first erased entry that, by its notice, was this attempt or an outcome of it. */
export function erasedAbout(notices: Notices, attempt: Pick<Outline, "issuer" | "id">): number | undefined {
  const isAbout = ({ issuer, event }: Erased): boolean =>
    issuer === attempt.issuer && event !== undefined && idOfText(event.attemptId ?? event.id) === attempt.id;
  return [...notices.erased.values()].find(isAbout)?.entry;
}
