// Putting a refusal record together from what the log serves.

import { type Bytes, toBase64 } from "../encoding/bytes.ts";
import { encodeCbor } from "../encoding/cbor.ts";
import { parseJson } from "../encoding/json.ts";
import { asMap, Members, Tagged, type Value } from "../encoding/value.ts";
import { ensure } from "../fault.ts";
import { HEADER, readSign1, type Sign1, SIGN1_TAG } from "../log/cose.ts";
import { readReceipt } from "../log/receipt.ts";
import { readStatement } from "../log/statement.ts";
import type { Trust } from "../log/trust.ts";
import { checkRecord } from "../verify/record.ts";
import { judge } from "../verify/verdict.ts";
import { getBytes, getItems, getJson, unless } from "./api.ts";

/**
 * Gives the file once it verifies. It is scoped if the token is. Its statements must not name certificates, which would need
 * earlier heads.
 */
export async function assembleRecord(
  issuer: string,
  [attempt, denial]: [number, number],
  trust: Trust,
): Promise<string> {
  const head = await getBytes("sth");
  const { envelope, size, issuersRoot } = readReceipt(head);
  // An idle log signs its head again each second, and a record has one signature throughout.
  const underHead = async (transparent: Bytes): Promise<string> => {
    const statement = await readStatement(transparent);
    const [served] = statement.receipts;
    ensure(served, "the server gave a statement without its receipt");
    const receipt = encode(envelope, readSign1(served, "the receipt").unprotected, null);
    return toBase64(encode(statement.envelope, new Members([[HEADER.receipts, [receipt]]]), statement.payload));
  };
  const half = async (index: number): Promise<string> =>
    underHead(await getBytes(`entries/1.${index}/statement`, { size }));
  const policy = await unless(403, getItems("policy", 0, Infinity, { size }));
  const scoped = policy ? undefined : await getJson<{ proof: unknown }>("issuers/proof", { issuer, size });
  ensure(!scoped || issuersRoot, "the log is still building its issuers' trees; try again later");
  const record = {
    format: "tallylog-record",
    version: scoped ? 2 : 1,
    head: toBase64(head),
    attempt: await half(attempt),
    outcome: await half(denial),
    policy: await Promise.all((policy ?? []).map(underHead)),
    earlier: [],
    issuer: scoped?.proof,
  };
  const file = `${JSON.stringify(record, null, 2)}\n`;
  const document = asMap(parseJson(file, "the record"), "the record");
  const { outcome, checks } = await judge("record", (verdict) => checkRecord(verdict, document, trust));
  const obstacle = checks.find(({ status }) => status !== "passed");
  ensure(outcome === "valid", `there is no record of this refusal: ${obstacle?.detail}`);
  return file;
}

function encode({ protectedBytes, signature }: Sign1, unprotected: Members, payload: Value): Bytes {
  return encodeCbor(new Tagged(SIGN1_TAG, [protectedBytes, unprotected, payload, signature]));
}
