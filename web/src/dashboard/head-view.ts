// The head, and who else vouches for the log.

import { fromBase64, toHex } from "../encoding/bytes.ts";
import { decodeText } from "../encoding/text.ts";
import { readReceipt } from "../log/receipt.ts";
import { readTrust } from "../log/trust.ts";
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
  readFile,
  show,
  theirs,
} from "../ui/dom.ts";
import { badge } from "../ui/verdict-view.ts";
import { MAX_KEY_FILE } from "../verify/pins.ts";
import type { Status } from "./api.ts";
import type { CheckedHead } from "./head.ts";
import { lastHead, pinned } from "./memory.ts";
import { card, NO_CRYPTOGRAPHY, serversWord, verifiedBadge } from "./parts.ts";

export interface StampedHead {
  head: string;
  tokens: { tsa: string }[];
}

export function headCard(
  { bytes, head, kid, keys, problem, earlier, isBehind, isReplacement }: CheckedHead,
  controls: HTMLElement,
  reload: () => void,
): HTMLElement {
  const forget = (): void => {
    lastHead.set(undefined);
    reload();
  };
  const history = earlier
    ? `Extends the head of ${count(earlier.head.size)} entries that this browser saw last`
    : "This is the first head of this log that this browser has seen";
  const facts: [string, Child][] = [
    ["Root", h("code", {}, toHex(head.root))],
    ["Signing key", h("code", {}, theirs(kid))],
  ];
  if (keys && !problem && !earlier?.problem && !isBehind) facts.push(["History", history]);
  return card(
    "Signed head",
    verifiedBadge(keys, problem !== undefined || earlier?.problem !== undefined),
    !keys && notice("warn", NO_CRYPTOGRAPHY),
    isReplacement && notice("warn", "When this browser was last here, it saw a log with other keys."),
    isBehind &&
      earlier &&
      earlier.problem === undefined &&
      notice(
        "warn",
        `This head is older than the one of ${count(earlier.head.size)} entries that this browser saw. A replica that lags gives such heads. If it stays so, the log may have lost entries.`,
      ),
    problem !== undefined && notice("bad", "The head does not verify: ", theirs(problem), "."),
    earlier?.problem !== undefined && [
      notice(
        "bad",
        `The log does not extend the head that it signed at ${moment(earlier.head.time)}: `,
        theirs(earlier.problem),
        ". Save both heads and give them to ",
        h("code", {}, "tallylog compare"),
        ".",
      ),
      h(
        "div",
        { class: "row" },
        button("Download the earlier head", { id: "earlier" }, () => download("earlier-head.cose", earlier.bytes)),
        button("Forget it", { id: "forget" }, forget),
      ),
    ],
    h(
      "p",
      {},
      h("span", { class: "big", id: "size" }, count(head.size)),
      h("span", { class: "muted" }, ` ${head.size === 1 ? "entry" : "entries"} at ${moment(head.time)}`),
    ),
    definitions(facts),
    keys?.isPinned === false &&
      h(
        "p",
        { class: "muted small" },
        "This shows only that the server agrees with itself. Pin a trust file that you got from the operator by another way.",
      ),
    h(
      "div",
      { class: "row" },
      keys && controls,
      button("Download the head", { id: "download-head" }, () => download(`head-${head.size}.cose`, bytes)),
    ),
  );
}

/** Made once for a view: a file chooser that is open must outlive the page's updates. */
export function pinControls(reload: () => void): HTMLElement {
  const input = h("input", { type: "file", id: "pin", class: "unseen" });
  const unpin = (): void => {
    pinned.set(undefined);
    reload();
  };
  const problem = h("div", { class: "contents" });
  const pin = async (file: File): Promise<void> => {
    const text = decodeText(await readFile(file, MAX_KEY_FILE));
    if (!(await readTrust(text)).log) throw new Error("this is not a Tallylog trust file");
    pinned.set(text);
    reload();
  };
  input.addEventListener("change", () => {
    const file = input.files?.[0];
    if (file) pin(file).catch((error: unknown) => show(problem, notice("bad", messageOf(error))));
    input.value = "";
  });
  const control =
    pinned.get() === undefined
      ? h("label", { class: "pick" }, "Pin a trust file", input)
      : button("Unpin the keys", { id: "pin" }, unpin);
  return h("div", { class: "contents" }, control, problem);
}

export function witnessCard({ witnesses }: Status, size: number): HTMLElement {
  const row = (witness: Status["witnesses"][number]): HTMLElement => {
    const extent = witness.size === size ? "all entries" : `${count(witness.size ?? 0)} of ${count(size)} entries`;
    const state = witness.time === null ? "No cosignature yet" : `Cosigned ${extent}, ${moment(witness.time)}`;
    return h(
      "li",
      {},
      h(
        "div",
        { class: "row" },
        theirs(witness.name ?? "A witness whose key is awaited"),
        !witness.answering && badge("warn", "Not answering"),
      ),
      h("p", { class: "muted small" }, state),
    );
  };
  const none = h("p", { class: "muted small" }, "None. Nothing here shows that others see this same history.");
  return card(
    "Witnesses",
    serversWord(),
    witnesses.length > 0 ? h("ul", { class: "bare stack tight" }, witnesses.map(row)) : none,
  );
}

export function stampCard(stamp: StampedHead | undefined): HTMLElement {
  if (!stamp)
    return card(
      "Time stamps",
      serversWord(),
      h("p", { class: "muted small" }, "None. Times rest on the log's own clock."),
    );
  const { size = 0, time = 0 } = readReceipt(fromBase64(stamp.head) ?? new Uint8Array());
  const authorities = h(
    "ul",
    { class: "bare" },
    stamp.tokens.map(({ tsa }) => h("li", {}, theirs(tsa))),
  );
  const save = button("Download the stamp", { id: "download-stamp" }, () =>
    download(`stamped-head-${size}.json`, `${JSON.stringify(stamp)}\n`),
  );
  return card(
    "Time stamps",
    serversWord(),
    h(
      "div",
      {},
      authorities,
      h("p", { class: "muted small" }, `Stamped the head of ${count(size)} entries, ${moment(time)}`),
    ),
    h("div", {}, save),
  );
}
