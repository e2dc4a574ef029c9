// The offline verifier page. It verifies again whenever an input changes.

import { PAGE_LIMIT } from "../audit/manifest.ts";
import { utf8 } from "../encoding/bytes.ts";
import { within } from "../fault.ts";
import type { Trust } from "../log/trust.ts";
import { byId, type Child, count, h, messageOf, show, theirs } from "../ui/dom.ts";
import { banner } from "../ui/verdict-view.ts";
import { type Inputs, readHeldStatement, readKnownHead, verifyEvidence } from "../verify/evidence.ts";
import { MAX_KEY_FILE, readIssuerKeys, readTrustFile } from "../verify/pins.ts";
import { readCertificates } from "../x509/certificate.ts";
import { readQuestion, readWitnesses } from "./question-form.ts";
import { headline, report } from "./report.ts";
import { Slot, type SlotKind } from "./slot.ts";

const MAX_PROMPT = 16 * 2 ** 20;
/** A large pack should not be checked anew at each key that is pressed. */
const TYPING_PAUSE_MS = 250;

const slot = <T>(kind: SlotKind<T>): Slot<T> => new Slot(kind, () => void refresh());

const evidence = slot({
  id: "evidence",
  title: "Evidence file",
  hint: "Drop a transparent statement, refusal record, evidence pack, fork proof, time stamp, Gold Seal or CertNode receipt here.",
  limit: PAGE_LIMIT,
  read: (bytes) => bytes,
});
const trust = slot({
  id: "trust",
  title: "The log's trust file",
  hint: "Its trust.json. Statements, records, packs and fork proofs need it.",
  limit: MAX_KEY_FILE,
  read: readTrustFile,
  describe: describeTrust,
});
const issuer = slot({
  id: "issuer",
  title: "The issuer's keys",
  hint: "A JWKS or a PEM public key, for a statement's signature, a Gold Seal or a CertNode receipt.",
  limit: MAX_KEY_FILE,
  read: readIssuerKeys,
  describe: (keys) => `${keys.length} key(s)`,
});
const receipt = slot({
  id: "receipt",
  title: "A separate receipt",
  hint: "If the statement does not carry its own.",
  limit: MAX_KEY_FILE,
  read: (bytes) => bytes,
});
const content = slot({
  id: "content",
  title: "The original content",
  hint: "The file that a hash envelope, a time stamp or a CertNode receipt is for.",
  limit: PAGE_LIMIT,
  read: (bytes) => bytes,
});
const tsaRoots = slot({
  id: "tsa-root",
  title: "A time-stamp authority's root",
  hint: "Certificates in PEM or DER. With one, the evidence must have a stamp that you trust.",
  limit: MAX_KEY_FILE,
  read: readCertificates,
  describe: (roots) => `${roots.length} certificate(s)`,
});
const vouchers = slot({
  id: "vouched-by",
  title: "A monitor's key",
  hint: "A PEM public key, or a JWKS of several. Each must have vouched that a scoped pack leaves nothing out.",
  limit: MAX_KEY_FILE,
  read: readIssuerKeys,
  describe: (keys) => `${keys.length} key(s)`,
});
const known = slot({
  id: "known",
  title: "A head that you hold",
  hint: "A head, receipt or transparent statement that the log gave out before. The pack must extend it.",
  limit: MAX_KEY_FILE,
  read: (bytes) => bytes,
});
const copy = slot({
  id: "held",
  title: "Your copy of an erased or expired statement",
  hint: "It is audited in the entry's place, and shows whether the operator's notice is true.",
  limit: PAGE_LIMIT,
  read: async (bytes) => [await readHeldStatement(bytes)],
});
const promptFile = slot({
  id: "prompt-source",
  title: "Or the prompt as a file",
  hint: "For an image, or a text that must match byte for byte.",
  limit: MAX_PROMPT,
  read: (bytes) => bytes,
});

/** Counts the verifications, so that a slow one cannot show its verdict beside newer inputs. */
let latest = 0;

addEventListener("dragover", (event) => event.preventDefault());
// A file that misses every slot is taken for evidence, never for a key.
addEventListener("drop", (event) => evidence.catch(event));
for (const field of document.querySelectorAll("input:not([type=file]), textarea"))
  field.addEventListener("input", () => void refresh(TYPING_PAUSE_MS));
addEventListener("submit", (event) => event.preventDefault());
void refresh();

async function refresh(pause = 0): Promise<void> {
  const own = ++latest;
  const present = (state: string, spoken: string, view: Child): void => {
    if (own !== latest) return;
    byId("result").dataset.state = state;
    show(byId("result"), view);
    show(byId("announce"), spoken);
  };
  const progress = async (done: number, total: number): Promise<void> => {
    if (own !== latest) throw new Error("the inputs have changed");
    present("busy", "", [
      h("p", {}, `Checking entry ${count(done)} of ${count(total)}…`),
      h("progress", { value: done, max: total }),
    ]);
    // WebCrypto may answer without a pause in which to draw. A hidden tab needs none, and its timers are slow.
    if (!document.hidden) await new Promise((resolve) => setTimeout(resolve));
  };
  present("busy", "", h("p", { class: "waiting muted" }, "Checking…"));
  if (pause > 0) await new Promise((resolve) => setTimeout(resolve, pause));
  if (own !== latest) return;
  try {
    if (!isSecureContext)
      throw new Error(
        "browsers give no cryptography to a page that came over plain HTTP. Save this page and open the file",
      );
    const [file, inputs] = [await evidence.value(), await gather()];
    if (!file)
      return present(
        "waiting",
        "",
        h("p", { class: "waiting muted" }, "The verdict appears here, one layer at a time, with what was not proved."),
      );
    const verdict = await verifyEvidence(file, { ...inputs, progress });
    present(verdict.outcome, headline(verdict)[1], report(verdict, evidence.name ?? ""));
  } catch (error) {
    present("unable", messageOf(error), banner("warn", "Nothing was checked", messageOf(error)));
  }
}

async function gather(): Promise<Inputs> {
  const typed = byId<HTMLInputElement>("pubkey").value.trim();
  const keys = [
    ...((await issuer.value()) ?? []),
    ...(typed ? await within("the key that you typed", () => readIssuerKeys(utf8(typed))) : []),
  ];
  const [pinned, held] = [await trust.value(), await known.value()];
  return {
    trust: pinned,
    issuerKeys: keys.length > 0 ? keys : undefined,
    receipt: await receipt.value(),
    content: await content.value(),
    tsaRoots: await tsaRoots.value(),
    vouchers: await vouchers.value(),
    quorum: await readWitnesses(),
    question: await readQuestion(await promptFile.value()),
    known: held && [await within("the head that you hold", () => readKnownHead(held, pinned?.origin))],
    held: await copy.value(),
    id: byId<HTMLInputElement>("expected").value.trim() || undefined,
  };
}

function describeTrust({ origin, log }: Trust): Child {
  return [
    origin === undefined ? "Receipt keys alone, which can check a statement or a head" : ["Log ", theirs(origin)],
    log && [", receipt key ", h("code", {}, log.active("receipt").thumbprint)],
  ];
}
