// The answer to "does this verify?", one layer at a time. Its JSON is that of `tallylog verify --json`.

import type { Json } from "../encoding/value.ts";
import { attempt, Fault } from "../fault.ts";

export type Status = "passed" | "failed" | "not_checked" | "undetermined";
export type Outcome = "valid" | "invalid" | "inconclusive";

export interface Check {
  name: string;
  status: Status;
  /** It may quote untrusted text. */
  detail: string;
}

export class Verdict {
  readonly checks: Check[] = [];
  /** What the evidence does not show, even when valid. */
  readonly notProved = new Set<string>();
  readonly facts: Record<string, Json> = {};
  private withheld = false;

  constructor(readonly kind: string) {}

  /** With no layer passed it is never valid. */
  get outcome(): Outcome {
    const any = (status: Status): boolean => this.checks.some((check) => check.status === status);
    if (any("failed")) return "invalid";
    return this.withheld || !any("passed") ? "inconclusive" : "valid";
  }

  record(name: string, status: Status, detail: string): void {
    this.checks.push({ name, status, detail });
  }

  /** Records a layer as passed with the text that `work` gives, or as failed with its fault. */
  async check(name: string, work: () => string | Promise<string>): Promise<boolean> {
    return (await this.establish(name, work, (detail) => detail)) !== undefined;
  }

  /** The same for a layer whose result later layers need. */
  async establish<T>(
    name: string,
    work: () => T | Promise<T>,
    describe: (result: T) => string,
  ): Promise<T | undefined> {
    const result = await attempt(work);
    if (result instanceof Fault) {
      this.record(name, "failed", result.message);
      return undefined;
    }
    this.record(name, "passed", describe(result));
    return result;
  }

  /** Records a layer that has no answer, and without which there can be no valid verdict. */
  withhold(name: string, detail: string, status: "not_checked" | "undetermined" = "not_checked"): void {
    this.record(name, status, detail);
    this.withheld = true;
  }

  /** The same where the layers already say what is lacking. */
  withholdVerdict(): void {
    this.withheld = true;
  }

  /** Takes in the verdict on something inside this evidence. Its checks are named `prefix.name`. */
  absorb(prefix: string, inner: Verdict): void {
    this.withheld ||= inner.outcome === "inconclusive";
    for (const check of inner.checks) this.checks.push({ ...check, name: `${prefix}.${check.name}` });
    for (const claim of inner.notProved) this.notProved.add(claim);
    for (const [name, value] of Object.entries(inner.facts)) this.facts[name] ??= value;
  }

  toJSON(): object {
    const own = {
      kind: this.kind,
      valid: this.outcome === "valid",
      outcome: this.outcome,
      checks: this.checks,
      not_proved: [...this.notProved],
    };
    return { ...own, ...this.facts, ...own };
  }
}

/** Runs the checks of one kind of evidence. A fault that stops them fails the layer `format`. */
export async function judge(kind: string, checks: (verdict: Verdict) => Promise<void>): Promise<Verdict> {
  const verdict = new Verdict(kind);
  const fault = await attempt(() => checks(verdict));
  if (fault instanceof Fault) verdict.record("format", "failed", fault.message);
  return verdict;
}
