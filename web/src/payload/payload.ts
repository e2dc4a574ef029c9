// Telling what a payload is. The payload alone decides, never its content type.

import { type Bytes, startsWith } from "../encoding/bytes.ts";
import { decodeCbor } from "../encoding/cbor.ts";
import { parseJson } from "../encoding/json.ts";
import { decodeText } from "../encoding/text.ts";
import { Members, type Value } from "../encoding/value.ts";
import { ensure, Fault } from "../fault.ts";
import { resembling } from "./claims.ts";
import { readEvent, type RefusalEvent } from "./event.ts";

export type Payload = { is: "event"; event: RefusalEvent } | { is: "seal" | "certnode" | "other" };

/** A payload that holds one of these and cannot be decoded is damaged, not opaque. */
const JSON_MARKS = /"event-type"|"goldseal@|"korgcert@|"cn\.receipt\./;
const CBOR_MARK = "\x6aevent-type";
const SELF_DESCRIBED = [0xd9, 0xd9, 0xf7];

/** An event is validated; a seal or a CertNode receipt is only recognized. */
export function readPayload(bytes: Bytes): Payload {
  const body = startsWith(bytes, SELF_DESCRIBED) ? bytes.subarray(SELF_DESCRIBED.length) : bytes;
  const encoding = (body[0] ?? 0) >> 5 === 5 ? "cbor" : "json";
  const members = encoding === "cbor" ? cborMap(body) : jsonObject(bytes);
  if (!(members instanceof Members)) return { is: "other" };
  const kinds = kindsOf(members);
  ensure(kinds.length <= 1, "the payload says that it is more than one of: refusal event, Gold Seal, CertNode receipt");
  const [is = "other"] = kinds;
  return is === "event" ? { is, event: readEvent(members, encoding) } : { is };
}

export function kindsOf(members: Members): Payload["is"][] {
  const has = (name: string): boolean => members.has(name);
  const starts =
    (prefix: RegExp) =>
    (value: Value): boolean =>
      typeof value === "string" && prefix.test(value);
  const hasJws = members.all("signature").some((value) => typeof value === "string" && value.split(".").length === 3);
  const isRow = has("id") && has("hash") && (hasJws || has("certnode_timestamp"));
  const claimed = {
    event:
      members.all("event-type").some(resembling) ||
      (has("event-type") && ["event-id", "attempt-id", "prompt-hash"].some(has)),
    seal: members.all("schema").some(starts(/^(goldseal|korgcert)@/)),
    certnode: members
      .all("data")
      .some((data) => data instanceof Members && (isRow || data.all("schema_version").some(starts(/^cn\.receipt\./)))),
  };
  return (["event", "seal", "certnode"] as const).filter((kind) => claimed[kind]);
}

function cborMap(bytes: Bytes): Value {
  try {
    return decodeCbor(bytes, "the payload");
  } catch (error) {
    if (error instanceof Fault && !new TextDecoder("latin1").decode(bytes).includes(CBOR_MARK)) return null;
    throw error;
  }
}

function jsonObject(bytes: Bytes): Value {
  const isObject = (text: string): boolean => /^\p{White_Space}*\{/u.test(text);
  let text: string | undefined;
  try {
    text = decodeText(bytes);
    return isObject(text) ? parseJson(text, "the payload") : null;
  } catch (error) {
    text ??= new TextDecoder("utf-8", { ignoreBOM: true }).decode(bytes);
    if (error instanceof Fault && !(isObject(text) && JSON_MARKS.test(text))) return null;
    throw error;
  }
}
