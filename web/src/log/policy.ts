// The registration policy, replayed from its statements.

import { toHex } from "../encoding/bytes.ts";
import { quote } from "../encoding/text.ts";
import { ensure, fail } from "../fault.ts";
import { activeJwk, isRevoked, type Jwk } from "./key.ts";
import type { LogKeys } from "./log-keys.ts";
import { checkOperator, type Issuer, type PolicyChange, readPolicyChange } from "./policy-change.ts";
import type { Head } from "./receipt.ts";
import { type PlacedReset, Rules } from "./rules.ts";
import type { Statement } from "./statement.ts";
import type { Trust } from "./trust.ts";

interface Revision extends PolicyChange {
  index: number;
  digest: string;
  /** The log's keys after it. */
  log: LogKeys;
}

export class Policy extends Rules {
  private readonly revisions: Revision[] = [];
  private readonly indexes = new Set<number>();
  private readonly issuers = new Map<string, { index: number; issuer: Issuer | null }[]>();
  private readonly tokenOwners = new Map<string, string>();

  private constructor(
    private readonly origin: string,
    private readonly pinned: LogKeys,
  ) {
    super();
  }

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

  /** Under the newest statement. */
  get logKeys(): LogKeys {
    return (this.revisions.at(-1) as Revision).log;
  }

  /** Of the statement that set those keys. */
  get keysSequence(): number {
    return this.revisions.findIndex((revision) => revision.log === this.logKeys);
  }

  get clockResets(): PlacedReset[] {
    return this.revisions.flatMap(({ index, clockReset }) => (clockReset ? { entry: index, ...clockReset } : []));
  }

  hasEntry(index: number): boolean {
    return this.indexes.has(index);
  }

  holds(index: number, statement: Statement): boolean {
    return this.revisions.some((revision) => revision.index === index && revision.digest === toHex(statement.digest));
  }

  protected gatewaysAt(index: number): Jwk[] {
    const key = this.revisions.findLast((revision) => revision.index < index)?.log.active("gateway");
    const known = [...this.logKeys.keys, ...this.pinned.keys];
    return key ? [{ ...activeJwk(key), status: isRevoked(key, known) ? "revoked" : "active" }] : [];
  }

  protected issuerAt(name: string, index: number): Issuer | undefined {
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
    const erased = change.notice?.is === "erased" ? change.notice.entries : [];
    ensure(!erased.some(({ entry }) => this.hasEntry(entry)), "policy statements and notices cannot be erased");
    if (change.notice) this.notices.add(index, change.notice);
    this.indexes.add(index);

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
