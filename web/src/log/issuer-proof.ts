// One issuer's part of the policy, and the size and root of its tree, proved under a head.

import { type Bytes, equal, toBase64, toHex } from "../encoding/bytes.ts";
import { parseJson, writtenAt } from "../encoding/json.ts";
import { quote, strictly } from "../encoding/text.ts";
import {
  asArray,
  asBase64,
  asCount,
  asHexHash,
  asMap,
  asText,
  type Json,
  optional,
  type Value,
} from "../encoding/value.ts";
import { ensure, unlessFault, within } from "../fault.ts";
import { type IssuerLeaf, issuersRoot, type Link, mapHash } from "./issuer-map.ts";
import type { Jwk } from "./key.ts";
import type { LogKeys } from "./log-keys.ts";
import { jointRoot, leafHash } from "./merkle.ts";
import { type Notice, readNotice } from "./notice.ts";
import { type Issuer, readIssuer, readPolicyChange } from "./policy-change.ts";
import type { Head } from "./receipt.ts";
import { type PlacedReset, Rules } from "./rules.ts";
import { readStatement, signedBy } from "./statement.ts";
import type { TallylogTrust, Trust } from "./trust.ts";

/** As it was read. Nothing in it has been checked. */
export interface IssuerProof extends IssuerLeaf {
  path: Bytes[];
  keysSequence: number;
  clockResets: PlacedReset[];
  /** The changes to its terms, and the erasures of its entries. */
  changes: Change[];
  changesPath: Bytes[];
  /** Those that concern every issuer. */
  notices: Change[];
}

/** Its statement is left out where it would show another issuer. */
type Change = Link & { statement: Bytes | undefined };

const MEMBERS = [
  "issuer",
  "count",
  "root",
  "path",
  "keys_sequence",
  "clock_resets",
  "changes",
  "changes_path",
  "notices",
];

export class IssuerPolicy extends Rules {
  private constructor(
    readonly proof: IssuerProof,
    readonly logKeys: LogKeys,
    private readonly terms: { entry: number; issuer: Issuer | null }[],
    /** How many changes no operator key that is still trusted is shown to have signed. */
    readonly unsigned: number,
  ) {
    super();
  }

  /** `trust` has followed the head's key changes. */
  static async proven(trust: Trust, head: Head, proof: IssuerProof): Promise<IssuerPolicy> {
    ensure(trust.log, "checking an issuer's proof needs the log's trust file, not only its receipt key");
    ensure(head.issuersRoot, "the head does not sign the issuers' trees");
    const map = await mapHash(head.origin, proof, proof.path);
    ensure(
      equal(await issuersRoot(proof.keysSequence, map, proof.clockResets, proof.notices), head.issuersRoot),
      "the issuer's proof does not lead to the issuers' root that the head signs",
    );
    ensure(
      trust.sequence >= proof.keysSequence,
      "the log's keys have changed, and the head does not carry that change",
    );
    const ascends = (list: Change[]): boolean => list.every(({ entry }, at) => entry > (list[at - 1]?.entry ?? -1));
    ensure(ascends(proof.changes) && ascends(proof.notices), "the issuer's policy changes are out of order");
    const changes = [...proof.changes, ...proof.notices].sort((a, b) => a.entry - b.entry);
    const leaves = await Promise.all(
      changes.map(async ({ entry, digest }) => [entry, await leafHash(digest)] as const),
    );
    const isLogged = equal(await jointRoot(head.size, leaves, proof.changesPath), head.root);
    ensure(isLogged, "the issuer's policy changes are not entries of the log");

    const terms: IssuerPolicy["terms"] = [];
    const notices: [number, Notice][] = [];
    let unsigned = 0;
    for (const change of changes) {
      await within(`the change at entry ${change.entry}`, async () => {
        const [isSigned, value] = [
          await isOperators(change, proof.issuer, trust),
          parseJson(change.terms, "its terms"),
        ];
        const notice = unlessFault(() => readNotice(value));
        if (notice) {
          ensure(notice.is !== "erased" || notice.issuer === proof.issuer, "it erases another issuer's entries");
          ensure(change.statement, "it is a notice, and is not signed");
          notices.push([change.entry, notice]);
        } else {
          unsigned += Number(!isSigned);
          terms.push({ entry: change.entry, issuer: await readIssuer(proof.issuer, value) });
        }
      });
    }
    const policy = new IssuerPolicy(proof, trust.log, terms, unsigned);
    for (const [entry, notice] of notices) policy.notices.add(entry, notice);
    return policy;
  }

