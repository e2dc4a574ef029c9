// The verdict on the verifier page.

import type { Json } from "../encoding/value.ts";
import { button, type Child, definitions, download, h, theirs } from "../ui/dom.ts";
import { banner, claimsView, layers, notProved, type Tone } from "../ui/verdict-view.ts";
import { titleOf } from "../ui/words.ts";
import { openPoints, type PackReport } from "../verify/conclusion.ts";
import type { Verdict } from "../verify/verdict.ts";
import { auditView } from "./audit-view.ts";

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
    isAudit && auditView(verdict.facts as PackReport),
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
    return [
      "bad",
      "Authentic, and it shows violations",
      "The pack is what the log signed. The findings below are in the log itself.",
    ];
  if (outcome === "invalid") return ["bad", "Not verified", "A check failed. Do not rely on this file."];
  if (facts.verdict === "partial") {
    const why = openPoints(facts as PackReport).join("; ");
    return [
      "warn",
      "No verdict: the log has forgotten entries",
      `The pack is authentic, and what is left shows no violation, but ${why}.`,
    ];
  }
  if (facts.verdict === "pending") {
    const unanswered = checks.find(({ status }) => status === "undetermined");
    const why = unanswered?.name === "completeness" ? openPoints(facts as PackReport).join("; ") : unanswered?.detail;
    return ["warn", "No verdict", `The pack is authentic and shows no violation, but ${why}.`];
  }
  if (facts.verdict === "empty") return ["warn", "No verdict", "The pack is authentic, but no event is in its scope."];
  if (checks.some(({ name }) => name === "log"))
    return ["warn", "No verdict", "You gave a log's trust file, and nothing here shows that this is in that log."];
  const erasure = checks.find(({ name }) => name === "erasures");
  if (erasure) return ["warn", "No verdict", `Nothing failed, but ${erasure.detail}.`];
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
  if (kind === "pack") {
    const isOwn = checks.some(({ name, status }) => name === "question" && status === "passed");
    const title = isOwn ? "Complete for your question" : "Complete within the scope that its maker chose";
    const word = facts.index === "signed" ? " That no entry of the issuer is left out is the log's word." : "";
    const erased = facts.erased === 0 ? "" : " What the erased entries held is the operator's word.";
    return ["good", title, `Each attempt in the scope below has exactly one outcome.${word}${erased} ${scope}`];
  }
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
