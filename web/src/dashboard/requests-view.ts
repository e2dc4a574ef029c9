// The requests that fit a filter: their figures, and a list that leads to each.

import { type Child, count, h, moment, notice, table, theirs } from "../ui/dom.ts";
import { getJson, type Request, type Requests, type Totals } from "./api.ts";
import { chart } from "./chart.ts";
import { exportControls } from "./exports.ts";
import { categories, tiles } from "./figures-view.ts";
import { type Filter, OUTCOMES, queryOf, readFilter, requestsHref } from "./filter.ts";
import { filterForm } from "./filter-form.ts";
import { card, heading, progress, serversWord } from "./parts.ts";

const PAGE = 50;

export async function requestsView(query: URLSearchParams): Promise<Child> {
  const [filter, before] = [readFilter(query), query.get("before") ?? undefined];
  const totals = await getJson<Totals>("dashboard/totals", queryOf(filter));
  const page = await getJson<Requests>("dashboard/requests", { ...queryOf(filter), before, count: PAGE });
  const [title, isEmpty] = [filter.outcome === "DENY" ? "Refusals" : "Requests", totals.counts.ATTEMPT === 0];
  const [buttons, status] = exportControls(filter, totals);
  const headings = ["Asked at", "Outcome", "Risk category", "Model", "Issuer"];
  return [
    heading(title),
    h("section", { class: "card", "aria-label": "Filter" }, filterForm(filter, totals)),
    card(
      `${count(totals.counts.ATTEMPT)} found`,
      serversWord(),
      progress(totals, "Show the requests again when it has read all."),
      filter.prompt !== undefined && promptNotes(filter, totals),
      isEmpty ? filter.prompt === undefined && h("p", {}, "No request fits this filter.") : figures(filter, totals),
      h("div", { class: "row" }, buttons),
      status,
    ),
    page.requests.length > 0 &&
      card(
        before === undefined ? "Newest in the log first" : `Before entry ${before}`,
        serversWord(),
        table(title, headings, page.requests.map(row)),
        h(
          "nav",
          { class: "row", "aria-label": "Pages" },
          before !== undefined && h("a", { href: requestsHref(filter) }, "Newest"),
          page.next !== null && h("a", { href: requestsHref(filter, page.next) }, "Older"),
        ),
      ),
  ];
}

function figures(filter: Filter, { counts, several, timelines, categories: all }: Totals): Child {
  const closed = counts.DENY + counts.GENERATE + counts.ERROR;
  const shown = all.filter(([name]) => (filter.category ?? name) === name);
  // A rate among requests that were chosen by their outcome would say nothing.
  const hasRate = closed > 0 && (filter.outcome ?? filter.category) === undefined;
  return [
    several > 0 &&
      notice(
        "warn",
        h(
          "a",
          { href: requestsHref({ ...filter, outcome: "several" }) },
          `${count(several)} with more than one outcome`,
        ),
        ". Each counts by its first.",
      ),
    tiles(counts, hasRate ? counts.DENY / closed : null, ["No known outcome", count(counts.ATTEMPT - closed)]),
    h(
      "div",
      { class: "thirds apart" },
      chart(timelines, counts),
      categories(shown, counts.DENY, (category) => requestsHref({ ...filter, category })),
    ),
  ];
}

/** Where a request with the prompt could be, and not be listed. */
function promptNotes(filter: Filter, { counts, hashes, prompt_elsewhere: elsewhere, scope }: Totals): Child {
  const tried = new Set(filter.prompt?.split(",").map((hash) => hash.split(":")[0]));
  const [keyed, plain] = [hashes["hmac-sha256"], hashes.sha256];
  const isEmpty = counts.ATTEMPT === 0;
  const reasons: Child[] = [
    elsewhere > 0 && [
      h("a", { href: requestsHref({ prompt: filter.prompt }) }, `${count(elsewhere)} request(s) with this prompt`),
      " are outside the date range or the other filters.",
    ],
    keyed > 0 &&
      (tried.has("hmac-sha256")
        ? isEmpty && "Keyed hashes match only under the right secret."
        : `${count(keyed)} request(s) have keyed hashes, which can be matched only with the issuer's secret.`),
    plain > 0 && !tried.has("sha256") && `${count(plain)} request(s) have plain hashes. Search those without a secret.`,
    hashes.other > 0 && `${count(hashes.other)} request(s) have hashes of a kind that this page cannot compute.`,
    isEmpty && "A request that was erased or has expired cannot be found.",
    isEmpty && scope !== null && "Only the issuers of your token were searched.",
    isEmpty && "The prompt must be exactly what the service hashed: one changed character gives another hash.",
  ].filter(Boolean);
  return [
    notice(
      isEmpty ? "warn" : "plain",
      isEmpty
        ? "No request with this prompt was found. That does not show that none was made. "
        : "Only requests with the prompt that was searched for. ",
      h("a", { href: requestsHref({ ...filter, prompt: undefined }) }, "Show any prompt"),
    ),
    reasons.length > 0 &&
      h(
        "ul",
        { class: "limits" },
        reasons.map((reason) => h("li", {}, reason)),
      ),
  ];
}

/** A refusal's page has its reason and its record, so the link leads to the outcome. */
function row({ attempt, outcome, second_outcome: second, forgotten_outcome: gone }: Request): Child[] {
  const text = (half: Request["outcome"], claim: string): string => String(half?.event[claim] ?? "");
  const [type, asked] = [text(outcome, "event-type"), Date.parse(text(attempt, "timestamp"))];
  return [
    h("a", { href: `#/entry/${(outcome ?? attempt).entry}` }, moment(Math.floor(asked / 1000))),
    [
      h(
        "span",
        { class: outcome ? `swatch ${type}` : "swatch" },
        OUTCOMES[type] ?? (gone === null ? "No outcome" : "Outcome erased"),
      ),
      second !== null && h("span", { class: "alarm" }, ", and another"),
    ],
    type === "DENY" && theirs(text(outcome, "risk-category")),
    text(attempt, "model-id") !== "" && theirs(text(attempt, "model-id")),
    theirs(text(attempt, "issuer")),
  ];
}
