// What an operator announces before a log forgets anything.

import { type Bytes, utf8 } from "../encoding/bytes.ts";
import { quote, visible } from "../encoding/text.ts";
import { asArray, asCount, asHexHash, asMap, asText, type Members, optional, type Value } from "../encoding/value.ts";
import { ensure, fail } from "../fault.ts";

/** The claims that pair an erased event with others, as the notice spells them. */
export interface ErasedEvent {
  type: string;
  id: string;
  timestamp: string;
  attemptId: string | undefined;
}

export interface ErasedEntry {
  entry: number;
  digest: Bytes;
  event: ErasedEvent | undefined;
}

/** The entries below `size` may go. None was registered after `registered`, or is dated after `latest`. */
export type Expiry = Record<"size" | "time" | "registered" | "latest", number>;

/** Times are Unix seconds. */
export type Notice =
  | { is: "erased"; issuer: string; reason: string; entries: ErasedEntry[] }
  | ({ is: "expired" } & Expiry)
  | { is: "retention"; seconds: number }
  | { is: "hold"; name: string; from: number; reason: string }
  | { is: "release"; name: string };

const MAX_TEXT_BYTES = 256;
const MAX_ERASED = 1000;

export function readNotice(value: Value): Notice {
  const [only, ...more] = asMap(value, "a notice").pairs;
  ensure(only && more.length === 0, "a notice must have exactly one member");
  const [is, body] = only;
  const having = (...names: string[]): Members => asMap(body, "a notice", names);
  switch (is) {
    case "erased": {
      const erasure = having("issuer", "reason", "entries");
      const entries = asArray(erasure.get("entries"), "an erasure's entries").map(readErased);
      const ascends = entries.every(({ entry }, at) => entry > (entries[at - 1]?.entry ?? -1));
      ensure(
        ascends && entries.length > 0 && entries.length <= MAX_ERASED,
        `an erasure lists 1 to ${MAX_ERASED} entries, ascending`,
      );
      const issuer = asText(erasure.get("issuer"), "an erasure's issuer");
      return { is, issuer, reason: words(erasure, "reason"), entries };
    }
    case "expired": {
      const expiry = having("size", "time", "registered", "latest");
      const of = (name: string): number => number(expiry, name);
      return { is, size: of("size"), time: of("time"), registered: of("registered"), latest: of("latest") };
    }
    case "retention": {
      const seconds = number(having("seconds"), "seconds");
      return seconds > 0 ? { is, seconds } : fail("a retention period is at least a second");
    }
    case "hold": {
      const hold = having("name", "from", "to", "reason");
      const [from, to] = [number(hold, "from"), optional(hold.get("to") ?? undefined, asCount, "a hold's to")];
      ensure(to === undefined || to > from, "a hold's period must end after it starts");
      return { is, name: words(hold, "name"), from, reason: words(hold, "reason") };
    }
    case "release":
      return { is, name: words(having("name"), "name") };
    default:
      return fail(
        `there is no notice of the kind ${quote(asText(is, "a notice's kind"))}; a later release may read it`,
      );
  }
}

function readErased(value: Value): ErasedEntry {
  const erased = asMap(value, "an erased entry", ["entry", "digest", "event"]);
  return {
    entry: number(erased, "entry"),
    digest: asHexHash(erased.get("digest"), "an erased entry's digest"),
    event: optional(erased.get("event") ?? undefined, readEvent, "an erased event"),
  };
}

function readEvent(value: Value, what: string): ErasedEvent {
  const event = asMap(value, what, ["event-type", "event-id", "timestamp", "attempt-id"]);
  const text = (name: string): string => asText(event.get(name), `${what}'s ${name}`);
  const attemptId = optional(event.get("attempt-id") ?? undefined, asText, `${what}'s attempt-id`);
  return { type: text("event-type"), id: text("event-id"), timestamp: text("timestamp"), attemptId };
}

function number(notice: Members, name: string): number {
  return asCount(notice.get(name), `a notice's ${name}`);
}

function words(notice: Members, name: string): string {
  const text = asText(notice.get(name), `a notice's ${name}`);
  const isPlain = text.trim() !== "" && utf8(text).length <= MAX_TEXT_BYTES && visible(text) === text;
  return isPlain ? text : fail(`a notice's ${name} must be 1 to ${MAX_TEXT_BYTES} bytes of printable text`);
}
