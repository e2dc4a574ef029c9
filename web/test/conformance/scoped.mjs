// One issuer's records and packs, from an honest log, a lying log and a lying maker.

import { date, DAY, HOUR, ISSUER, KEYS, MadeLog, MARCH, namedKey, OTHER_ISSUER } from "../support/made-log.mjs";
import { rotatedKeys, signed, TRUST } from "../support/made-log.mjs";
import { Scoped } from "../support/made-scoped.mjs";
import { replaced } from "../support/make.mjs";
import { answer, refusal, request } from "./events.mjs";
import { packAdder } from "./packs.mjs";

const [asked, denied] = refusal(1, MARCH);
const YEAR_2200 = 7_258_118_400;

/** Entries 2, 3, 5 and 6 are the issuer's, and `items` follow. Entry 4 is another's, and has no outcome. */
const history = (...items) =>
  new MadeLog()
    .changePolicy(MARCH - DAY, { issuers: { [ISSUER]: { keys: [KEYS.issuer.jwk], tokens: [] } } })
    .at(MARCH - HOUR, ...refusal(9, MARCH - HOUR))
    .at(MARCH, request(2, MARCH, { issuer: OTHER_ISSUER }), asked, denied, ...items)
    .at(MARCH + HOUR);

const withoutLast = (all) => all.slice(0, -1);

export async function scoped(add) {
  const adder = packAdder(add);
  const pack = (found, name, ...rest) => adder(found, `scoped-${name}`, ...rest);
  await honest(pack);
  await lyingLog(pack);
  await lyingMaker(pack);
  await records(add);
}

async function honest(pack) {
  const of = (log, options) => new Scoped(log).pack(options);
  const view = new Scoped(history());
  const good = await view.pack();
  pack("complete", "complete", "The issuer's two refusals, in two pages.", good);
  const asking = (as, question) => ({ as, question });
  pack("complete", "complete", "The verifier asks about that issuer.", good, asking("issuer", { issuer: ISSUER }));
  pack("pending", "complete", "It asks about another.", good, asking("other-issuer", { issuer: OTHER_ISSUER }));
  pack("pending", "complete", "It asks about all.", good, asking("all-issuers", { from: date(MARCH) }));
  const known = async (as, other) => ({ as, files: { known: [`head/${as}.cose`, await other.head()] } });
  pack("complete", "complete", "It holds a head of that size.", good, await known("same-trees", view));
  const otherTrees = await known("other-trees", new Scoped(view.log, ISSUER, { places: withoutLast }));
  pack("unverifiable", "complete", "It holds one with another issuers' root.", good, otherTrees);

  pack("empty", "empty", "The issuer has no entry.", await of(new MadeLog()));
  pack(["orphan_outcome"], "orphan", "A DENY has no attempt.", await of(history(refusal(3, MARCH)[1])));
  const late = await of(history(request(3, MARCH - 400 * DAY)), { from: MARCH });
  pack(["missing_outcome"], "backdated", "An open attempt is dated 400 days back.", late, { figures: { late: 1 } });
  pack(
    "complete",
    "excerpt",
    "It starts at position 1, an hour before its window.",
    await view.pack({ from: MARCH, start: 1 }),
  );
  const removed = history()
    .changePolicy(MARCH + HOUR, { issuers: { [ISSUER]: null } })
    .at(MARCH + HOUR, request(3, MARCH));
  pack(["invalid_entry"], "removed-issuer", "An entry follows the issuer's removal.", await of(removed));
  const reset = history()
    .at(YEAR_2200, request(3, MARCH))
    .resetClock(MARCH + DAY)
    .at(MARCH + 2 * DAY);
  pack(["missing_outcome"], "clock-reset", "An open attempt has a time in 2200, and a reset follows.", await of(reset));
}

