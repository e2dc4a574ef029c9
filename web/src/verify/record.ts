// A Verifiable Refusal Record (refusal events, section 5.3).

import { Dates } from "../audit/dates.ts";
import { erasedAbout } from "../audit/erased.ts";
import type { Bytes } from "../encoding/bytes.ts";
import { quote } from "../encoding/text.ts";
import { asArray, asBase64, asMap, type Members, type Value } from "../encoding/value.ts";
import { attempt, ensure, fail, Fault } from "../fault.ts";
import { IssuerPolicy, readIssuerProof } from "../log/issuer-proof.ts";
import type { Jwk } from "../log/key.ts";
import type { Policy } from "../log/policy.ts";
import type { Head } from "../log/receipt.ts";
import type { Authorization, Rules } from "../log/rules.ts";
import type { Trust } from "../log/trust.ts";
import { checkIssuer, eventToJson, type RefusalEvent } from "../payload/event.ts";
import { readPayload } from "../payload/payload.ts";
import { isBefore, showTimestamp } from "../payload/timestamp.ts";
import { Anchor, describePolicy, type Proven } from "./anchor.ts";
import { asVersioned } from "./document.ts";
import { checkPinnedSigner, ONE_HISTORY } from "./statement.ts";
import type { Verdict } from "./verdict.ts";

const MEMBERS = ["head", "attempt", "outcome", "policy", "earlier"];

/** With no `issuerKeys`, the issuer's keys are the word of the log's policy. */
export async function checkRecord(verdict: Verdict, file: Members, trust: Trust, issuerKeys?: Jwk[]): Promise<void> {
  const record = asVersioned(file, "the record", MEMBERS, [...MEMBERS, "issuer"]);
  const one = (name: string): Bytes => asBase64(record.get(name), `the record's ${name}`);
  const [head, halves] = [one("head"), { attempt: one("attempt"), outcome: one("outcome") }];
  const policies = asArray(record.get("policy"), "the record's policy").map((item) =>
    asBase64(item, "a policy statement"),
  );
  const earlier = asArray(record.get("earlier"), "the record's earlier").map(readEarlier);
  const proof = record.get("version") === 2n ? readIssuerProof(record.get("issuer")) : undefined;
  ensure(!proof || policies.length === 0, "a scoped record has no policy statements");

  verdict.notProved.add("That the attempt has no second outcome. An audit or a pack checks that.");
  verdict.notProved.add("That nothing was generated without being logged.");
  verdict.notProved.add(ONE_HISTORY);
  const anchor = await Anchor.establish(verdict, trust, head);
  if (!anchor) return;
  const policy = await verdict.establish<Policy | IssuerPolicy>(
    "policy",
    () => (proof ? IssuerPolicy.proven(anchor.trust, anchor.head, proof) : anchor.policy(policies)),
    describePolicy,
  );
  if (!policy) return;
  const dating: Head[] = [];
  if (earlier.length > 0) {
    await verdict.check("earlier_heads", async () => {
      for (const { head, path } of earlier) dating.push(await anchor.linked(head, path));
      return `the head extends ${earlier.length} earlier one(s)`;
    });
  }

  const dates = new Dates(anchor.head, dating);
  const read = async (half: keyof typeof halves): Promise<RefusalEvent | undefined> => {
    const proven = await verdict.establish(
      `${half}_receipt`,
      () => anchor.prove(halves[half]),
      ({ index }) => `entry ${index} of the log`,
    );
    return proven && checkSignature(verdict, half, proven, { policy, dates, issuerKeys });
  };
  const [request, denial] = [await read("attempt"), await read("outcome")];
  if (!request || !denial) return;
  const erased = erasedAbout(policy.notices, request);
  if (erased !== undefined)
    verdict.withhold("erasures", `entry ${erased} was about this attempt, and has been erased`, "undetermined");
  await verdict.check("refusal", () => {
    ensure(
      request.kind === "ATTEMPT" && denial.kind === "DENY",
      `they are ${quote(request.type)} and ${quote(denial.type)}, not ATTEMPT and DENY`,
    );
    ensure(request.issuer === denial.issuer, "the two events have different issuers");
    ensure(denial.attemptId === request.id, "the DENY names another attempt");
    return `${quote(request.issuer)} refused attempt ${quote(request.id)}`;
  });
  await verdict.check("order", () => {
    const times = `the attempt is dated ${showTimestamp(request.timestamp)} and its outcome ${showTimestamp(denial.timestamp)}`;
    return isBefore(denial.timestamp, request.timestamp) ? fail(times) : times;
  });
}

function readEarlier(value: Value): { head: Bytes; path: Bytes[] } {
  const earlier = asMap(value, "an earlier head", ["head", "path"]);
  return {
    head: asBase64(earlier.get("head"), "an earlier head"),
    path: asArray(earlier.get("path"), "its path").map((hash) => asBase64(hash, "a hash")),
  };
}

async function checkSignature(
  verdict: Verdict,
  half: string,
  { index, statement }: Proven,
  { policy, dates, issuerKeys }: { policy: Rules; dates: Dates; issuerKeys: Jwk[] | undefined },
): Promise<RefusalEvent | undefined> {
  const layer = `${half}_signature`;
  const found = await attempt(async (): Promise<[Authorization, RefusalEvent]> => {
    const authorization = await policy.authorize(statement, index, dates.registered(index).latest);
    if (issuerKeys) await checkPinnedSigner(statement, issuerKeys);
    const payload = readPayload(statement.payload);
    ensure(payload.is === "event", "its payload is not a refusal event");
    checkIssuer(payload.event, authorization.name);
    return [authorization, payload.event];
  });
  if (found instanceof Fault) {
    verdict.record(layer, "failed", found.message);
    return undefined;
  }
  const [{ by, name, doubt }, event] = found;
  if (doubt !== undefined) verdict.withhold(layer, doubt);
  else if (by === "certificate")
    verdict.record(layer, "passed", `signed under a certificate that leads to a root of ${quote(name)}`);
  else if (by === "issuer") verdict.record(layer, "passed", `signed by a key that the policy lists for ${quote(name)}`);
  else {
    verdict.record(layer, "passed", `wrapped by the log's gateway key for ${quote(name)}`);
    verdict.notProved.add("That the issuer sent the wrapped events. That is the log operator's word.");
  }
  verdict.facts[`${half}_event`] = { entry: index, wrapped: by === "gateway", event: eventToJson(event) };
  return event;
}
