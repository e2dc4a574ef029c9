// Attempts and outcomes over time. It is plain boxes, so its labels keep their size at any width.

import { type Kind, KINDS } from "../payload/claims.ts";
import { button, type Child, count, h, moment, show, table } from "../ui/dom.ts";
import type { Counts, Timeline } from "./api.ts";

export const SERIES: Record<Kind, string> = {
  ATTEMPT: "Attempts",
  DENY: "Refused",
  GENERATE: "Generated",
  ERROR: "Errors",
};

/** By the seconds in a period: its name, and how many periods the server keeps. */
const STEPS = new Map<number, [name: string, kept: number]>([
  [60, ["Minutes", 60]],
  [3600, ["Hours", 72]],
  [86_400, ["Days", 90]],
  [604_800, ["Weeks", 156]],
]);
const LEAST_PERIODS = 24;
const NOTHING: Counts = { ATTEMPT: 0, DENY: 0, GENERATE: 0, ERROR: 0 };

type Period = [start: number, counts: Counts];

/** The user's choice, which outlives the page's updates. */
let chosenStep: number | undefined;

export function chart(timelines: Timeline[], total: Counts): HTMLElement {
  const box = h("div", { class: "stack tight" });
  const showsAll = (timeline: Timeline): boolean =>
    KINDS.every((kind) => windowOf(timeline).reduce((sum, [, counts]) => sum + counts[kind], 0) === total[kind]);
  const draw = (): void => {
    // Unless the user chose, the finest that leaves nothing out.
    const timeline = timelines.find(({ step }) => step === chosenStep) ?? timelines.find(showsAll) ?? timelines[1];
    if (!timeline) return;
    const choose = ({ step }: Timeline): HTMLElement =>
      button(STEPS.get(step)?.[0] ?? "", { id: `step-${step}`, "aria-pressed": String(step === timeline.step) }, () => {
        chosenStep = step;
        draw();
      });
    const choice = h("div", { class: "choice", role: "group", "aria-label": "Period" }, timelines.map(choose));
    const note = `By the issuers' own timestamps, in UTC.${showsAll(timeline) ? "" : " Earlier events are not shown."}`;
    show(
      box,
      h("div", { class: "row spread" }, h("h3", {}, "Over time"), choice),
      plot(windowOf(timeline), timeline.step, note),
    );
  };
  draw();
  return box;
}

/** The periods up to the newest event, empty ones included. */
function windowOf({ step, periods }: Timeline): Period[] {
  const starts = Object.keys(periods).map(Number);
  const last = Math.max(0, ...starts);
  const earliest = Math.min(last, ...starts.filter((start) => last - start < step * (STEPS.get(step)?.[1] ?? 0)));
  const length = Math.max((last - earliest) / step + 1, LEAST_PERIODS);
  return Array.from({ length }, (_, at) => last - (length - 1 - at) * step).map((start) => [
    start,
    periods[start] ?? NOTHING,
  ]);
}

function plot(periods: Period[], step: number, note: string): Child {
  const label = (start: number): string => moment(start).slice(0, step < 86_400 ? 16 : 10);
  const top = roundUp(
    Math.max(...periods.map(([, counts]) => Math.max(counts.ATTEMPT, counts.DENY + counts.GENERATE + counts.ERROR))),
  );
  const column = ([start, counts]: Period): HTMLElement => {
    const bars = KINDS.map((kind) => {
      const bar = h("div", { class: kind });
      bar.style.height = `${(100 * counts[kind]) / top}%`;
      return bar;
    });
    return h(
      "div",
      {
        class: "period",
        title: [label(start), ...KINDS.map((kind) => `${SERIES[kind]}: ${count(counts[kind])}`)].join("\n"),
      },
      bars,
    );
  };
  const rows = periods
    .filter(([, counts]) => counts !== NOTHING)
    .map(([start, counts]) => [label(start), ...KINDS.map((kind) => count(counts[kind]))]);
  return [
    h(
      "div",
      {
        class: "chart",
        role: "img",
        "aria-label": "Attempts and outcomes over time. The table below has the numbers.",
      },
      h(
        "div",
        { class: "scale" },
        [top, top / 2, 0].map((value) => h("span", {}, count(value))),
      ),
      h("div", { class: "bars" }, periods.map(column)),
      h(
        "div",
        { class: "ends" },
        [periods[0], periods.at(-1)].map((period) => h("span", {}, label(period?.[0] ?? 0))),
      ),
    ),
    h("p", { class: "muted small" }, note),
    h(
      "details",
      { class: "small" },
      h("summary", { id: "chart-table" }, "As a table"),
      table("Events over time", ["From", ...KINDS.map((kind) => `#${SERIES[kind]}`)], rows),
    ),
  ];
}

/** A round number whose half is whole. */
function roundUp(value: number): number {
  const unit = 2 * Math.max(1, 10 ** Math.floor(Math.log10(value / 2)) / (value >= 20 ? 2 : 1));
  return Math.max(1, Math.ceil(value / unit)) * unit;
}
