// The page of one entry.

import { type Bytes, toHex } from "../encoding/bytes.ts";
import { parseJson } from "../encoding/json.ts";
import { decodeText, visible } from "../encoding/text.ts";
import { toJson } from "../encoding/value.ts";
import { attempt, fail, Fault } from "../fault.ts";
import { climb, leafHash } from "../log/merkle.ts";
import { readReceipt } from "../log/receipt.ts";
import { readStatement, type Statement } from "../log/statement.ts";
import type { Trust } from "../log/trust.ts";
import { eventToJson, type RefusalEvent } from "../payload/event.ts";
import {
  button,
  type Child,
  count,
  definitions,
  download,
  h,
  messageOf,
  moment,
  notice,
  show,
  theirs,
} from "../ui/dom.ts";
import { claimsView, layers, notProved } from "../ui/verdict-view.ts";
import { type Found, getBytes, getJson, Refused } from "./api.ts";
import { describe, entriesTable, fetchEach, type Listed } from "./entries.ts";
import { checkEntry } from "./entry-check.ts";
import { forgottenCard } from "./forgotten-view.ts";
import { loadKeys } from "./head.ts";
import { card, heading, issuerHref, NO_CRYPTOGRAPHY, progress, serversWord, verifiedBadge } from "./parts.ts";
import { pathPicture } from "./path.ts";
import { assembleRecord } from "./record.ts";

const MAX_SHOWN_PAYLOAD = 256 * 1024;

/** `id` is an index, or a digest in lower-case hex. */
export async function entryView(id: string): Promise<Child> {
  const path = `entries/${id.length === 64 ? id : `1.${id}`}`;
  const bytes = await getBytes(`${path}/statement`).catch((error: unknown) =>
    error instanceof Refused && error.status === 410 ? error : Promise.reject(error as Error),
  );
  if (bytes instanceof Refused) {
    const { index, size } = await placeOf(path);
    return [title({ index, type: "forgotten" }, size), await forgottenCard(index, bytes.message)];
  }
  if (!isSecureContext) return uncheckedView(path, bytes);
  const [statement, keys] = [await readStatement(bytes), await loadKeys()];
  const receiptBytes = statement.receipts[0] ?? fail("the server gave the statement without its receipt");
  const receipt = readReceipt(receiptBytes);
  const { index, size, path: hashes } = receipt.inclusion ?? fail("the server's receipt holds no inclusion proof");
  const [listed, verdict] = [await describe(index, bytes), await checkEntry(id, statement, receipt, keys.trust)];
  const related = listed.event && (await relatedTo(index, listed.event));
  const leaf = await leafHash(statement.digest);
  const steps = await attempt(() => climb(index, size, leaf, hashes));
  const caption = `Each hash on the middle line is computed here from the two below it. The receipt gives those at the sides, and signs the root of ${count(size)} entries.`;

  const save = (label: string, extension: string, contents: Bytes): HTMLElement =>
    button(label, {}, () => download(`entry-${index}.${extension}`, contents));
  const files = [
    save("Transparent statement", "cose", bytes),
    save("Receipt", "receipt.cose", receiptBytes),
    save("Payload", "payload", statement.payload),
  ];
  const main = [
    card("Claims", undefined, await claims(listed, statement.payload)),
    related && relatedView(listed, related),
    card("Checks", verifiedBadge(keys, verdict.outcome === "invalid"), layers(verdict.checks), notProved(verdict)),
  ];
  const side = [
    card(
      "Downloads",
      undefined,
      h(
        "div",
        { class: "row" },
        files,
        !statement.namesCertificate && related && recordButton([listed, ...related.entries], keys.trust),
      ),
    ),
    card(
      "Inclusion path",
      undefined,
      steps instanceof Fault
        ? notice("bad", messageOf(steps))
        : [pathPicture(index, leaf, steps), h("p", { class: "muted small" }, caption)],
    ),
  ];
  const warning =
    verdict.outcome === "invalid" && notice("bad", "A check of this entry failed. Do not rely on what is shown below.");
  return [
    title(listed, size),
    warning,
    await envelope(index, statement),
    h("div", { class: "halves" }, h("div", { class: "stack" }, main), h("div", { class: "stack" }, side)),
  ];
}

async function placeOf(path: string): Promise<{ index: number; size: number }> {
  return readReceipt(await getBytes(path)).inclusion ?? fail("the server's receipt holds no inclusion proof");
}

