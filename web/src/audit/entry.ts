// One entry of a pack: its line in the readable copy, and what it means to the audit.

import { type Bytes, equal, sha256, toHex, utf8 } from "../encoding/bytes.ts";
import { type Json, toJson } from "../encoding/value.ts";
import { attempt, ensure, Fault } from "../fault.ts";
import { leafHash } from "../log/merkle.ts";
import { isPolicy, MAX_NAME } from "../log/policy-change.ts";
import type { Authorization, Policy } from "../log/policy.ts";
import { readStatement, type Statement } from "../log/statement.ts";
import { CLAIMS } from "../payload/claims.ts";
import { checkIssuer, type RefusalEvent } from "../payload/event.ts";
import { type Payload, readPayload } from "../payload/payload.ts";
import { showTimestamp } from "../payload/timestamp.ts";
import { verifyRegistered } from "../verify/registered.ts";

export interface Entry {
  index: number;
  leaf: Bytes;
  line: string;
  issuer: string | undefined;
  standing: Authorization["by"] | "invalid" | "passed_over";
  holds: Payload["is"] | undefined;
  event: RefusalEvent | undefined;
}

const PAYLOAD_NAMES = { event: "event", seal: "gold_seal", certnode: "certnode_receipt", other: "other" };

export async function examine(index: number, bytes: Bytes, policy: Policy, scopeIssuer: string | null): Promise<Entry> {
  const digest = await sha256(bytes);
  const statement = unlessFault(await attempt(() => readStatement(bytes)));
  const payload = statement && unlessFault(await attempt(() => readPayload(statement.payload)));
  const hasPolicyType = statement !== undefined && isPolicy(statement);
  const event = !hasPolicyType && payload?.is === "event" ? payload.event : undefined;
  const line = JSON.stringify({
    entry: index,
    digest: toHex(digest),
    issuer: statement?.issuer ?? null,
    subject: statement?.subject ?? null,
    kind: hasPolicyType ? "policy" : payload ? PAYLOAD_NAMES[payload.is] : "invalid",
    wrapped: policy.keys.log.find(statement?.envelope.kid)?.role === "gateway",
    event: event && readable(event),
  });

  let standing: Entry["standing"] = "invalid";
  if (statement) {
    const isLogged = equal(statement.logged, bytes);
    const isOutOfScope = scopeIssuer !== null && statement.issuer !== scopeIssuer;
    if (hasPolicyType ? isLogged && policy.holds(index, statement) : isOutOfScope) standing = "passed_over";
    else if (isLogged && payload)
      standing = unlessFault(await attempt(() => admit(index, statement, payload, policy))) ?? "invalid";
  }
  return {
    index,
    leaf: await leafHash(digest),
    line: `${line}\n`,
    issuer: utf8(statement?.issuer ?? "").length > MAX_NAME ? undefined : statement?.issuer,
    standing,
    holds: payload?.is,
    event,
  };
}

/** The checks that the log must have made at registration. */
async function admit(
  index: number,
  statement: Statement,
  payload: Payload,
  policy: Policy,
): Promise<Authorization["by"]> {
  const { name, issuer, by } = await policy.authorize(statement, index);
  if (payload.is === "event") checkIssuer(payload.event, name);
  else if (payload.is !== "other") {
    ensure(
      (await verifyRegistered(payload.is, statement.payload, issuer.keys)).outcome === "valid",
      "the payload does not verify",
    );
  }
  return by;
}

function readable({ kind, type, id, timestamp, issuer, claims }: RefusalEvent): Json {
  const shown: Record<string, Json> = {
    "event-type": type,
    "event-id": id,
    timestamp: showTimestamp(timestamp),
    issuer,
  };
  for (const name of kind ? Object.keys({ ...CLAIMS[kind].required, ...CLAIMS[kind].optional }) : []) {
    const value = claims.get(name);
    if (value !== undefined) shown[name] = toJson(value);
  }
  return shown;
}

function unlessFault<T>(result: T | Fault): T | undefined {
  return result instanceof Fault ? undefined : result;
}
