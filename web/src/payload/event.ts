// A refusal event of draft-kamimura-scitt-refusal-events-02.

import { toHex } from "../encoding/bytes.ts";
import { byCodePoint, quote } from "../encoding/text.ts";
import { asMap, asText, type Json, Members, Tagged, toJson, type Value } from "../encoding/value.ts";
import { ensure, fail, Fault } from "../fault.ts";
import { CLAIMS, type Kind, readId, readName, resembling } from "./claims.ts";
import { readTimestamp, showTimestamp, type Timestamp } from "./timestamp.ts";

export interface RefusalEvent {
  /** Absent for a type from another revision, which neither opens nor closes an attempt. */
  kind: Kind | undefined;
  type: string;
  id: string;
  /** For an outcome, the attempt that it closes. */
  attemptId: string | undefined;
  issuer: string;
  timestamp: Timestamp;
  /** Every claim, unknown ones too, with ids and hashes in their one spelling. */
  claims: Map<string, Value>;
}

export function readEvent(members: Members, encoding: "json" | "cbor"): RefusalEvent {
  const claims = new Map(
    asMap(members, "the event").pairs.map(([name, value]) => [asText(name, "the name of a claim"), value]),
  );
  const claim = <T>(name: string, read: (value: Value) => T): T => {
    const value = claims.get(name);
    try {
      return value === undefined ? fail("is missing") : read(value);
    } catch (error) {
      throw error instanceof Fault ? new Fault(`invalid refusal event: ${name} ${error.message}`) : error;
    }
  };
  const type = claim("event-type", readType);
  const kind = resembling(type);
  const id = claim("event-id", readId);
  claims.set("event-id", id);
  const timestamp = claim("timestamp", (value) => readTimestamp(value, encoding));
  const issuer = claim("issuer", readName);
  if (kind) {
    const { required, optional } = CLAIMS[kind];
    const present = Object.entries(optional).filter(([name]) => claims.has(name));
    for (const [name, read] of [...Object.entries(required), ...present]) claims.set(name, claim(name, read));
  }
  const attemptId = kind && kind !== "ATTEMPT" ? claim("attempt-id", readId) : undefined;
  return { kind, type, id, attemptId, issuer, timestamp, claims };
}

/** The names of the claims that the draft gives an event of this kind, beside the four that all have. */
export function claimsOf(kind: Kind | undefined): string[] {
  return kind ? Object.keys({ ...CLAIMS[kind].required, ...CLAIMS[kind].optional }) : [];
}

export function checkIssuer(event: RefusalEvent, sender: string): void {
  ensure(event.issuer === sender, `the event's issuer is ${quote(event.issuer)}, but the sender is ${quote(sender)}`);
}

/** The claims for reading, sorted by name. */
export function eventToJson({ claims, timestamp }: RefusalEvent): Json {
  const shown = new Map(claims).set("timestamp", showTimestamp(timestamp));
  return toJson(new Members([...shown].sort(([a], [b]) => byCodePoint(a, b))));
}

/** Text that is the same for two events exactly if their decoded claims are. */
export function fingerprint({ claims, timestamp }: RefusalEvent): string {
  return canonical(new Members([...new Map(claims).set("timestamp", timestamp.earliest)]));
}

/** A near miss is refused: as an unknown type it would never be paired. */
function readType(value: Value): string {
  const name = readName(value);
  const kind = resembling(name) ?? name;
  return kind === name ? name : fail(`must be written ${kind}`);
}

function canonical(value: Value): string {
  if (typeof value === "string") return JSON.stringify(value);
  if (typeof value === "number" && Number.isInteger(value)) return String(BigInt(value));
  if (value instanceof Uint8Array) return `h'${toHex(value)}'`;
  if (value instanceof Tagged) return `${value.tag}(${canonical(value.value)})`;
  if (Array.isArray(value)) return `[${value.map(canonical).join()}]`;
  if (value instanceof Members)
    return `{${value.pairs
      .map((pair) => pair.map(canonical).join(":"))
      .sort()
      .join()}}`;
  return String(value);
}
