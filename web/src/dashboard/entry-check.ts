// Checking one entry with the verifier's code, and with its issuer's keys from the proven policy.

import { toHex } from "../encoding/bytes.ts";
import { parseJson } from "../encoding/json.ts";
import { decodeText } from "../encoding/text.ts";
import { asMap } from "../encoding/value.ts";
import { attempt, ensure, fail, Fault } from "../fault.ts";
import { IssuerPolicy, readIssuerProof } from "../log/issuer-proof.ts";
import { inclusionRoot, leafHash } from "../log/merkle.ts";
import { isPolicy } from "../log/policy-change.ts";
import { Policy } from "../log/policy.ts";
import { type Head, readReceipt, type Receipt } from "../log/receipt.ts";
import { readStatement, type Statement } from "../log/statement.ts";
import { follow, type Trust, verifyInclusion } from "../log/trust.ts";
import { describePolicy, type Proven } from "../verify/anchor.ts";
import { verifyStatement } from "../verify/statement.ts";
import type { Verdict } from "../verify/verdict.ts";
import { getBytes, getItems, unless } from "./api.ts";

/** `id` is the index or the digest that was asked for. */
export async function checkEntry(id: string, statement: Statement, receipt: Receipt, trust: Trust): Promise<Verdict> {
  const found = await attempt(async () => {
    const { index, head = fail("the receipt has no head") } = await verifyInclusion(trust, statement, receipt);
    const policy = await rulesUnder(await follow(trust, receipt), head, statement);
    if (policy instanceof Policy && isPolicy(statement) && policy.holds(index, statement))
      return { detail: describePolicy(policy), keys: [] };
    // A certificate is checked as of the first head that covers its entry. That time is the server's word.
    const { time = 0 } = policy.needsTime(statement, index)
      ? readReceipt(await getBytes("sth", { covering: index }))
      : head;
    const { by, issuer, doubt } = await policy.authorize(statement, index, time);
    return {
      detail: "the policy in force at this entry allowed it",
      keys: by === "certificate" ? [] : issuer.keys,
      doubt,
    };
  });
  const verdict = await verifyStatement(statement, trust, found instanceof Fault ? [] : found.keys);
  if (found instanceof Fault) verdict.record("policy", "failed", found.message);
  else if (found.doubt === undefined) verdict.record("policy", "passed", found.detail);
  else verdict.record("policy", "not_checked", found.doubt);
  if (id !== String(receipt.inclusion?.index) && id !== toHex(statement.digest))
    verdict.record("entry", "failed", "the server gave another entry than was asked for");
  return verdict;
}

/** A scoped token may not read the whole policy, so its issuer's proof takes that place. */
async function rulesUnder(trust: Trust, head: Head, { issuer }: Statement): Promise<Policy | IssuerPolicy> {
  const policy = await unless(403, wholePolicy(trust, head));
  if (policy) return policy;
  const answer = parseJson(decodeText(await getBytes("issuers/proof", { issuer, size: head.size })), "the answer");
  return IssuerPolicy.proven(trust, head, readIssuerProof(asMap(answer, "the answer").get("proof")));
}

/** `trust` has verified the head, and followed its key changes. */
export async function wholePolicy(trust: Trust, head: Head): Promise<Policy> {
  const history: Proven[] = [];
  for (const bytes of await getItems("policy", 0, Infinity, { size: head.size }))
    history.push(await proveUnder(head.size, toHex(head.root), await readStatement(bytes)));
  return Policy.proven(trust, head, history);
}

/** The root is verified already, so a proof that leads to it needs no signature of its own. */
async function proveUnder(size: number, root: string, statement: Statement): Promise<Proven> {
  const { index, path } =
    readReceipt(statement.receipts[0] ?? new Uint8Array()).inclusion ?? fail("a policy statement has no proof");
  ensure(
    toHex(await inclusionRoot(index, size, await leafHash(statement.digest), path)) === root,
    "a policy statement has no proof under the signed head",
  );
  return { index, statement };
}
