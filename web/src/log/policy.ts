// The registration policy, replayed from its statements.

import { toHex } from "../encoding/bytes.ts";
import { quote } from "../encoding/text.ts";
import { ensure, fail } from "../fault.ts";
import { isRevoked } from "./key.ts";
import type { LogKeys } from "./log-keys.ts";
import {
  checkOperator,
  type ClockReset,
  isPolicy,
  type Issuer,
  type PolicyChange,
  readPolicyChange,
} from "./policy-change.ts";
import type { Head } from "./receipt.ts";
import { requiredIssuer, signedBy, type Statement } from "./statement.ts";
import type { Trust } from "./trust.ts";

export interface Authorization {
  name: string;
  issuer: Issuer;
  by: "issuer" | "gateway" | "certificate";
  /** Why its certificate may not be valid after all. */
  doubt?: string | undefined;
}

interface Revision extends PolicyChange {
  index: number;
  digest: string;
  /** The log's keys after it. */
  log: LogKeys;
}

export class Policy {
  private readonly revisions: Revision[] = [];
  private readonly issuers = new Map<string, { index: number; issuer: Issuer | null }[]>();
  private readonly tokenOwners = new Map<string, string>();

  private constructor(
    private readonly origin: string,
    private readonly pinned: LogKeys,
  ) {}

  /**
   * The whole history under a verified head, from statements that were proved under it. `trust` has
   * followed the head's key changes.
   */
  static async proven(
    trust: Trust,
    head: Head,
    statements: readonly { index: number; statement: Statement }[],
  ): Promise<Policy> {
    ensure(trust.log, "checking a policy needs the log's trust file, not only its receipt key");
    const policy = new Policy(trust.origin, trust.log);
    for (const { index, statement } of statements) await policy.apply(index, statement);
    const newest = policy.revisions.at(-1);
    ensure(
      newest?.index === head.policyEntry,
      `the policy history is not whole: it must run from entry 0 to entry ${head.policyEntry}`,
    );
    // Entry 0 vouches only for itself. The pinned keys, which may be older or newer, tie it down.
    const then = policy.revisions[trust.sequence];
    if (then) ensure(then.log.equals(trust.log), "the policy lists other log keys than the trust file");
    else newest.log.checkSuccessor(trust.log);
    return policy;
  }

  get length(): number {
    return this.revisions.length;
  }

  /** The log's keys under the newest statement, and the sequence of the one that set them. */
  get keys(): { log: LogKeys; sequence: number } {
    const log = (this.revisions.at(-1) as Revision).log;
    return { log, sequence: this.revisions.findIndex((revision) => revision.log === log) };
  }

  get clockResets(): (ClockReset & { entry: number })[] {
    return this.revisions.flatMap(({ index, clockReset }) => (clockReset ? { entry: index, ...clockReset } : []));
  }

  /** Whether this very statement is the one that the history has at `index`. */
  holds(index: number, statement: Statement): boolean {
    return this.revisions.some((revision) => revision.index === index && revision.digest === toHex(statement.digest));
  }

  /** Whether its authorization may rest on a certificate, and so on its chain and its registration time. */
  needsTime({ issuer = "", namesCertificate }: Statement, index: number): boolean {
    return namesCertificate && this.issuerAt(issuer, index)?.roots !== undefined;
  }

  /** Checks that the policy in force at `index` allows `statement`, which was registered at `time`. */
  async authorize(statement: Statement, index: number, time: number): Promise<Authorization> {
    const name = requiredIssuer(statement);
    ensure(!isPolicy(statement), "a policy statement that is not in the policy's chain");
    const issuer = this.issuerAt(name, index);
    ensure(issuer, `issuer ${quote(name)} is not in the log's policy at entry ${index}`);
    const { kid, algorithm } = statement.envelope;

    const gateway = this.revisions.findLast((revision) => revision.index < index)?.log.active("gateway");
    if (gateway && gateway.thumbprint === kid && issuer.tokens.length > 0 && (await signedBy(statement, gateway))) {
      const known = [...this.keys.log.keys, ...this.pinned.keys];
      ensure(!isRevoked(gateway, known), `wrapped by gateway key ${kid}, since revoked`);
      return { name, issuer, by: "gateway" };
    }
    const usable = issuer.keys.filter(({ key }) => !isRevoked(key, issuer.keys));
    for (const { key } of usable.toSorted((a, b) => Number(b.kid === kid) - Number(a.kid === kid))) {
      if (await signedBy(statement, key)) return { name, issuer, by: "issuer" };
    }
    if (statement.namesCertificate && issuer.roots)
      return { name, issuer, by: "certificate", doubt: await issuer.roots.check(statement, time) };
    return fail(
      `the ${algorithm} signature does not verify under any of the ${usable.length} key(s) that the policy lists for issuer ${quote(name)}`,
    );
  }

  private issuerAt(name: string, index: number): Issuer | undefined {
    return this.issuers.get(name)?.findLast((listing) => listing.index < index)?.issuer ?? undefined;
  }

  private async apply(index: number, statement: Statement): Promise<void> {
    const change = await readPolicyChange(statement);
    const last = this.revisions.at(-1);
    const follows =
      change.sequence === this.revisions.length &&
      change.previous === last?.digest &&
      (last ? index > last.index : index === 0);
    ensure(follows, `the policy history is not whole: entry ${index} does not follow the policy statement before it`);
    const before = last?.log ?? change.log ?? fail("the first policy must list the log's keys");
    await checkOperator(statement, this.origin, before);
    if (change.log) before.checkSuccessor(change.log);

    for (const [token, owner] of this.tokenOwners) {
      if (change.issuers.has(owner)) this.tokenOwners.delete(token);
    }
    for (const [name, issuer] of change.issuers) {
      for (const token of issuer?.tokens ?? []) {
        ensure(!this.tokenOwners.has(token), `a token of issuer ${quote(name)} is already in use`);
        this.tokenOwners.set(token, name);
      }
      this.issuers.set(name, [...(this.issuers.get(name) ?? []), { index, issuer }]);
    }
    this.revisions.push({ ...change, index, digest: toHex(statement.digest), log: change.log ?? before });
  }
}