  get clockResets(): PlacedReset[] {
    return this.proof.clockResets;
  }

  hasEntry(): boolean {
    return false;
  }

  holds(): boolean {
    return false;
  }

  protected issuerAt(name: string, index: number): Issuer | undefined {
    return (name === this.proof.issuer && this.terms.findLast(({ entry }) => entry < index)?.issuer) || undefined;
  }

  /** The evidence does not show when each was active. */
  protected gatewaysAt(): Jwk[] {
    return this.logKeys.keys.filter(({ role }) => role === "gateway");
  }
}

export function readIssuerProof(value: Value | undefined): IssuerProof {
  const proof = asMap(value, "the issuer's proof", MEMBERS);
  const list = (name: string): Value[] => asArray(proof.get(name), `the proof's ${name}`);
  const hashes = (name: string): Bytes[] => list(name).map((hash) => asHexHash(hash, `a hash in the proof's ${name}`));
  return {
    issuer: asText(proof.get("issuer"), "the proof's issuer"),
    count: asCount(proof.get("count"), "the proof's count"),
    root: asHexHash(proof.get("root"), "the proof's root"),
    path: hashes("path"),
    keysSequence: asCount(proof.get("keys_sequence"), "the proof's keys_sequence"),
    clockResets: list("clock_resets").map(readReset),
    changes: list("changes").map(readChange),
    changesPath: hashes("changes_path"),
    notices: proof.has("notices") ? list("notices").map(readChange) : [],
  };
}

/** With its members in their one order. */
export function issuerProofToJson(proof: IssuerProof): Record<string, Json> {
  return {
    issuer: proof.issuer,
    count: proof.count,
    root: toHex(proof.root),
    path: proof.path.map(toHex),
    keys_sequence: proof.keysSequence,
    clock_resets: proof.clockResets,
    changes: proof.changes.map(changeToJson),
    changes_path: proof.changesPath.map(toHex),
    ...(proof.notices.length > 0 && { notices: proof.notices.map(changeToJson) }),
  };
}

function changeToJson({ entry, digest, terms, statement }: Change): Json {
  return { entry, digest: toHex(digest), terms, statement: statement ? toBase64(statement) : null };
}

/** Whether an operator key that is not revoked signed the terms. It fails if the statement does not bear them out. */
async function isOperators(
  { digest, terms, statement: bytes }: Change,
  issuer: string,
  trust: TallylogTrust,
): Promise<boolean> {
  if (!bytes) return false;
  const statement = await readStatement(bytes);
  ensure(equal(statement.digest, digest), "its statement is another entry");
  const { notice } = await readPolicyChange(statement);
  ensure(
    writtenAt(strictly(statement.payload), notice ? ["notice"] : ["issuers", issuer]) === terms,
    `its statement does not have those terms for ${quote(issuer)}`,
  );
  const operators = trust.log.keys.filter(({ role }) => role === "operator");
  const signed = await Promise.all(operators.map(({ key }) => signedBy(statement, key)));
  const signer = operators[signed.indexOf(true)];
  ensure(signer && statement.issuer === trust.origin, "its statement is not signed by an operator key of the log");
  return signer.status !== "revoked";
}

function readReset(value: Value): PlacedReset {
  const reset = asMap(value, "a clock reset", ["entry", "from", "to"]);
  const number = (name: string): number => asCount(reset.get(name), `a clock reset's ${name}`);
  return { entry: number("entry"), from: number("from"), to: number("to") };
}

function readChange(value: Value): Change {
  const change = asMap(value, "a change", ["entry", "digest", "terms", "statement"]);
  return {
    entry: asCount(change.get("entry"), "a change's entry"),
    digest: asHexHash(change.get("digest"), "a change's digest"),
    terms: asText(change.get("terms"), "a change's terms"),
    statement: optional(change.get("statement") ?? undefined, asBase64, "a change's statement"),
  };
}
