// The verdict on the verifier page.

import type { AuditResult } from "../audit/pairing.ts";
import type { Pack } from "../audit/manifest.ts";
import type { Json } from "../encoding/value.ts";
import { button, type Child, count, definitions, download, h, table, theirs } from "../ui/dom.ts";
import { banner, claimsView, layers, notProved, type Tone } from "../ui/verdict-view.ts";
import { FINDINGS, titleOf } from "../ui/words.ts";
import type { Verdict } from "../verify/verdict.ts";

const MAX_FINDINGS = 200;
const SHOWN_FACTS = [
  "issuer",
  "subject",
  "digest",
  "event",
  "attempt_event",
  "outcome_event",
  "claim",
  "summary",
  "id",
  "tier",
  "data",
];

export function report(verdict: Verdict, fileName: string): Child {
  const [tone, title, meaning] = headline(verdict);
  const tally = (["passed", "failed", "not_checked", "undetermined"] as const).flatMap((status) => {
    const number = verdict.checks.filter((check) => check.status === status).length;
    return number > 0 ? `${number} ${status.replace("_", " ")}` : [];
  });
  const isAudit = "counts" in verdict.facts;
  const json = `${JSON.stringify(verdict, null, 2)}\n`;
  return [
    banner(tone, title, meaning),
    h("p", { class: "muted" }, `${titleOf(verdict.kind)} `, h("code", {}, theirs(fileName))),
    isAudit && auditView(verdict.facts as unknown as AuditResult & Pack),
    h("h3", {}, `Layers: ${tally.join(", ")}`),
    layers(verdict.checks),
    notProved(verdict),
    contents(verdict),
    h(
      "div",
      {},
      button("Save the verdict as JSON", { id: "save" }, () => download("verdict.json", json)),
    ),
  ];
}

/** A valid proof of a fork is bad news, and a seal under an unknown key is little news. Neither is green. */
export function headline({ kind, outcome, facts, checks }: Verdict): [Tone, string, string] {
  if (facts.verdict === "violated")
    return ["bad", "The record is not whole", "The pack is authentic, and its audit has findings."];
  if (outcome === "invalid") return ["bad", "Not verified", "A check failed. Do not rely on this file."];
  if (facts.verdict === "pending")
    return ["warn", "No verdict yet", "The pack is authentic, but some events are still within their grace period."];
  if (facts.verdict === "empty") return ["warn", "No verdict", "The pack is authentic, but no event is in its scope."];
  if (outcome === "inconclusive")
    return ["warn", "No verdict", "Nothing failed, but a layer that a verdict needs was not checked."];
  if (kind === "fork_proof")
    return ["bad", "Fork proved", "The proof is valid: this log's keys signed two histories that cannot both be true."];
  if (kind === "gold_seal" && facts.pinned !== true)
    return [
      "warn",
      "Intact, but from an unknown key",
      "Anyone could have made this seal. Give the issuer's key to learn who did.",
    ];
  const isPartial = checks.some(({ status }) => status !== "passed");
  const scope = isPartial
    ? "The layers that were checked hold. Some were not checked."
    : "Every layer holds under the keys that you gave.";
  if (kind === "pack")
    return ["good", "Complete within its scope", `Each attempt in the scope below has exactly one outcome. ${scope}`];
  return ["good", "Verified", scope];
}

function contents({ facts, outcome }: Verdict): Child {
  const present = SHOWN_FACTS.filter((name) => (facts[name] ?? null) !== null);
  const rows = present.map((name): [string, Child] => [
    titleOf(name),
    claimsView(flattened(name, facts[name] as Json)),
  ]);
  return (
    rows.length > 0 && [
      h("h3", {}, outcome === "valid" ? "What it says" : "What it says, unverified"),
      definitions(rows),
    ]
  );
}

/** Of each half of a record, only the claims: the layers name its entry. */
function flattened(name: string, fact: Json): Json {
  return name.endsWith("_event") ? (fact as { event: Json }).event : fact;
}

function auditView({ scope, counts, pending, repeats, wrapped, findings }: AuditResult & Pack): Child {
  const figures = [counts.ATTEMPT, counts.DENY, counts.GENERATE, counts.ERROR, pending, repeats, wrapped];
  const rows = findings.slice(0, MAX_FINDINGS).map(({ kind, issuer, event_id, entries }) => {
    return [FINDINGS[kind][0], entries.join(", "), theirs(issuer ?? ""), h("code", {}, theirs(event_id ?? ""))];
  });
  return [
    h("h3", {}, "What was audited"),
    definitions([
      ["Issuer", scope.issuer === null ? "all" : theirs(scope.issuer)],
      ["Attempts", `from ${scope.from ?? "the first"} to ${scope.to ?? "the last"}`],
      ["Grace period", `${count(scope.grace)} s`],
    ]),
    table(
      "Counts",
      ["#Attempts", "#Refused", "#Generated", "#Errors", "#Pending", "#Repeats", "#Wrapped"],
      [figures.map(count)],
    ),
    rows.length > 0 && [h("h3", {}, "Findings"), table("Findings", ["Finding", "Entries", "Issuer", "Event"], rows)],
    findings.length > MAX_FINDINGS &&
      h("p", { class: "muted" }, `The saved verdict lists all ${count(findings.length)}.`),
  ];
}
