// What the audit of an authentic pack found.

import type { Finding, PromptMatch } from "../audit/summary.ts";
import { type Child, count, definitions, h, notice, table, theirs } from "../ui/dom.ts";
import { FINDINGS } from "../ui/words.ts";
import type { PackReport } from "../verify/conclusion.ts";

const MAX_ROWS = 200;
const ALWAYS_SHOWN = ["Pending", "Late", "Unread"];
const OUTCOMES = { ATTEMPT: "", DENY: "Refused", GENERATE: "Generated", ERROR: "Ended in an error" };
const UNITS: [seconds: number, name: string][] = [
  [86_400, "days"],
  [3600, "h"],
  [60, "min"],
];

export function auditView(report: PackReport): Child {
  const { scope, counts, pending, late, unread, undecided, erased, expired, repeats, wrapped } = report;
  const lags = Object.entries(report.issuers).map(([issuer, { registration_lag: lag }]) => [
    theirs(issuer),
    duration(lag.p50),
    duration(lag.max),
  ]);
  const further: [string, string | false | undefined][] = [
    ["Clock skew", scope.skew !== undefined && duration(scope.skew)],
    ["Longest lag allowed", scope.max_lag !== undefined && duration(scope.max_lag)],
    ["Unread entries", scope.allow_unread && "allowed"],
    ["Erased entries", scope.accept_erased && "taken at the operator's word"],
  ];
  const remarks: [name: string, number: number, meaning: string][] = [
    ["Pending", pending, "still without their other half"],
    ["Late", late, "attempts registered in the window but dated outside it, and judged too"],
    ["Unread", unread, "entries that could be outcomes but are not written as such"],
    ["Undecided", undecided, "cases that this pack cannot settle"],
    ["Erased", erased, "entries that could bear on the question, counted as the operator's notices describe them"],
    ["Expired", expired, "entries that could bear on the question. A later start may leave them out"],
    ["Repeats", repeats, "events that were registered again"],
    ["Wrapped", wrapped, "entries that the log signed for their issuer"],
  ];
  return [
    report.prompt_matches && promptView(report, report.prompt_matches),
    h("h3", {}, "What was audited"),
    definitions([
      ["Issuer", scope.issuer === null ? "all" : theirs(scope.issuer)],
      ["Window", `from ${scope.from ?? "the start"} until ${scope.to ?? "the head"}`],
      ["Grace period", duration(scope.grace)],
      ...further.filter(([, value]) => value),
    ]),
    table(
      "Counts",
      ["#Attempts", "#Refused", "#Generated", "#Errors"],
      [[counts.ATTEMPT, counts.DENY, counts.GENERATE, counts.ERROR].map(count)],
    ),
    definitions(
      remarks
        .filter(([name, number]) => number > 0 || ALWAYS_SHOWN.includes(name))
        .map(([name, number, meaning]) => [
          name,
          [count(number), number > 0 && h("span", { class: "muted" }, ` · ${meaning}`)],
        ]),
    ),
    listing("Findings", ["Finding", "Entries", "Issuer", "Event"], report.findings, findingRow),
    listing("Unread entries", ["Kind", "Entry", "Issuer", "Attempt"], report.unread_entries, findingRow),
    listing("The operator's notices", ["Notice", "Entries", "Issuer"], report.notices ?? [], noticeRow),
    listing("Time until registration, at most", ["Issuer", "#Median", "#Longest"], lags, (row) => row),
  ];
}

function promptView(report: PackReport, matches: PromptMatch[]): Child {
  const isRefused = ({ outcomes }: PromptMatch): boolean => outcomes.length === 1 && outcomes[0]?.type === "DENY";
  const row = ({ timestamp, entry, issuer, outcomes }: PromptMatch): Child[] => [
    outcomes.length === 0
      ? "No outcome"
      : outcomes.map(({ type, label }, at) => [
          at > 0 && ", and ",
          OUTCOMES[type],
          label !== null && [": ", theirs(label)],
        ]),
    timestamp,
    String(entry),
    theirs(issuer),
  ];
  const refused = matches.filter(isRefused).length;
  const found = `Requests with this prompt in the scope: ${count(matches.length)}. Refused, with no other outcome: ${count(refused)}.`;
  const caveat = report.verdict !== "complete" && " The pack's verdict is not “complete”, so read the rest too.";
  const reasons = blindSpots(report, matches.length === 0);
  return h(
    "section",
    { id: "prompt-answer", class: "stack tight" },
    h("h3", {}, "Was this request refused?"),
    matches.length > 0
      ? notice("plain", found, caveat)
      : notice("warn", "No request with this prompt was found in the scope. That does not show that none was made."),
    listing("", ["Outcome", "Asked at", "Entry", "Issuer"], matches, row),
    reasons.length > 0 &&
      h(
        "ul",
        { class: "limits" },
        reasons.map((reason) => h("li", {}, reason)),
      ),
  );
}

/** Where a request with the prompt could be, and not be listed. */
function blindSpots({ prompt_search: search, range, scope, erased, expired }: PackReport, isEmpty: boolean): Child[] {
  const { outside_scope: outside = [], untried_hashes: untried = {}, rests_on_secret: isKeyed } = search ?? {};
  const reasons: Child[] = [
    outside.length > 0 &&
      `${count(outside.length)} request(s) with this prompt are outside the window or of another issuer, the first at entry ${outside[0]}. Widen your question.`,
    ...Object.entries(untried).map(([algorithm, number]): Child =>
      algorithm === "hmac-sha256"
        ? `${count(number)} request(s) have keyed hashes, which can be matched only with the issuer's secret.`
        : [
            `${count(number)} request(s) have hashes of another kind (`,
            theirs(algorithm),
            "). Give the prompt's hash of that kind.",
          ],
    ),
    erased + expired > 0 && `Erased and expired entries (${count(erased + expired)}) could not be searched.`,
  ];
  const general = [
    isKeyed && "Keyed hashes match only under the right secret.",
    scope.issuer !== null && "Other issuers' requests may not have been searched.",
    range.start > 0 && `The pack leaves out the entries before ${count(range.start)}.`,
    "The prompt must be exactly what the service hashed: one changed character gives another hash.",
  ];
  return [...reasons, ...(isEmpty ? general : [])].filter(Boolean);
}

function listing<T>(title: string, headings: string[], items: T[], row: (item: T) => Child[]): Child {
  return (
    items.length > 0 && [
      title !== "" && h("h3", {}, title),
      table(title || "Requests", headings, items.slice(0, MAX_ROWS).map(row)),
      items.length > MAX_ROWS && h("p", { class: "muted" }, `The saved verdict lists all ${count(items.length)}.`),
    ]
  );
}

function findingRow({ kind, issuer, event_id, entries, detail }: Finding): Child[] {
  const title = [FINDINGS[kind][0], detail !== undefined && [": ", prose(detail)]];
  return [title, entries.join(", "), theirs(issuer ?? ""), h("code", {}, theirs(event_id ?? ""))];
}

function noticeRow({ issuer, entries, detail = "" }: Finding): Child[] {
  return [prose(detail), entries.join(", "), theirs(issuer ?? "")];
}

function prose(text: string): HTMLElement {
  return h("span", { class: "prose" }, theirs(text));
}

function duration(seconds: number): string {
  const [length, name] = UNITS.find(([unit]) => seconds >= 2 * unit) ?? [1, "s"];
  return `${(seconds / length).toLocaleString("en-US", { maximumSignificantDigits: 3 })} ${name}`;
}
