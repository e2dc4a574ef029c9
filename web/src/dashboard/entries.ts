// Lists of entries, decoded here and not verified.

import type { Bytes } from "../encoding/bytes.ts";
import { attempt, Fault } from "../fault.ts";
import { CLAIM, HEADER, readSign1 } from "../log/cose.ts";
import { isDigest } from "../log/notices.ts";
import { isPolicy } from "../log/policy-change.ts";
import type { RefusalEvent } from "../payload/event.ts";
import { readPayload } from "../payload/payload.ts";
import { MICROS } from "../payload/timestamp.ts";
import { type Child, h, moment, table, theirs } from "../ui/dom.ts";
import { getBytes, getItems, unless } from "./api.ts";
import { entryLink } from "./parts.ts";

export interface Listed {
  index: number;
  /** What it holds, in a word or two. */
  type: string;
  issuer?: string;
  subject?: string;
  event?: RefusalEvent;
}

const FORGOTTEN = "Erased or expired";
const TYPES = { seal: "Gold Seal", certnode: "CertNode receipt", other: "Statement" };

export async function fetchEntries(start: number, count: number): Promise<Listed[]> {
  return Promise.all((await getItems("statements", start, count)).map((bytes, at) => describe(start + at, bytes)));
}

export async function fetchEach(indexes: number[]): Promise<Listed[]> {
  const one = async (index: number): Promise<Listed> => {
    const bytes = await unless(410, getBytes(`entries/1.${index}/statement`));
    return bytes ? describe(index, bytes) : { index, type: FORGOTTEN };
  };
  return Promise.all(indexes.map(one));
}

/** It needs no cryptography, so it works over plain HTTP too. */
export async function describe(index: number, bytes: Bytes): Promise<Listed> {
  if (isDigest(bytes)) return { index, type: FORGOTTEN };
  const listed = await attempt((): Listed => {
    const { claims, payload: body = new Uint8Array(), protected: header } = readSign1(bytes, "the statement");
    const [issuer, subject, contentType] = [
      claims.get(CLAIM.iss),
      claims.get(CLAIM.sub),
      header.get(HEADER.contentType),
    ].map((value) => (typeof value === "string" ? value : undefined));
    if (isPolicy({ contentType })) return { index, type: "Policy", issuer, subject };
    const payload = readPayload(body);
    return payload.is === "event"
      ? { index, type: payload.event.type, issuer, subject, event: payload.event }
      : { index, type: TYPES[payload.is], issuer, subject };
  });
  return listed instanceof Fault ? { index, type: "Unreadable" } : listed;
}

export function entriesTable(caption: string, entries: Listed[], columns = 5): HTMLElement {
  const row = ({ index, type, issuer, subject, event }: Listed): Child[] => [
    entryLink(index),
    h("span", { class: event?.kind && `swatch ${event.kind}` }, theirs(type)),
    theirs(issuer ?? ""),
    event && moment(Number(event.timestamp.earliest / MICROS)),
    h("code", {}, theirs(event?.attemptId ?? event?.id ?? subject ?? "")),
  ];
  return table(
    caption,
    ["Entry", "Type", "Issuer", "Issuer's time", "Attempt or subject"].slice(0, columns),
    entries.map((entry) => row(entry).slice(0, columns)),
  );
}
