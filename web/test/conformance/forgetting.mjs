// Logs that erase and expire entries: in the open, against their promises, with false notices and with none.

import { date, DAY, HOUR, ISSUER, MadeLog, MARCH, OTHER_ISSUER, signed } from "../support/made-log.mjs";
import { Scoped } from "../support/made-scoped.mjs";
import { answer, refusal, request } from "./events.mjs";
import { packAdder } from "./packs.mjs";

const [asked, denied] = refusal(1, MARCH);
const APRIL = MARCH + 31 * DAY;
const accepting = { as: "accepted", question: { accept_erased: true } };
const holding = (name, event) => ({ as: "held", files: { held: [`held/${name}.cose`, signed(event)] } });

/** `items` are the entries from 1 on. A second refusal follows them. */
const march = (...items) => new MadeLog().at(MARCH, ...items, ...refusal(2, MARCH));
/** Entries 1 and 2 are a refusal of March, 3 is `notice`, and 4 and 5 are a refusal of April. */
const twoMonths = (notice) =>
  new MadeLog()
    .at(MARCH, asked, denied)
    .notify(MARCH + HOUR, notice)
    .at(APRIL, ...refusal(2, APRIL));

export async function forgetting(add) {
  const adder = packAdder(add);
  for (const [prefix, of] of [
    ["", (log, options) => log.pack({ tables: true, ...options })],
    ["scoped-", (log, options) => new Scoped(log).pack(options)],
  ]) {
    const pack = async (found, name, about, log, { scope, ...more } = {}) =>
      adder(found, prefix + name, about, await of(log, scope), more);
    await erasures(pack);
    await expiries(pack);
  }
  await proofs(adder);
  await records(add);
}

async function erasures(pack) {
  const erased = (log, ...rest) => log.erase(MARCH + HOUR, ...rest);
  const pair = erased(march(asked, denied), [1, 2]);
  await pack("partial", "erased-pair", "A whole refusal is erased.", pair, { figures: { erased: 2, expired: 0 } });
  await pack("complete", "erased-pair", "The verifier takes the operator's word.", pair, accepting);
  const outcome = erased(march(asked, denied), [2]);
  await pack("partial", "erased-outcome", "A DENY is erased.", outcome, { figures: { erased: 1 } });
  const copy = { ...holding("denied", denied), figures: { erased: 0 } };
  await pack("complete", "erased-outcome", "The verifier holds the DENY.", outcome, copy);

  const generated = answer("GENERATE", asked);
  const second = erased(march(asked, denied, generated), [3]);
  await pack(["multiple_outcomes"], "erased-second-outcome", "One of two outcomes is erased.", second);
  const open = erased(march(asked), [1]);
  await pack(["missing_outcome"], "erased-open-attempt", "An attempt without an outcome is erased.", open);
  const lie = erased(march(asked, denied, generated), [3], ({ entry, digest }) => ({ entry, digest }));
  await pack("partial", "erased-as-no-event", "The notice says that a second outcome was no event.", lie);
  const refuted = ["multiple_outcomes", "false_notice"];
  await pack(refuted, "erased-as-no-event", "The verifier holds that outcome.", lie, holding("generated", generated));
  const impossible = erased(march(asked, denied), [2], (one) => ({ ...one, event: { ...one.event, timestamp: "" } }));
  const both = ["missing_outcome", "false_notice"];
  await pack(both, "erased-impossible-event", "The notice tells of an event with no time.", impossible);

  const silent = march(asked, denied, generated).drop(3);
  await pack("unverifiable", "dropped", "A second outcome is its digest alone, with no notice.", silent);
  const wrong = erased(march(asked, denied), [2], (one) => ({ ...one, digest: "0".repeat(64) }));
  await pack("unverifiable", "erased-other-digest", "The notice names another digest.", wrong);
  const ahead = new MadeLog().at(MARCH - 200, request(3, MARCH)).at(MARCH, asked, denied);
  const hidden = erased(ahead, [1], ({ entry, digest }) => ({ entry, digest }));
  const about = "An entry from just before the window could have been dated in it, whatever its notice says.";
  await pack("partial", "erased-just-before-window", about, hidden, { scope: { from: MARCH } });
  const later = erased(march(asked, denied), [1, 2])
    .at(APRIL, ...refusal(3, APRIL))
    .at(APRIL + HOUR);
  const april = { scope: { from: APRIL }, figures: { erased: 0 } };
  await pack("complete", "erased-before-window", "The erased refusal is a month before the window.", later, april);
}

