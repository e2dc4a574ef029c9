// The events inside a Gold Seal: korg-ledger@v1's hash chain, causal graph and anchors, and the
// summary of goldseal@v1 section 4.

import { sha256, toHex, utf8 } from "../encoding/bytes.ts";
import { byCodePoint } from "../encoding/text.ts";
import { asArray, asMap, Members, type Value } from "../encoding/value.ts";
import { ensure } from "../fault.ts";
import { integerOf, korgCanonical, member, textOf } from "./document.ts";

export interface LedgerEvent {
  members: Members;
  id: bigint | undefined;
  /** What messages call it. */
  name: string;
  preimage: string;
}

const SUMMARIZED = ["source_agent", "tool_name", "args"];

export function readLedger(value: Value | undefined): LedgerEvent[] {
  const events = asArray(value, "events").map((item, at) => {
    const members = asMap(item, `event ${at + 1}`);
    const id = integerOf(members, "seq_id");
    const name = id === undefined ? `event ${at + 1}` : `seq ${id}`;
    return { members, id, name, preimage: korgCanonical(members.without("entry_hash", "event_sig")) };
  });
  ensure(events.length > 0, "there are no events");
  return events;
}

export async function checkChain(events: LedgerEvent[]): Promise<string> {
  let previous = "0".repeat(64);
  for (const { members, name, preimage } of events) {
    ensure(textOf(members, "prev_hash") === previous, `${name}: broken link; an event was inserted, deleted or moved`);
    previous = toHex(await sha256(utf8(preimage)));
    ensure(textOf(members, "entry_hash") === previous, `${name}: its content does not have its entry_hash`);
  }
  return `${events.length} event(s) are hash-chained`;
}

export function checkDag(events: LedgerEvent[]): string {
  const known = byId(events);
  for (const event of events) {
    const { id, name } = event;
    ensure(id === undefined || known.get(id) === event, `${name} is a duplicate: seq_ids must be unique`);
    const cause = integerOf(event.members, "triggered_by");
    if (cause === undefined) continue;
    ensure(known.has(cause), `${name} is triggered by seq ${cause}, which does not exist`);
    ensure(id === undefined || cause < id, `${name} is triggered by seq ${cause}, which is not earlier`);
  }
  return "seq_ids are unique, and every cause is earlier than its effect";
}

export function checkAnchors(events: LedgerEvent[], anchors: Value[]): string {
  const known = byId(events);
  for (const [at, anchor] of anchors.entries()) {
    const event = known.get(integerOf(anchor, "seq_id"));
    ensure(event, `anchor ${at + 1} names no event`);
    ensure(
      isHashOf(event, textOf(anchor, "entry_hash")),
      `anchor ${at + 1} does not have the entry_hash of ${event.name}`,
    );
  }
  return `${anchors.length} anchor(s) match the chain; what they point to was not fetched`;
}

export function isHashOf(event: LedgerEvent | undefined, hex: string | undefined): boolean {
  return (
    /^[0-9a-f]{64}$/i.test(hex ?? "") && hex?.toLowerCase() === textOf(event?.members, "entry_hash")?.toLowerCase()
  );
}

export function summarize(events: LedgerEvent[]): Members {
  const views = events.map(viewOf);
  const sorted = (texts: (string | undefined)[]): string[] =>
    [...new Set(texts.filter((text) => text !== undefined))].sort(byCodePoint);
  const tools = new Map<string, bigint>();
  for (const tool of views.map((view) => textOf(view, "tool_name"))) {
    if (tool !== undefined) tools.set(tool, (tools.get(tool) ?? 0n) + 1n);
  }
  const ids = events.flatMap(({ id }) => id ?? []).sort((a, b) => Number(a - b));
  const summary = {
    agents: sorted(views.map((view) => textOf(view, "source_agent"))),
    by_tool: new Members([...tools]),
    files: sorted(views.flatMap((view) => ["file_path", "path"].map((name) => textOf(member(view, "args"), name)))),
    seq_first: ids[0] ?? 0n,
    seq_last: ids.at(-1) ?? 0n,
  };
  return new Members(Object.entries(summary));
}

/** Whether a nested `event` keeps a top-level agent, tool or args out of the summary. */
export function hidesMembers(event: LedgerEvent): boolean {
  const spelled = (value: Value | undefined): string | undefined =>
    value === undefined ? undefined : korgCanonical(value);
  return SUMMARIZED.some(
    (name) => event.members.has(name) && spelled(event.members.get(name)) !== spelled(viewOf(event).get(name)),
  );
}

function viewOf({ members }: LedgerEvent): Members {
  const nested = members.get("event");
  return nested instanceof Members ? nested : members;
}

/** The first event with each id. */
function byId(events: LedgerEvent[]): Map<bigint | undefined, LedgerEvent> {
  return new Map(
    events
      .filter(({ id }) => id !== undefined)
      .map((event) => [event.id, event] as const)
      .reverse(),
  );
}