async function lyingLog(pack) {
  const [monitor, stranger] = [await namedKey("monitor", "EdDSA"), await namedKey("stranger", "EdDSA")];
  const demand = { as: "monitor", files: { "vouched-by": ["keys/monitor.pem", monitor.pem] } };
  const unvouched = (name, about, file) => pack("pending", name, about, file, demand);
  const good = new Scoped(history());
  const vouched = await good.pack({ vouches: [good.vouch(stranger), good.vouch(monitor)] });
  pack("complete", "vouched", "The monitor that is demanded has vouched.", vouched, demand);
  const others = await good.pack({ vouches: [good.vouch(stranger), good.vouch(monitor, { size: 6 })] });
  unvouched("other-vouches", "Its vouches are by another key, and for another size.", others);
  const bad = {
    "forged-vouch": [
      "A vouch names the monitor's key, and another signed it.",
      good.vouch(stranger, { key: monitor.jwk }),
    ],
    "other-type-vouch": [
      "The monitor signed those words with another content type.",
      good.vouch(monitor, { type: "application/json" }),
    ],
  };
  for (const [name, [about, vouch]] of Object.entries(bad))
    pack("unverifiable", name, about, await good.pack({ vouches: [vouch] }), demand);

  const twice = history(answer("GENERATE", asked));
  const lying = (lie) => new Scoped(twice, ISSUER, lie);
  const hiding = lying({ places: withoutLast });
  const left = await hiding.pack();
  pack("complete", "left-out", "The log left a second outcome out of the tree. Only a monitor can tell.", left);
  unvouched("left-out", "A monitor's vouch is demanded.", left);
  const disputed = await hiding.pack({ vouches: [new Scoped(twice).vouch(monitor)] });
  pack("unverifiable", "disputed", "The monitor computed another issuers' root.", disputed, demand);

  const phantom = { index: 7, time: MARCH, statement: signed(denied) };
  const editLast = (change) => (all) => [...withoutLast(all), { ...all.at(-1), ...change }];
  const lies = {
    "second-leaf": [
      "The map has a clean leaf for the issuer beside the true one.",
      { places: withoutLast, twin: true },
    ],
    "phantom-entry": ["The tree has an entry that the log does not.", { places: editLast(phantom) }],
    "entry-twice": ["The tree has one entry twice.", { places: (all) => [...withoutLast(all), all[3]] }],
    "foreign-entry": [
      "The tree has another issuer's entry.",
      { places: (all) => all.toSpliced(2, 0, ...hiding.placesOf(OTHER_ISSUER)) },
    ],
    "falling-time": ["An entry has an earlier time than the one before.", { places: editLast({ time: MARCH - 1 }) }],
    "time-after-head": ["An entry has a later time than the head.", { places: editLast({ time: MARCH + DAY }) }],
    "other-terms": [
      "A change's terms are not those of its statement.",
      { changes: editLast({ terms: JSON.stringify({ keys: [KEYS.issuer.jwk] }) }) },
    ],
    "phantom-change": [
      "A change is no entry of the log.",
      { changes: editLast({ digest: "0".repeat(64), statement: null }) },
    ],
  };
  for (const [name, [about, lie]] of Object.entries(lies)) pack("unverifiable", name, about, await lying(lie).pack());
}

async function lyingMaker(pack) {
  const twice = new Scoped(history(answer("GENERATE", asked)));
  const { proof, log } = twice;
  pack(["multiple_outcomes"], "multiple-outcomes", "A refused attempt also has a GENERATE.", await twice.pack());
  const rotated = new Scoped(history().changePolicy(MARCH + HOUR, { log: rotatedKeys("retired") }));
  const unchanged = await new Scoped(Object.assign(Object.create(rotated.log), { signer: KEYS.receipt })).head({
    keyChanges: [],
  });
  const forgeries = {
    "cut-short": ["The last entry is left out.", twice, { shown: withoutLast }],
    "cut-short-count": [
      "So it is, and `count` is lowered.",
      twice,
      { shown: withoutLast, proof: { ...proof, count: 4 } },
    ],
    "other-time": [
      "A place has another time.",
      twice,
      { shown: (all) => all.with(0, { ...all[0], time: MARCH - DAY }) },
    ],
    "late-start": ["Its first entry was registered in its window.", twice, { from: MARCH, start: 4 }],
    "change-left-out": [
      "The issuer's last change is left out.",
      twice,
      { proof: new Scoped(log, ISSUER, { changes: withoutLast }).proof },
    ],
    "made-up-reset": [
      "It lists a clock reset that never was.",
      twice,
      { proof: { ...proof, clock_resets: [{ entry: 9, from: MARCH + DAY, to: MARCH + HOUR }] } },
    ],
    renamed: ["Its scope names another issuer than its proof.", twice, { issuer: OTHER_ISSUER }],
    "no-issuers-root": ["Its head has no issuers' root.", twice, { more: { "head.cose": (await log.sign()).head } }],
    "old-keys": ["keys.json has the keys from before a change.", rotated, { more: { "keys.json": TRUST } }],
    "hidden-key-change": ["Its head does not carry a key change.", rotated, { more: { "head.cose": unchanged } }],
  };
  for (const [name, [about, view, options]] of Object.entries(forgeries))
    pack("unverifiable", name, about, await view.pack(options));
  pack("complete", "key-change", "Its head carries a key change.", await rotated.pack());
}

async function records(add) {
  const record = (outcome, name, about, file) => add(outcome, `record/scoped-${name}.json`, about, file);
  const view = new Scoped(history());
  const good = await view.record(5, 6);
  record("valid", "good", "An ATTEMPT and its DENY, with the issuer's proof.", good);
  record(
    "invalid",
    "other-issuer",
    "It has another issuer's proof.",
    await view.record(5, 6, new Scoped(view.log, OTHER_ISSUER).proof),
  );
  record("invalid", "changed-terms", "The terms of a change were edited.", replaced(good, '{\\"keys', '{ \\"keys'));
  const removed = new Scoped(
    new MadeLog().changePolicy(MARCH, { issuers: { [ISSUER]: null } }).at(MARCH, asked, denied),
  );
  record("invalid", "removed-issuer", "The issuer was removed before its events.", await removed.record(2, 3));
}
