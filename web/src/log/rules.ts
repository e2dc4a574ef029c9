// Who may register: what the whole policy and one issuer's part of it have in common.

import { quote } from "../encoding/text.ts";
import { ensure, fail } from "../fault.ts";
import { isRevoked, type Jwk } from "./key.ts";
import type { LogKeys } from "./log-keys.ts";
import { Notices } from "./notices.ts";
import { type ClockReset, isPolicy, type Issuer } from "./policy-change.ts";
import { requiredIssuer, signedBy, type Statement } from "./statement.ts";

export interface Authorization {
  name: string;
  issuer: Issuer;
  by: "issuer" | "gateway" | "certificate";
  /** Why its certificate may not be valid after all. */
  doubt?: string | undefined;
}

export type PlacedReset = ClockReset & { entry: number };

export abstract class Rules {
  /** Oldest first. */
  abstract readonly clockResets: PlacedReset[];
  abstract readonly logKeys: LogKeys;
  readonly notices = new Notices();

  /** Whether the policy's chain is known to have a statement at `index`. None of them is ever forgotten. */
  abstract hasEntry(index: number): boolean;

  /** Whether this very statement is the one that the policy's chain has at `index`. */
  abstract holds(index: number, statement: Statement): boolean;

  protected abstract issuerAt(name: string, index: number): Issuer | undefined;

  /** The gateway keys that may have wrapped an entry, each with its status now. */
  protected abstract gatewaysAt(index: number): Jwk[];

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

    const gateway = this.gatewaysAt(index).find((key) => key.kid === kid);
    if (gateway && issuer.tokens.length > 0 && (await signedBy(statement, gateway.key))) {
      ensure(gateway.status !== "revoked", `wrapped by gateway key ${kid}, since revoked`);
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
}