async function uncheckedView(path: string, bytes: Bytes): Promise<Child> {
  const { index, size } = await placeOf(path);
  const listed = await describe(index, bytes);
  return [
    title(listed, size),
    notice("warn", NO_CRYPTOGRAPHY),
    listed.event && [
      card("Claims", serversWord(), claimsView(eventToJson(listed.event))),
      relatedView(listed, await relatedTo(index, listed.event)),
    ],
    h(
      "div",
      {},
      button("Download the transparent statement", {}, () => download(`entry-${index}.cose`, bytes)),
    ),
  ];
}

function title({ index, type }: Listed, size: number): HTMLElement {
  const step = (to: number, label: string): Child => to >= 0 && to < size && h("a", { href: `#/entry/${to}` }, label);
  const steps = h(
    "nav",
    { class: "row", "aria-label": "Entries" },
    step(index - 1, "Previous"),
    step(index + 1, "Next"),
  );
  return h("div", { class: "row spread" }, heading(`Entry ${index}: `, theirs(type)), steps);
}

async function envelope(
  index: number,
  { issuer = "", subject = "", contentType = "none", digest }: Statement,
): Promise<HTMLElement> {
  const { time = 0 } = readReceipt(await getBytes("sth", { covering: index }));
  const facts = definitions([
    ["Issuer", h("a", { href: issuerHref(issuer) }, theirs(issuer))],
    ["Subject", theirs(subject)],
    ["Content type", theirs(contentType)],
    ["Digest", h("code", {}, toHex(digest))],
    ["Registered", [`${moment(time)} `, serversWord()]],
  ]);
  return h("section", { class: "card", "aria-label": "The statement" }, facts);
}

async function claims({ event }: Listed, payload: Bytes): Promise<Child> {
  if (event) return claimsView(eventToJson(event));
  const decoded = await attempt(() =>
    payload.length > MAX_SHOWN_PAYLOAD ? fail("too large") : toJson(parseJson(decodeText(payload), "the payload")),
  );
  if (decoded instanceof Fault)
    return h("p", { class: "muted" }, `The payload has ${count(payload.length)} bytes. Download it to read it.`);
  return h("pre", {}, JSON.stringify(decoded, null, 2).split("\n").map(visible).join("\n"));
}

interface Related {
  found: Found;
  entries: Listed[];
}

/** The server names the entries, and this browser keeps those that are about the same attempt. */
async function relatedTo(index: number, { issuer, id, attemptId = id }: RefusalEvent): Promise<Related> {
  const found = await getJson<Found>("dashboard/search", { id: attemptId, issuer });
  const entries = await fetchEach(found.entries.filter((other) => other !== index));
  return {
    found,
    entries: entries.filter(({ event }) => event?.issuer === issuer && (event.attemptId ?? event.id) === attemptId),
  };
}

function relatedView({ event }: Listed, { found, entries }: Related): Child {
  const isAttempt = event?.kind === "ATTEMPT";
  const hasHalf = entries.some((other) =>
    isAttempt ? other.event?.attemptId !== undefined : other.event?.kind === "ATTEMPT",
  );
  const missing =
    !hasHalf &&
    found.counted >= found.size &&
    notice("warn", `The server knows of no ${isAttempt ? "outcome for this attempt" : "attempt for this outcome"}.`);
  const list = entries.length > 0 && entriesTable("Entries about the same attempt", entries, 4);
  return (
    event?.kind &&
    card("Its other half", serversWord(), progress(found, "Reload the page to look again."), missing, list)
  );
}

function recordButton(entries: Listed[], trust: Trust): Child {
  const [request, denial] = ["ATTEMPT", "DENY"].map((kind) => entries.find(({ event }) => event?.kind === kind));
  if (!request || !denial) return undefined;
  if (entries.some(({ event }) => event?.attemptId !== undefined && event.id !== denial.event?.id))
    return notice("bad", "This attempt has more than one outcome, so there is no record of its refusal.");
  const problem = h("div", { class: "contents" });
  const save = (): void => {
    assembleRecord(request.issuer ?? "", [request.index, denial.index], trust).then(
      (record) => download(`record-${request.index}.json`, record),
      (error: unknown) => show(problem, notice("bad", messageOf(error))),
    );
  };
  return [button("Refusal record", {}, save), problem];
}
