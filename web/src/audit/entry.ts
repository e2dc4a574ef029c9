// One entry of a pack: its line in the readable copy, and what it means to the audit.

import { type Bytes, equal, sha256, toHex, utf8 } from "../encoding/bytes.ts";
import { type Json, toJson } from "../encoding/value.ts";
import { attempt, ensure, Fault, unlessFault } from "../fault.ts";
import { isDigest } from "../log/notices.ts";
import { isPolicy, MAX_NAME } from "../log/policy-change.ts";
import type { Authorization, Rules } from "../log/rules.ts";
import { readStatement, type Statement } from "../log/statement.ts";
import { checkIssuer, claimsOf, type RefusalEvent } from "../payload/event.ts";
import { type Payload, readPayload } from "../payload/payload.ts";
import { showTimestamp } from "../payload/timestamp.ts";
import { verifyRegistered } from "../verify/registered.ts";
import type { Timing } from "./dates.ts";
import type { Scope } from "./scope.ts";
import { type Mention, mentionIn } from "./traces.ts";

export interface Entry {
  index: number;
  digest: Bytes;
  /** Whether it is a statement in the logged form. */
  isLogged: boolean;
  /** Whether it looks like a digest, which no notice accounts for. */
  isMissing?: boolean;
  line: string;
  issuer?: string | undefined;
  subject?: string | undefined;
  /** The issuer whose audit alone it concerns. A stray policy statement, or what is no statement, concerns all. */
  owner?: string | undefined;
  standing: Authorization["by"] | "invalid" | "passed_over" | "policy" | "gone";
  /** Why its certificate may not be valid, though nothing was found wrong. */
  doubt?: string | undefined;
  /** Why it is not authorized with the chain and the date at hand, which a pack's maker chose. */
  uncertified?: string | undefined;
  holds?: Payload["is"] | undefined;
  event?: RefusalEvent | undefined;
  mention?: Mention | undefined;
  /** For one that is gone, what the verifier's own copy of it gives. */
  copy?: Entry | undefined;
}

export interface Setting {
  rules: Rules;
  timing: Timing;
  /** Statements with their unprotected chains, by digest in hex. */
  chains: Map<string, Statement>;
  /** An entry that concerns none of these is passed over, and its signature is not checked. */
  scopes: Scope[];
  /** The verifier's own copies of statements, by digest in hex. */
  held?: Map<string, Statement>;
}

const PAYLOAD_NAMES = { event: "event", seal: "gold_seal", certnode: "certnode_receipt", other: "other" };

export function concerns({ owner }: Pick<Entry, "owner">, { issuer }: Scope): boolean {
  return owner === undefined || issuer === undefined || owner === issuer;
}

export async function examine(index: number, bytes: Bytes, setting: Setting): Promise<Entry> {
  const { rules, held } = setting;
  if (!rules.notices.accountFor(index, bytes) || rules.hasEntry(index)) return examineStatement(index, bytes, setting);
  const digest = toHex(bytes);
  const line = JSON.stringify({ entry: index, digest, issuer: null, subject: null, kind: "forgotten", wrapped: false });
  const own = held?.get(digest);
  const copy = own && (await examineStatement(index, own.logged, { ...setting, chains: new Map([[digest, own]]) }));
  return { index, digest: bytes, isLogged: false, line: `${line}\n`, standing: "gone", copy };
}

async function examineStatement(
  index: number,
  bytes: Bytes,
  { rules, timing, chains, scopes }: Setting,
): Promise<Entry> {
  const digest = await sha256(bytes);
  const read = await attempt(() => readStatement(bytes));
  const statement = read instanceof Fault ? undefined : read;
  const payload = statement && unlessFault(() => readPayload(statement.payload));
  const hasPolicyType = statement !== undefined && isPolicy(statement);
  const event = !hasPolicyType && payload?.is === "event" ? payload.event : undefined;
  const line = JSON.stringify({
    entry: index,
    digest: toHex(digest),
    issuer: statement?.issuer ?? null,
    subject: statement?.subject ?? null,
    kind: hasPolicyType ? "policy" : payload ? PAYLOAD_NAMES[payload.is] : "invalid",
    wrapped: rules.logKeys.find(statement?.envelope.kid)?.role === "gateway",
    event: event && readable(event),
  });
  const entry: Entry = {
    index,
    digest,
    isLogged: statement !== undefined && equal(statement.logged, bytes),
    isMissing: isDigest(bytes),
    line: `${line}\n`,
    issuer: utf8(statement?.issuer ?? "").length > MAX_NAME ? undefined : statement?.issuer,
    subject: statement?.subject,
    standing: "invalid",
    holds: payload?.is,
    event,
  };
  if (!statement || !entry.isLogged) return entry;
  if (hasPolicyType) return rules.holds(index, statement) ? { ...entry, standing: "policy" } : entry;
  entry.owner = statement.issuer;
  if (!scopes.some((scope) => concerns(entry, scope))) return { ...entry, standing: "passed_over" };
  const chained = chains.get(toHex(digest)) ?? statement;
  const authorized = await attempt(() => rules.authorize(chained, index, timing.registered(index).latest));
  if (authorized instanceof Fault)
    return rules.needsTime(statement, index) ? { ...entry, uncertified: authorized.message } : entry;
  entry.doubt = authorized.doubt;
  if (!payload || (await attempt(() => admit(statement, payload, authorized))) instanceof Fault) return entry;
  return { ...entry, standing: authorized.by, mention: mentionIn(statement, event) };
}

/** The checks of its payload that the log must have made at registration. */
async function admit(statement: Statement, payload: Payload, { name, issuer }: Authorization): Promise<void> {
  if (payload.is === "event") checkIssuer(payload.event, name);
  else if (payload.is !== "other") {
    ensure(
      (await verifyRegistered(payload.is, statement.payload, issuer.keys)).outcome === "valid",
      "the payload does not verify",
    );
  }
}

function readable({ kind, type, id, timestamp, issuer, claims }: RefusalEvent): Json {
  const shown: Record<string, Json> = {
    "event-type": type,
    "event-id": id,
    timestamp: showTimestamp(timestamp),
    issuer,
  };
  for (const name of claimsOf(kind)) {
    const value = claims.get(name);
    if (value !== undefined) shown[name] = toJson(value);
  }
  return shown;
}
