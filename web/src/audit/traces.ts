// Signs of a refusal event in what cannot be read as one: "Unread entries" in docs/evidence-files.md.

import { type Bytes, fromHex, utf8 } from "../encoding/bytes.ts";
import { decodeSequence } from "../encoding/cbor.ts";
import { parseJsonSequence } from "../encoding/json.ts";
import { decodeText } from "../encoding/text.ts";
import { Members, Tagged, type Value } from "../encoding/value.ts";
import { unlessFault } from "../fault.ts";
import type { Statement } from "../log/statement.ts";
import { couldBeId, idOfSubject, idOfText, isAttemptSubject, readId } from "../payload/claims.ts";
import { claimsOf, type RefusalEvent } from "../payload/event.ts";

/** What the parts of an entry that the audit does not read may say of attempts. */
export interface Mention {
  /** Whether it is unread even if none of `ids` is an attempt's. */
  isCertain: boolean;
  /** Whether it is filed under a subject like an attempt's, which its payload does not give. */
  hasAttemptSubject: boolean;
  ids: Set<string>;
}

type Named = readonly [folded: string, value: Value];

/** How often a string may hold another document. */
const MAX_WRAPPINGS = 4;
const COMMON_CLAIMS = ["event-type", "event-id", "timestamp", "issuer"];
const ATTEMPT_WORDS = ["attempt", "attempted", "genattempt"];
const OUTCOME_WORDS = [
  ...["deny", "denied", "denial", "gendeny", "refuse", "refused", "refusal"],
  ...["gen", "generate", "generated", "generation", "gengenerate", "error", "generror"],
];
const TYPE_WORDS = [...ATTEMPT_WORDS, ...OUTCOME_WORDS];
/** With hyphens anywhere, and without them if no other hex digit is next to it. */
const UUIDS = /(?=([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}))|(?<![0-9a-f])(?=([0-9a-f]{32})(?![0-9a-f]))/gi;
const WORDS = /[^ \t\n\f\r"':=<>,;&{}[\]]+/g;

export function mentionIn({ payload, subject = "" }: Statement, event: RefusalEvent | undefined): Mention | undefined {
  const traces = new Traces();
  if (event) traces.searchEvent(event);
  else traces.searchBytes(payload, MAX_WRAPPINGS);
  if (!event?.kind) {
    traces.ids.add(idOfSubject(subject));
    traces.searchForUuids(subject);
  }
  // An event of an unknown type is usually filed under its own id.
  const isOwn = event !== undefined && subject === `urn:uuid:${event.attemptId ?? event.id}`;
  const { isCertain, ids } = traces;
  const hasAttemptSubject = !isOwn && isAttemptSubject(subject);
  return isCertain || ids.size > 0 ? { isCertain, hasAttemptSubject, ids } : undefined;
}

class Traces {
  isCertain = false;
  readonly ids = new Set<string>();

  searchEvent({ kind, type, claims }: RefusalEvent): void {
    const known = [...COMMON_CLAIMS, ...claimsOf(kind)];
    const unknown = [...claims].flatMap(([name, value]): Named[] =>
      known.includes(name) ? [] : [[fold(name), value]],
    );
    const given = unknown.filter(([, value]) => value !== null);
    this.searchMembers(kind ? given : unknown, MAX_WRAPPINGS);
    if (!kind) this.isCertain ||= TYPE_WORDS.includes(fold(type)) || given.some(([name]) => name === "attemptid");
    // A known event may well name a session or an earlier request.
    else if (!this.isCertain) this.ids.clear();
  }

  searchBytes(bytes: Bytes, wrappings: number): void {
    const text = unlessFault(() => decodeText(bytes));
    if (text !== undefined) return this.searchText(text, wrappings);
    this.searchForUuids(new TextDecoder("latin1").decode(bytes));
    const isContainer = (first: number): boolean => first >= 0x80 && first <= 0xdb;
    if (wrappings > 0) this.searchAll(decodeSequence(bytes, "the payload", isContainer), wrappings - 1);
  }

  searchForUuids(text: string): void {
    for (const [, hyphenated, plain = ""] of text.matchAll(UUIDS))
      this.ids.add(readId(hyphenated ?? (fromHex(plain) as Bytes)));
  }

  private searchText(text: string, wrappings: number): void {
    this.searchForUuids(text);
    // As in `attempt_id: 7` or `<AttemptId>7<`, whatever the syntax around it.
    let isLabelled: boolean = false;
    for (const [word] of text.matchAll(WORDS)) {
      if (isLabelled && couldBeId(word)) this.ids.add(idOfText(word));
      isLabelled = !isLabelled && word.length <= 10 && fold(word) === "attemptid" && utf8(word).length <= 10;
    }
    if (wrappings > 0 && /^\p{White_Space}*[{["]/u.test(text))
      this.searchAll(parseJsonSequence(text, "the payload"), wrappings - 1);
  }

  /** The documents before a damaged one count. */
  private searchAll(documents: Iterable<Value>, wrappings: number): void {
    unlessFault(() => {
      for (const document of documents) this.search(document, wrappings);
    });
  }

  private search(value: Value, wrappings: number): void {
    if (typeof value === "string") this.searchText(value, wrappings);
    else if (value instanceof Uint8Array && value.length === 16) this.ids.add(readId(value));
    else if (value instanceof Uint8Array) this.searchBytes(value, wrappings);
    else if (value instanceof Tagged) this.search(value.value, wrappings);
    else if (Array.isArray(value))
      this.searchMembers(
        value.map((item) => ["", item]),
        wrappings,
      );
    else if (value instanceof Members) {
      const name = (key: Value): string => (typeof key === "bigint" ? "0" : typeof key === "string" ? fold(key) : "");
      for (const [key] of value.pairs) this.search(key, wrappings);
      this.searchMembers(
        value.pairs.map(([key, item]) => [name(key), item]),
        wrappings,
      );
    }
  }

  private searchMembers(members: Named[], wrappings: number): void {
    const has = (wanted: string): boolean => members.some(([name]) => name === wanted);
    const hasWord = (words: string[], fits: (name: string, word: string) => boolean): boolean =>
      members.some(([name, word]) => typeof word === "string" && words.includes(fold(word)) && fits(name, word));
    const hasOutcome = hasWord(OUTCOME_WORDS, () => true);
    this.isCertain ||=
      (hasOutcome && has("attemptid")) ||
      (has("prompthash") && hasWord(ATTEMPT_WORDS, (name) => name === "eventtype")) ||
      (members.length >= 4 && hasWord(TYPE_WORDS, (name, word) => /^\d+$/.test(name) && !/[a-z]/.test(word)));
    for (const [name, value] of members) {
      const text = name === "attemptid" && typeof value === "bigint" ? String(value) : value;
      if ((hasOutcome || name === "attemptid") && typeof text === "string" && couldBeId(text))
        this.ids.add(idOfSubject(text));
      this.search(value, wrappings);
    }
  }
}

/** A name's ASCII letters and digits, in lower case. Text that is too long to be a name gives none. */
function fold(name: string): string {
  return name.length > 64 || utf8(name).length > 64 ? "" : name.replace(/[^A-Za-z0-9]/g, "").toLowerCase();
}
