// The last layer of a pack's verdict, and what even that does not show.

import type { PromptSearch } from "../audit/prompt-search.ts";
import type { WrittenScope } from "../audit/scope.ts";
import type { Finding, Summary } from "../audit/summary.ts";
import { dateTime } from "../encoding/text.ts";
import type { Expiry } from "../log/notice.ts";
import type { Head } from "../log/receipt.ts";
import type { PlacedReset } from "../log/rules.ts";
import type { Verdict } from "./verdict.ts";

/** The facts of a pack that is authentic. */
export type PackReport = Summary & {
  scope: WrittenScope;
  range: { start: number; end: number };
  /** Whether the window ends after the head's time. */
  window_open: boolean;
  /** Whether it holds one issuer's entries only. */
  scoped: boolean;
  lacks_vouch: boolean;
  /** The named witnesses that cosigned the head. */
  witnesses: string[];
  clock_resets: PlacedReset[];
  /** Each notice of an erasure, an expiry, a retention period or a hold. */
  notices?: Finding[];
  prompt_search?: PromptSearch;
};

export function conclude(verdict: Verdict, report: PackReport, head: Head, lastExpiry: Expiry | undefined): void {
  const { counts, late, findings, unread, scope, range } = report;
  Object.assign(verdict.facts, report);
  const asOf = `as of ${dateTime(head.time)}`;
  if (report.verdict === "complete") {
    const detail = `each of ${counts.ATTEMPT + late} attempt(s) in the scope has exactly one outcome, ${asOf}`;
    verdict.record("completeness", "passed", detail);
  } else if (report.verdict === "violated")
    verdict.record("completeness", "failed", `the audit has ${findings.length} finding(s), ${asOf}`);
  else {
    const points = report.verdict === "empty" ? ["no event is in the scope"] : openPoints(report);
    verdict.withhold("completeness", `${points.join("; ")}, ${asOf}`, "undetermined");
  }

  const limits = [
    "Anything about events outside the scope, or logged after the head.",
    "That what the events say is true, their timestamps included.",
    range.start > 0 &&
      `That no entry before the range shares the id or the subject of an event in the pack, or closes one of its attempts.`,
    report.wrapped > 0 && "That the issuers sent the wrapped entries. That is the log operator's word.",
    scope.allow_unread && unread > 0 && `That no unread entry (${unread}) is an outcome.`,
    report.erased > 0 &&
      `What the erased entries (${report.erased}) held. They are paired and counted by their notices, which is the operator's word.`,
    lastExpiry &&
      `Anything about the expired entries before ${lastExpiry.size}. That none is dated after ${dateTime(lastExpiry.latest)}, and that none shares an id with a later event, is the operator's word.`,
    ...report.clock_resets.map(
      ({ entry, from, to }) =>
        `When the entries around ${entry} were registered. There the operator set the log's clock back from ${dateTime(from)} to ${dateTime(to)}.`,
    ),
  ];
  for (const limit of limits) if (limit) verdict.notProved.add(limit);
}

/** Each reason why a verdict without a finding is not `complete`. */
export function openPoints(report: PackReport): string[] {
  const { erased, expired, pending, unread, undecided, window_open, lacks_vouch, scope } = report;
  const some = (number: number, one: string, many: string, rest: string): string | false =>
    number > 0 && `${number} ${number === 1 ? one : many} ${rest}`;
  return [
    !scope.accept_erased && some(erased, "entry was", "entries were", "erased that could bear on it"),
    some(expired, "entry has", "entries have", "expired that could bear on it"),
    some(pending, "event is", "events are", "still unpaired"),
    !scope.allow_unread && some(unread, "entry", "entries", "could hold an outcome and cannot be read"),
    some(undecided, "case needs", "cases need", "other entries or exact registration times"),
    window_open && "the window was still open when the head was signed",
    lacks_vouch && "not every monitor that you named has vouched for its head",
  ].filter((point) => point !== false);
}
