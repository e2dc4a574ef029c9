// The page of an entry whose statement the log no longer has.

import { toldOf } from "../audit/erased.ts";
import { attempt, fail, Fault } from "../fault.ts";
import type { Notices } from "../log/notices.ts";
import { readReceipt } from "../log/receipt.ts";
import { follow, type Trust, verifyHead } from "../log/trust.ts";
import { showTimestamp } from "../payload/timestamp.ts";
import { type Child, definitions, h, messageOf, moment, notice, theirs } from "../ui/dom.ts";
import { getBytes, unless } from "./api.ts";
import { wholePolicy } from "./entry-check.ts";
import { loadKeys } from "./head.ts";
import { card, entryLink, serversWord, verifiedBadge } from "./parts.ts";

const TITLE = "Its statement is gone";

/** `said` is the server's own account. */
export async function forgottenCard(index: number, said: string): Promise<HTMLElement> {
  const keys = isSecureContext ? await loadKeys() : undefined;
  const notices = keys && (await attempt(() => provenNotices(keys.trust)));
  if (!notices) return card(TITLE, serversWord(), notice("warn", theirs(said)));
  const account = notices instanceof Fault ? notices : await attempt(() => accountOf(index, notices));
  const hasFailed = account instanceof Fault;
  return card(TITLE, verifiedBadge(keys, hasFailed), hasFailed ? notice("bad", messageOf(account)) : account);
}

/** Nothing for a scoped token, which may not read the whole policy. */
async function provenNotices(trust: Trust): Promise<Notices | undefined> {
  const signed = readReceipt(await getBytes("sth"));
  const head = await verifyHead(trust, signed);
  return (await unless(403, wholePolicy(await follow(trust, signed), head)))?.notices;
}

function accountOf(index: number, notices: Notices): Child {
  const [erased, expiry] = [notices.erased.get(index), notices.expiryOf(index)];
  const word = h(
    "p",
    { class: "muted" },
    "The notice is on the log. What it says of the entry is the operator's word.",
  );
  if (erased) {
    const told = toldOf(erased);
    const rows: [string, Child][] = [
      ["Issuer", theirs(erased.issuer)],
      ["Reason", theirs(erased.reason)],
      ["It held", told && `${told.kind ?? "an event"} of ${showTimestamp(told.timestamp)}`],
      ["Attempt", told && h("code", {}, theirs(told.attemptId ?? told.id))],
    ];
    return [
      notice("warn", "The operator erased it, and announced that in entry ", entryLink(erased.notice), "."),
      definitions(rows.filter(([, value]) => value)),
      word,
    ];
  }
  if (!expiry) fail("the server withholds this entry, and no notice says that it was erased or has expired");
  return [
    notice("warn", "It has expired, as announced in entry ", entryLink(expiry.notice), "."),
    expiry.breach !== undefined && notice("bad", "That expiry went against ", theirs(expiry.breach), "."),
    definitions([["Registered by", moment(expiry.registered)]]),
    word,
  ];
}
