// A pack's events and findings as CSV files in which no cell is a formula.

import { type Bytes, concat, utf8 } from "../encoding/bytes.ts";
import { strictly } from "../encoding/text.ts";

type Cell = string | number | boolean | null | undefined | Cell[];
type Row = Record<string, Cell>;

const EVENT_COLUMNS = [
  ...["entry", "event-type", "event-id", "timestamp", "issuer", "wrapped", "attempt-id", "prompt-hash", "input-type"],
  ...["reference-input-hashes", "session-id", "actor-hash", "model-id", "policy-id", "risk-category", "risk-score"],
  ...["refusal-reason", "human-override", "output-hash", "error-code", "error-message"],
];
const FINDING_COLUMNS = ["kind", "issuer", "event_id", "entries"];
/** Also where a spreadsheet splits at semicolons. */
const FORMULA = /(^|[,;])([ "]*)([=+\-@＝＋－＠])/g;
const LINE_FEED = 10;

/** From a readable copy and a result that are known to be right. */
export function tablesOf(copy: Bytes, result: Bytes): Record<"events.csv" | "findings.csv", Bytes> {
  const { findings } = JSON.parse(strictly(result)) as { findings: Row[] };
  return { "events.csv": table(EVENT_COLUMNS, eventsIn(copy)), "findings.csv": table(FINDING_COLUMNS, findings) };
}

function* eventsIn(copy: Bytes): Generator<Row> {
  for (let start = 0, end = copy.indexOf(LINE_FEED); end >= 0; start = end + 1, end = copy.indexOf(LINE_FEED, start)) {
    const { entry, wrapped, event } = JSON.parse(strictly(copy.subarray(start, end))) as Row & { event?: Row };
    if (event) yield { ...event, entry, wrapped };
  }
}

function table(columns: string[], rows: Iterable<Row>): Bytes {
  const line = (cells: Cell[]): Bytes => utf8(`${cells.map(quoted).join(",")}\r\n`);
  return concat([utf8("\ufeff"), line(columns), ...Array.from(rows, (row) => line(columns.map((name) => row[name])))]);
}

function quoted(cell: Cell): string {
  const text = Array.isArray(cell) ? cell.join(" ") : String(cell ?? "");
  const plain = text.replace(/[^ -~\x80-\uffff]/g, " ").replace(FORMULA, "$1$2'$3");
  return `"${plain.replaceAll('"', '""')}"`;
}
