// A verdict as people read it. Each status has a word and a shape, never only a colour.

import type { Json } from "../encoding/value.ts";
import type { Check, Status, Verdict } from "../verify/verdict.ts";
import { type Child, definitions, h, svg, theirs } from "./dom.ts";
import { titleOf } from "./words.ts";

export type Tone = "good" | "bad" | "warn" | "plain";

const STATUSES: Record<Status, [word: string, tone: Tone]> = {
  passed: ["Passed", "good"],
  failed: ["Failed", "bad"],
  not_checked: ["Not checked", "plain"],
  undetermined: ["Undetermined", "warn"],
};

const MARKS: Record<Tone, string> = {
  good: "M3 8.5l3.5 3.5 6.5-8",
  bad: "M4 4l8 8M12 4l-8 8",
  warn: "M8 3v6M8 12.5v.1",
  plain: "M4 8h8",
};
const MAX_ITEMS = 200;
const MAX_TEXT = 2000;

export function mark(tone: Tone): SVGElement {
  return svg("svg", { class: "mark", viewBox: "0 0 16 16", "aria-hidden": "true" }, svg("path", { d: MARKS[tone] }));
}

export function badge(tone: Tone, text: string): HTMLElement {
  return h("span", { class: `badge ${tone}` }, mark(tone), text);
}

export function banner(tone: Tone, title: string, ...explanation: Child[]): HTMLElement {
  return h("div", { class: `banner ${tone}` }, mark(tone), h("div", {}, h("h2", {}, title), h("p", {}, explanation)));
}

export function layers(checks: Check[]): HTMLElement {
  const row = ({ name, status, detail }: Check): HTMLElement => {
    const [word, tone] = STATUSES[status];
    return h(
      "li",
      { "data-layer": name, "data-status": status },
      badge(tone, word),
      h("div", {}, h("strong", {}, titleOf(name)), h("p", {}, theirs(detail))),
    );
  };
  return h("ul", { class: "layers" }, checks.map(row));
}

export function notProved(verdict: Verdict): Child {
  const claims = [...verdict.notProved].map((claim) => h("li", {}, claim));
  return claims.length > 0 && [h("h3", {}, "What this does not prove"), h("ul", { class: "limits" }, claims)];
}

/** Decoded claims, which are someone else's text throughout. */
export function claimsView(value: Json): Child {
  if (typeof value !== "object" || value === null) {
    const text = String(value);
    return theirs(text.length > MAX_TEXT ? `${text.slice(0, MAX_TEXT)}…` : text);
  }
  const all = Object.entries(value);
  const first = all.slice(0, MAX_ITEMS);
  const more = all.length > MAX_ITEMS && h("p", { class: "muted" }, `and ${all.length - MAX_ITEMS} more`);
  if (all.length === 0) return h("span", { class: "muted" }, "none");
  if (Array.isArray(value))
    return [
      h(
        "ul",
        { class: "bare" },
        first.map(([, item]) => h("li", {}, claimsView(item))),
      ),
      more,
    ];
  return [definitions(first.map(([name, item]) => [theirs(name), claimsView(item)])), more];
}
