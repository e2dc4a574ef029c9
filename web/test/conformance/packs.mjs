// Packs whose verdict follows from the dates of their events alone.

import { HOUR, ISSUER, MadeLog, MARCH, namedKey, signed } from "../support/made-log.mjs";
import { bytes, replaced, text, zip } from "../support/make.mjs";
import { answer, refusal, request } from "./events.mjs";

const OUTCOMES = {
  complete: "valid",
  violated: "invalid",
  unverifiable: "invalid",
  pending: "inconclusive",
  partial: "inconclusive",
  empty: "inconclusive",
};

/** Adds a pack by its audit's verdict, or by its findings. */
export function packAdder(add) {
  return (found, name, about, file, { figures, ...more } = {}) => {
    const [verdict, findings] = Array.isArray(found) ? ["violated", found] : [found, []];
    add(OUTCOMES[verdict], `pack/${name}.zip`, about, file, { audit: { verdict, findings, ...figures }, ...more });
  };
}

export async function packs(add) {
  const pack = packAdder(add);
  const [asked, denied] = refusal(1, MARCH);
  const logOf = (...items) => new MadeLog().at(MARCH, ...items).at(MARCH + HOUR);
  const of = (...items) => logOf(...items).pack();
  const second = request(2, MARCH);
  const good = logOf(asked, denied, answer("GENERATE", second), second, denied);

  pack("complete", "complete", "Two attempts with one outcome each, and a repeat.", await good.pack());
  pack("empty", "empty", "No attempt is in its window.", await good.pack({ to: MARCH - HOUR }));
  pack(
    "pending",
    "in-grace",
    "An attempt without an outcome is within its grace.",
    await logOf(asked).pack({ grace: 2 * HOUR }),
  );
  pack(["missing_outcome"], "missing-outcome", "An attempt has no outcome.", await of(asked));
  pack(["orphan_outcome"], "orphan-outcome", "A DENY has no attempt.", await of(denied));
  const twice = logOf(asked, denied, answer("GENERATE", asked));
  pack(["multiple_outcomes"], "multiple-outcomes", "A refused attempt also has a GENERATE.", await twice.pack());
  pack(
    ["outcome_before_attempt"],
    "outcome-first",
    "A DENY is dated 2 s before its attempt.",
    await of(asked, { ...denied, timestamp: MARCH - 2 }),
  );
  pack(
    ["conflicting_event"],
    "conflict",
    "One event id has two versions.",
    await of(asked, denied, { ...denied, "risk-category": "OTHER" }),
  );
  pack(
    ["invalid_entry"],
    "invalid-entry",
    "The policy does not list the key of an entry.",
    await of(asked, denied, signed(second, await namedKey("stranger", "EdDSA"))),
  );
  const months = new MadeLog()
    .at(MARCH - HOUR, ...refusal(3, MARCH - HOUR))
    .at(MARCH, asked, denied)
    .at(MARCH + HOUR);
  pack(
    "complete",
    "late-start",
    "It starts after entries that an earlier head puts before its window.",
    await months.pack({ from: MARCH, start: 3, issuer: ISSUER }),
  );

  const unverifiable = (name, about, file) => pack("unverifiable", name, about, file);
  const changed = async (log, name, change) =>
    log.pack({ more: { [name]: change(new Map(await log.packFiles()).get(name)) } });
  unverifiable(
    "unproved-start",
    "No head puts the entries before its range before its window.",
    await months.pack({ from: MARCH, start: 3, heads: ({ size }) => size > 3 }),
  );
  unverifiable(
    "changed-statement",
    "A statement was changed.",
    await changed(twice, "statements.cbor", (file) => replaced(file, "GENERATE", "GENERATF")),
  );
  unverifiable(
    "changed-copy",
    "events.jsonl says DENY for a GENERATE.",
    await changed(good, "events.jsonl", (file) => replaced(file, "GENERATE", "DENY")),
  );
  unverifiable(
    "changed-result",
    "result.json says complete for violated.",
    await changed(twice, "result.json", (file) => bytes(text(file).replace("violated", "complete"))),
  );
  const files = await good.packFiles();
  unverifiable("stray-file", "It holds a file that is no part of a pack.", zip([...files, ["note.txt", bytes("x")]]));
  unverifiable("name-twice", "Its directory lists result.json twice.", zip([["result.json", bytes("{}")], ...files]));
}
