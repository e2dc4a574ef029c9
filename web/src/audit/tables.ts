// A pack's events and findings as CSV files in which no cell is a formula.

import type { Bytes } from "../encoding/bytes.ts";
import { csv, type Row } from "../encoding/csv.ts";
import { strictly } from "../encoding/text.ts";

const EVENT_COLUMNS = [
  ...["entry", "event-type", "event-id", "timestamp", "issuer", "wrapped", "attempt-id", "prompt-hash", "input-type"],
  ...["reference-input-hashes", "session-id", "actor-hash", "model-id", "policy-id", "risk-category", "risk-score"],
  ...["refusal-reason", "human-override", "output-hash", "error-code", "error-message"],
];
const FINDING_COLUMNS = ["kind", "issuer", "event_id", "entries"];
const LINE_FEED = 10;

/** From a readable copy and a result that are known to be right. */
export function tablesOf(copy: Bytes, result: Bytes): Record<"events.csv" | "findings.csv", Bytes> {
  const { findings } = JSON.parse(strictly(result)) as { findings: Row[] };
  return { "events.csv": csv(EVENT_COLUMNS, eventsIn(copy)), "findings.csv": csv(FINDING_COLUMNS, findings) };
}

function* eventsIn(copy: Bytes): Generator<Row> {
  for (let start = 0, end = copy.indexOf(LINE_FEED); end >= 0; start = end + 1, end = copy.indexOf(LINE_FEED, start)) {
    const { entry, wrapped, event } = JSON.parse(strictly(copy.subarray(start, end))) as Row & { event?: Row };
    if (event) yield { ...event, entry, wrapped };
  }
}
