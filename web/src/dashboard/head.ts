// The log's newest head, as this browser checks it.

import { type Bytes, equal, fromBase64, toBase64 } from "../encoding/bytes.ts";
import { attempt, ensure, fail, Fault } from "../fault.ts";
import { checkNotFuture, differInIssuers, type Head, headOf, readReceipt } from "../log/receipt.ts";
import { follow, readTrust, type Trust, verifyConsistency, verifyHead } from "../log/trust.ts";
import { readTrustFile } from "../verify/pins.ts";
import { getBytes, Refused } from "./api.ts";
import { lastHead, pinned } from "./memory.ts";

export interface Keys {
  trust: Trust;
  /** Otherwise they are the server's own, and a check shows only that it agrees with itself. */
  isPinned: boolean;
}

export interface CheckedHead {
  bytes: Bytes;
  /** What it says, whether or not it verified. */
  head: Head;
  /** Absent where the browser has no cryptography to give. */
  keys: Keys | undefined;
  problem?: string;
  kid: string;
  /** Whether this browser last saw another log at this address. */
  isReplacement?: boolean;
  /** Whether it is smaller and no later than the head that this browser saw before, as from a replica that lags. */
  isBehind?: boolean;
  /** The head that this browser saw before, and why the two are not of one history. */
  earlier?: { bytes: Bytes; head: Head; problem?: string };
}

export async function loadKeys(): Promise<Keys> {
  const file = pinned.get();
  if (file === undefined) return { trust: await readTrustFile(await getBytes("trust.json")), isPinned: false };
  // A revocation that was once seen stays known.
  const trust = await readTrust(file);
  const seen = await attempt(() => follow(trust, readReceipt(remembered())));
  return { trust: seen instanceof Fault ? trust : seen, isPinned: true };
}

export async function checkHead(): Promise<CheckedHead> {
  // Read first: a head that is remembered while the request is under way may be the newer one.
  const before = remembered();
  const bytes = await getBytes("sth");
  const signed = readReceipt(bytes);
  const head = headOf(signed, signed.root) ?? fail("the server's answer is not a head");
  const { kid = "" } = signed.envelope;
  if (!isSecureContext) return { bytes, head, kid, keys: undefined };
  const keys = await loadKeys();
  const verified = await attempt(async () => checkNotFuture(await verifyHead(keys.trust, signed)));
  if (verified instanceof Fault) return { bytes, head, kid, keys, problem: verified.message };

  // It verified when it was seen, so the log cannot get out of it by revoking its key.
  const { log } = await follow(keys.trust, signed);
  const seen = await attempt(() => readReceipt(before));
  const old = !(seen instanceof Fault) && log?.find(seen.envelope.kid) && headOf(seen, seen.root);
  const checked: CheckedHead = { bytes, head, kid, keys, isReplacement: !old && before.length > 0 };
  if (old) {
    checked.isBehind = head.size < old.size && head.time <= old.time;
    const result = await attempt(() =>
      checked.isBehind ? checkExtends(keys.trust, head, old).catch(unlessRefused) : checkExtends(keys.trust, old, head),
    );
    checked.earlier = { bytes: before, head: old, problem: result instanceof Fault ? result.message : undefined };
  }
  // A head that the log has gone back on is evidence, and is kept.
  if (checked.earlier?.problem === undefined && !checked.isBehind) lastHead.set(toBase64(bytes));
  return checked;
}

async function checkExtends(trust: Trust, old: Head, head: Head): Promise<void> {
  ensure(old.size <= head.size, `it had ${old.size} entries and now has ${head.size}`);
  const proof = async (): Promise<Head> =>
    verifyConsistency(trust, old, readReceipt(await getBytes("consistency", { first: old.size, second: head.size })));
  const reached = old.size === head.size ? old : await proof();
  ensure(reached.size === head.size && equal(reached.root, head.root), "the two heads are of different histories");
  ensure(old.size < head.size || !differInIssuers(old, head), "the two heads sign different trees for the issuers");
}

/** A replica has no proof for a size that it has not reached. */
function unlessRefused(error: unknown): void {
  if (!(error instanceof Refused)) throw error;
}

function remembered(): Bytes {
  return fromBase64(lastHead.get() ?? "") ?? new Uint8Array();
}
