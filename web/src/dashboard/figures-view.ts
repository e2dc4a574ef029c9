// What the server has counted.

import type { Finding } from "../audit/summary.ts";
import { KINDS } from "../payload/claims.ts";
import { type Child, count, h, notice, table, theirs } from "../ui/dom.ts";
import { FINDINGS } from "../ui/words.ts";
import type { Counts, Figures, Line, Values } from "./api.ts";
import { chart, SERIES } from "./chart.ts";
import { requestsHref } from "./filter.ts";
import { card, entryLink, issuerHref, progress, serversWord } from "./parts.ts";

const SHOWN_CATEGORIES = 6;
const SHOWN_ISSUERS = 10;
/** The server's names for what is no one category. */
const REMAINDERS = ["(none)", "(all others)"];

export function figuresView(figures: Figures): Child {
  const { chosen, size, counted } = figures;
  const isEmpty =
    KINDS.every((kind) => chosen.counts[kind] === 0) &&
    findingsOf(chosen) + chosen.unread + chosen.erased + figures.expired === 0;
  if (isEmpty && counted >= size && chosen.issuer === null) return firstEvent();
  const breakdown = h(
    "div",
    { class: "thirds apart" },
    chart(figures.timelines, chosen.counts),
    categories(Object.entries(figures.risk_categories), chosen.counts.DENY, (category) =>
      requestsHref({ issuer: chosen.issuer ?? undefined, outcome: "DENY", category }),
    ),
  );
  return [
    card(
      "Requests and outcomes",
      serversWord(),
      figures.scope !== null &&
        h(
          "p",
          { class: "muted" },
          "Of ",
          theirs(chosen.issuer ?? ""),
          " only. Your token reads no issuers but its own.",
        ),
      progress(figures, "These figures are not final."),
      caveats(figures),
      tiles(chosen.counts, chosen.refusal_rate, ["Open findings", alarm(findingsOf(chosen))]),
      isEmpty
        ? counted >= size && h("p", { class: "muted" }, "The server has counted no events of this issuer.")
        : breakdown,
    ),
    (chosen.issuer === null ? !isEmpty : (figures.scope?.length ?? 0) > 1) && issuers(figures.issuers),
    !isEmpty && findings(figures),
    chosen.unread > 0 && unread(figures),
  ];
}

/** Where an audit would say something else than these figures. */
function caveats({ chosen, expired, clock_resets: resets, gateway_key_revoked: isRevoked }: Figures): Child {
  return [
    chosen.unread > 0 &&
      notice(
        "warn",
        `Unread entries: ${count(chosen.unread)}. They could be outcomes, so an audit does not say “complete”.`,
      ),
    chosen.erased > 0 &&
      notice(
        "warn",
        `Erased entries: ${count(chosen.erased)}. These figures leave them out, and an audit that they could touch is “partial”.`,
      ),
    expired > 0 &&
      notice(
        "warn",
        `Entries before ${count(expired)} have expired. These figures leave them out, and an audit of their time is “partial”.`,
      ),
    isRevoked &&
      notice(
        "warn",
        "A gateway key was revoked. An audit calls the entries that it wrapped invalid, but these figures count them.",
      ),
    resets.length > 0 &&
      notice(
        "warn",
        "The operator set the log's clock back at entry ",
        links(resets),
        ". Do not rely on grace periods around there.",
      ),
  ];
}

export function tiles(counts: Counts, refusalRate: number | null, last: [name: string, value: Child]): HTMLElement {
  const tile = (name: string, value: Child, series?: string): HTMLElement =>
    h("div", {}, h("dt", { class: series && `swatch ${series}` }, name), h("dd", { class: "big" }, value));
  const kinds = KINDS.map((kind) => tile(SERIES[kind], count(counts[kind]), kind));
  return h("dl", { class: "tiles" }, kinds, tile("Refusal rate", rate(refusalRate)), tile(...last));
}

export function categories(counts: Values, refusals: number, href: (category: string) => string): HTMLElement {
  const ranked = counts.toSorted(([, a], [, b]) => b - a);
  const link = (name: string): Child => (REMAINDERS.includes(name) ? name : h("a", { href: href(name) }, theirs(name)));
  const item = ([name, number]: [string, number]): HTMLElement => {
    const meter = h("div", { class: "meter" });
    meter.style.width = `${Math.max(1, (100 * number) / (ranked[0]?.[1] ?? 1))}%`;
    return h(
      "li",
      {},
      h("div", { class: "row spread" }, link(name), h("span", { class: "number" }, count(number))),
      meter,
    );
  };
  const list = (items: typeof ranked): HTMLElement => h("ul", { class: "bare ranking small" }, items.map(item));
  const body =
    ranked.length > 0
      ? folded("categories", ranked, SHOWN_CATEGORIES, list)
      : h("p", { class: "muted" }, refusals > 0 ? "The refusals name no category." : "Nothing was refused.");
  return h("div", { class: "stack tight" }, h("h3", {}, "Refusals by risk category"), body);
}