async function expiries(pack) {
  const expired = (notice, ...rest) => twoMonths(notice).expire(APRIL + HOUR, 3, ...rest);
  const honest = expired({ retention: { seconds: 30 * DAY } });
  await pack("partial", "expired", "March has expired after the announced period.", honest, {
    figures: { expired: 2 },
  });
  const april = { as: "later-window", question: { issuer: ISSUER, from: date(APRIL) }, figures: { expired: 0 } };
  await pack("complete", "expired", "The verifier asks about April.", honest, april);
  await pack("partial", "expired", "Accepting erasures does not accept an expiry.", honest, accepting);

  const early = expired({ retention: { seconds: 400 * DAY } });
  await pack(["early_expiry"], "expired-early", "March has expired inside the announced period.", early);
  const hold = { hold: { name: "dispute", from: MARCH, reason: "a claim" } };
  await pack(["early_expiry"], "expired-under-hold", "March has expired under a hold.", expired(hold));
  const released = twoMonths(hold).notify(APRIL, { release: { name: "dispute" } });
  await pack("partial", "expired-after-hold", "The hold was released first.", released.expire(APRIL + HOUR, 3));
  const shortened = twoMonths({ retention: { seconds: 400 * DAY } }).notify(APRIL, { retention: { seconds: DAY } });
  shortened.expire(APRIL + HOUR, 3);
  await pack(["early_expiry"], "expired-period-shortened", "A shorter period was announced later.", shortened);
  const aged = twoMonths({ retention: { seconds: 30 * DAY } }).expire(APRIL + HOUR, 6, { registered: MARCH });
  aged.heads.splice(-2, 0, { size: 4, time: APRIL - HOUR });
  await pack(["false_notice"], "expired-as-older", "The notice says that April was registered in March.", aged);

  const late = request(3, MARCH);
  const across = new MadeLog().at(MARCH, asked, denied, late).at(APRIL, answer("DENY", late), ...refusal(2, APRIL));
  const scope = { from: APRIL };
  const kept = across.expire(APRIL + HOUR, 4, {}, [3]);
  await pack("complete", "expired-pair-across", "An attempt stays for its outcome in April.", kept, { scope });
}

async function proofs(pack) {
  const view = new Scoped(twoMonths({ retention: { seconds: 400 * DAY } }).expire(APRIL + HOUR, 3));
  const edited = (edit) => view.pack({ proof: { ...view.proof, notices: edit(view.proof.notices) } });
  const bad = async (name, about, edit) => pack("unverifiable", `scoped-notice-${name}`, about, await edited(edit));
  await bad("left-out", "The proof lacks the retention period that an expiry broke.", (all) => all.slice(1));
  await bad("unsigned", "A notice comes without its statement.", (all) =>
    all.map((one) => ({ ...one, statement: null })),
  );
  const others = march(asked, denied, request(3, MARCH, { issuer: OTHER_ISSUER })).erase(MARCH + HOUR, [3]);
  pack("complete", "scoped-erased-elsewhere", "Another issuer's entry is erased.", await new Scoped(others).pack());
}

async function records(add) {
  const hidden = march(asked, denied, answer("GENERATE", asked)).erase(MARCH + HOUR, [3]);
  const unrelated = march(asked, denied).erase(MARCH + HOUR, [3, 4]);
  for (const [prefix, of] of [
    ["", (log) => log],
    ["scoped-", (log) => new Scoped(log)],
  ]) {
    const record = async (outcome, name, about, log) =>
      add(outcome, `record/${prefix}${name}.json`, about, await of(log).record(1, 2));
    await record("inconclusive", "erased-second-outcome", "A notice tells of a second outcome.", hidden);
    await record("valid", "erased-other-request", "Another request is erased.", unrelated);
  }
}
