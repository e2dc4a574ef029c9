// The payload of one policy statement.

import { fromBase64, utf8 } from "../encoding/bytes.ts";
import { parseJson } from "../encoding/json.ts";
import { quote, strictly, visible } from "../encoding/text.ts";
import { asArray, asCount, asMap, asText, type Members, optional, type Value } from "../encoding/value.ts";
import { ensure, fail } from "../fault.ts";
import { IssuerRoots } from "./certified.ts";
import { type Jwk, readJwk } from "./key.ts";
import { LogKeys } from "./log-keys.ts";
import { type Notice, readNotice } from "./notice.ts";
import { requiredIssuer, signedBy, type Statement } from "./statement.ts";

const CONTENT_TYPE = "application/vnd.tallylog.policy+json";
const MAX_KEYS = 64;
export const MAX_NAME = 1024;

export interface Issuer {
  keys: Jwk[];
  tokens: string[];
  roots: IssuerRoots | undefined;
}

/** The operator's word that the log's clock stood at `from`, and goes on from `to`. */
export type ClockReset = { from: number; to: number };

export interface PolicyChange {
  sequence: number;
  /** The digest of the statement before it, in hex. */
  previous: string | undefined;
  log: LogKeys | undefined;
  /** `null` removes an issuer. */
  issuers: Map<string, Issuer | null>;
  clockReset: ClockReset | undefined;
  notice: Notice | undefined;
}

export function isPolicy(statement: Pick<Statement, "contentType">): boolean {
  return statement.contentType?.split(";")[0]?.trim().toLowerCase() === CONTENT_TYPE;
}

/** Its place in the chain, without the cost of reading its keys. */
export function sequenceOf(statement: Statement): number {
  return asCount(documentOf(statement).get("sequence"), "the policy's sequence");
}

export async function readPolicyChange(statement: Statement): Promise<PolicyChange> {
  const document = asMap(documentOf(statement), "the policy", [
    "version",
    "sequence",
    "previous",
    "log",
    "issuers",
    "auditors",
    "scoped_auditors",
    "clock_reset",
    "notice",
  ]);
  const sequence = sequenceOf(statement);
  const [issuers, auditors] = [named(document, "issuers"), named(document, "auditors")];
  const scoped = named(document, "scoped_auditors");
  const isAlone = issuers.length + auditors.length + scoped.length === 0;
  const log = document.get("log") ?? undefined;
  ensure(sequence === 0 || log === undefined || isAlone, "a policy change to the log's keys may change nothing else");
  const clockReset = optional(document.get("clock_reset") ?? undefined, readClockReset, "the policy's clock_reset");
  ensure(
    !clockReset || (clockReset.to < clockReset.from && log === undefined && isAlone),
    "a clock reset must set the clock back, and change nothing else",
  );
  const notice = optional(document.get("notice") ?? undefined, readNotice, "the policy's notice");
  ensure(!notice || (log === undefined && !clockReset && isAlone), "a notice may change nothing else");
  for (const [, auditor] of scoped) checkScopedAuditor(auditor);
  for (const [, token] of auditors) optional(token ?? undefined, asDigest, "an auditor's token");
  return {
    sequence,
    clockReset,
    notice,
    previous: optional(document.get("previous") ?? undefined, asDigest, "the policy's previous"),
    log: log === undefined ? undefined : await LogKeys.read(log),
    issuers: new Map(
      await Promise.all(issuers.map(async ([name, issuer]) => [name, await readIssuer(name, issuer)] as const)),
    ),
  };
}

export async function checkOperator(statement: Statement, origin: string, keys: LogKeys): Promise<void> {
  const isOperators = statement.issuer === origin && (await signedBy(statement, keys.active("operator")));
  ensure(isOperators, `the policy statement is not signed by the operator key of log ${quote(origin)}`);
}

function documentOf(statement: Statement): Members {
  requiredIssuer(statement);
  ensure(
    isPolicy(statement) && statement.subject === "policy",
    `a policy statement has content type ${CONTENT_TYPE} and sub policy`,
  );
  const document = asMap(parseJson(strictly(statement.payload), "the policy"), "the policy");
  ensure(document.get("version") === 1n, "the policy's version is not 1; a later release may read it");
  return document;
}

function named(document: Members, member: string): [string, Value][] {
  const pairs = optional(document.get(member), asMap, `the policy's ${member}`)?.pairs ?? [];
  return pairs.map(([name, value]) => [asName(name), value]);
}

function asName(value: Value): string {
  const name = asText(value, "a name");
  const isPlain = name !== "" && utf8(name).length <= MAX_NAME && name.trim() === name && visible(name) === name;
  ensure(isPlain, `the name ${quote(name)} must be 1 to ${MAX_NAME} bytes of printable text, with no space around it`);
  return name;
}

function checkScopedAuditor(value: Value): void {
  const auditor = asMap(value, "a scoped auditor", ["token", "issuers"]);
  asDigest(auditor.get("token") ?? null, "an auditor's token");
  asArray(auditor.get("issuers"), "an auditor's issuers").forEach(asName);
}

export async function readIssuer(name: string, value: Value): Promise<Issuer | null> {
  if (value === null) return null;
  const issuer = asMap(value, "an issuer", ["keys", "tokens", "x509_roots"]);
  const list = (member: string): Value[] => optional(issuer.get(member), asArray, `an issuer's ${member}`) ?? [];
  ensure(list("keys").length <= MAX_KEYS, `an issuer may have ${MAX_KEYS} keys at once`);
  const roots = list("x509_roots").map(
    (root) => fromBase64(asText(root, "an X.509 root")) ?? fail("an X.509 root in the policy is not base64"),
  );
  return {
    keys: await Promise.all(list("keys").map(readJwk)),
    tokens: list("tokens").map((token) => asDigest(token, "an issuer's token")),
    roots: roots.length > 0 ? new IssuerRoots(name, roots) : undefined,
  };
}

function readClockReset(value: Value, what: string): ClockReset {
  const reset = asMap(value, what, ["from", "to"]);
  return { from: asCount(reset.get("from"), `${what}'s from`), to: asCount(reset.get("to"), `${what}'s to`) };
}

function asDigest(value: Value, what: string): string {
  ensure(typeof value === "string" && /^[0-9a-f]{64}$/i.test(value), `${what} must be 64 hex digits`);
  return value.toLowerCase();
}