function issuers(lines: Line[]): HTMLElement {
  const headings = [
    "Issuer",
    ...KINDS.map((kind) => `#${SERIES[kind]}`),
    "#Refusal rate",
    "#Pending",
    "#Unread",
    "#Findings",
  ];
  const row = (line: Line): Child[] => {
    const link = h("a", { href: issuerHref(line.issuer ?? "") }, theirs(line.issuer || "(unknown)"));
    return [
      link,
      ...KINDS.map((kind) => count(line.counts[kind])),
      rate(line.refusal_rate),
      count(line.pending),
      alarm(line.unread),
      alarm(findingsOf(line)),
    ];
  };
  const busiest = lines.toSorted((a, b) => b.counts.ATTEMPT - a.counts.ATTEMPT);
  return card(
    "Issuers",
    serversWord(),
    folded("issuers", busiest, SHOWN_ISSUERS, (some, name) => table(name, headings, some.map(row))),
  );
}

function findings({ chosen, newest_findings: newest, grace }: Figures): HTMLElement {
  const total = findingsOf(chosen);
  const kinds = Object.entries(FINDINGS).flatMap(([kind, [title, meaning]]) => {
    const number = chosen.findings[kind as keyof typeof FINDINGS];
    return number
      ? h(
          "li",
          {},
          h("span", { class: "alarm" }, `${title}: ${count(number)}. `),
          h("span", { class: "muted" }, meaning),
        )
      : [];
  });
  const waiting = `Events that still wait for their other half: ${count(chosen.pending)}. Each becomes a finding after ${count(grace)} seconds.`;
  return card(
    "Open findings",
    serversWord(),
    total > 0 ? h("ul", { class: "bare" }, kinds) : h("p", {}, "The server has found none."),
    listing("findings", newest),
    h(
      "p",
      { class: "muted small" },
      waiting,
      total > newest.length && ` Only ${newest.length} findings are listed; an audit lists all.`,
    ),
  );
}

function unread({ chosen, newest_unread: newest }: Figures): HTMLElement {
  return card(
    "Unread entries",
    serversWord(),
    h("p", { class: "muted" }, "Each could be an outcome, but is not written as one. Open it to see what it says."),
    listing("unread", newest),
    chosen.unread > newest.length &&
      h("p", { class: "muted small" }, `Only ${newest.length} are listed; an audit lists all.`),
  );
}

function listing(name: string, all: Finding[]): Child {
  const row = ({ kind, issuer, event_id, entries }: Finding): Child[] => [
    FINDINGS[kind][0],
    links(entries),
    theirs(issuer ?? ""),
    h("code", {}, theirs(event_id ?? "")),
  ];
  const headings = ["Finding", "Entries", "Issuer", "Event"];
  return all.length > 0 && folded(name, all, 5, (some, caption) => table(caption, headings, some.map(row)));
}

function links(entries: number[]): Child {
  return entries.map((entry, at) => [at > 0 && ", ", entryLink(entry)]);
}

function firstEvent(): HTMLElement {
  const url = new URL(".", location.href).href.replace(/\/$/, "");
  const hash = "sha256:2cf24dba5fb0a30e26e83b2ac5b9e29e1b161e5c1fa7425e73043362938b9824";
  // Both halves, or the attempt would stay a finding for the life of the log.
  const command = `send() {
  curl '${`${url}/entries`.replaceAll("'", "%27")}' -w '\\n' \\
    -H "Authorization: Bearer $(cat tallylog-data/trial-issuer.token)" \\
    -H 'Content-Type: application/json' -H 'Accept: application/json' \\
    -d '{"issuer": "urn:tallylog:trial", "timestamp": '"$(date +%s), $1}"
}
send '"event-type": "ATTEMPT", "event-id": "first-request", "input-type": "text",
      "prompt-hash": "${hash}"'
send '"event-type": "DENY", "event-id": "first-refusal", "attempt-id": "first-request"'`;
  return card(
    "No refusal events yet",
    undefined,
    h(
      "p",
      {},
      "A new log lists an issuer for trials. To record a first request and its refusal, run this where the server was started:",
    ),
    h("pre", { id: "first-event" }, command),
    h(
      "p",
      { class: "muted small" },
      "If the data folder is not ",
      h("code", {}, "tallylog-data"),
      ", change that name. Add a real service with ",
      h("code", {}, "tallylog issuer add"),
      ".",
    ),
  );
}

/** The first few, and the rest on request. */
function folded<T>(name: string, all: T[], few: number, view: (some: T[], name: string) => Child): Child {
  const summary = h("summary", { id: `more-${name}`, class: "small" }, `${count(all.length - few)} more`);
  return [
    view(all.slice(0, few), name),
    all.length > few && h("details", {}, summary, view(all.slice(few), `more ${name}`)),
  ];
}

function findingsOf(line: Line): number {
  return Object.values(line.findings).reduce((sum, number) => sum + number, 0);
}

function rate(share: number | null): string {
  if (share === null) return "–";
  return share > 0 && share < 0.001 ? "<0.1%" : `${(100 * share).toFixed(1)}%`;
}

function alarm(number: number): Child {
  return h("span", { class: number > 0 ? "alarm" : undefined }, count(number));
}
