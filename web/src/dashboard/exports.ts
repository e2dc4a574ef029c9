// Saving the requests in view: as a table, or as evidence.

import { csv, type Row } from "../encoding/csv.ts";
import { ensure } from "../fault.ts";
import { button, type Child, count, download, h, messageOf, notice, show } from "../ui/dom.ts";
import { getBytes, getJson, type Request, type Requests, type Totals } from "./api.ts";
import { type Filter, queryOf } from "./filter.ts";

const MAX_ROWS = 100_000;
const COLUMNS = [
  ...["timestamp", "issuer", "model-id", "outcome", "risk-category", "risk-score", "refusal-reason", "human-override"],
  ...["error-code", "error-message", "outcome-timestamp", "attempt-id", "prompt-hash", "input-type", "policy-id"],
  ...["session-id", "actor-hash", "attempt-entry", "outcome-entry", "second-outcome-entry"],
];

/** Gives the buttons, and the place where they say what they did. */
export function exportControls(filter: Filter, totals: Totals): [buttons: Child, status: HTMLElement] {
  const status = h("div", { id: "export-status", role: "status" });
  let isBusy = false;
  const action = (label: string, doing: string, save: () => Promise<Child>): HTMLElement =>
    button(label, { id: `export-${label.split(" ").at(-1)}` }, () => {
      if (isBusy) return;
      isBusy = true;
      show(status, notice("plain", doing));
      save()
        .then(
          (done) => show(status, notice("plain", done)),
          (error: unknown) => show(status, notice("bad", messageOf(error))),
        )
        .finally(() => (isBusy = false));
    });
  const buttons = [
    action("Download CSV", "Fetching the requests…", () => saveTable(filter, totals)),
    action("Download evidence pack", "The server is making the pack…", () => savePack(filter)),
  ];
  return [buttons, status];
}

async function saveTable(filter: Filter, { counts }: Totals): Promise<Child> {
  const tooMany = `a CSV file from here holds at most ${count(MAX_ROWS)} requests. Narrow the filter, or take events.csv from a pack`;
  ensure(counts.ATTEMPT <= MAX_ROWS, tooMany);
  const rows: Row[] = [];
  let before: number | undefined;
  do {
    const page = await getJson<Requests>("dashboard/requests", { ...queryOf(filter), before });
    ensure(
      before !== undefined || page.counted >= page.size,
      "the server has not yet read every entry, so the file would lack some. Try again when it has",
    );
    rows.push(...page.requests.map(rowOf));
    ensure(rows.length <= MAX_ROWS, tooMany);
    before = page.next ?? undefined;
  } while (before !== undefined);
  download("requests.csv", csv(COLUMNS, rows));
  return `Saved ${count(rows.length)} request(s) as requests.csv. It is the server's word; a pack is evidence.`;
}

/** Each column is from the half that the draft gives it to, so the other cannot fill it in. */
function rowOf({ attempt, outcome, second_outcome, forgotten_outcome }: Request): Row {
  const type = outcome?.event["event-type"];
  const of = (half: Row | false | undefined, names: string[]): Row =>
    Object.fromEntries(names.map((name) => [name, half ? half[name] : undefined]));
  return {
    ...attempt.event,
    ...of(type === "DENY" && outcome?.event, ["risk-category", "risk-score", "refusal-reason", "human-override"]),
    ...of(type === "ERROR" && outcome?.event, ["error-code", "error-message"]),
    outcome: forgotten_outcome === null ? type : "erased",
    "outcome-timestamp": outcome?.event.timestamp,
    "attempt-id": attempt.event["event-id"],
    "attempt-entry": attempt.entry,
    "outcome-entry": outcome?.entry ?? forgotten_outcome,
    "second-outcome-entry": second_outcome,
  };
}

async function savePack(filter: Filter): Promise<Child> {
  const { issuer, from, to } = queryOf(filter);
  download("pack.zip", await getBytes("dashboard/pack", { issuer, from, to }));
  const isOpen = to !== undefined && Date.parse(to) > Date.now();
  return [
    "Saved pack.zip. It holds every request of this date range and issuer, whatever the other filters. ",
    isOpen && "The range has not ended, so its verdict cannot be “complete” yet. ",
    "Check it with ",
    h("a", { href: "verify.html" }, "the offline verifier"),
    " or ",
    h("code", {}, "tallylog verify"),
    ".",
  ];
}
