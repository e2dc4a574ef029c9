// Packs whose verdict depends on when their entries were registered, and on the verifier's question.

import { date, DAY, HOUR, ISSUER, MadeLog, MARCH, OTHER_ISSUER } from "../support/made-log.mjs";
import { sha256 } from "../support/make.mjs";
import { answer, refusal, request } from "./events.mjs";
import { packAdder } from "./packs.mjs";

const DAY_ONE = { from: MARCH, to: MARCH + DAY };
const NOON = MARCH + 12 * HOUR;
const YEAR_2200 = 7_258_118_400;

const asking = (as, { from, to, ...rest }, figures) => ({
  as,
  question: { from: from && date(from), to: to && date(to), ...rest },
  figures,
});

/** One refusal at noon, with `items` beside it, and a head two days on. */
const day = (...items) =>
  new MadeLog()
    .at(MARCH - HOUR, ...refusal(9, MARCH - HOUR))
    .at(NOON, ...refusal(1, NOON), ...items)
    .at(MARCH + 2 * DAY);

export async function windows(add) {
  const pack = packAdder(add);
  await questions(pack);
  await lateness(pack);
  await clocks(pack);
}

async function questions(pack) {
  const open = await day().pack({ to: MARCH + 3 * DAY });
  pack("pending", "open-window", "Its window ends after its head's time.", open);
  pack("complete", "open-window", "The verifier's window ends before the head.", open, asking("closed", DAY_ONE));
  pack("pending", "open-window", "The verifier's window ends after it.", open, asking("open", { to: YEAR_2200 }));

  const narrow = await day(request(2, NOON, { issuer: OTHER_ISSUER })).pack({ issuer: ISSUER, ...DAY_ONE });
  pack("complete", "narrow-issuer", "Its maker left out the issuer with a missing outcome.", narrow);
  pack(["missing_outcome"], "narrow-issuer", "The verifier asks about the day.", narrow, asking("day", DAY_ONE));
  const lenient = await day(request(2, NOON)).pack({ grace: 9 * DAY });
  pack(["missing_outcome"], "long-grace", "The maker's grace gives way.", lenient, asking("day", DAY_ONE));
  pack("pending", "long-grace", "The verifier allows it.", lenient, asking("grace", { ...DAY_ONE, grace: 9 * DAY }));

  const honest = day();
  const excerpt = await honest.pack({ ...DAY_ONE, start: 3 });
  pack("complete", "excerpt", "The verifier's window starts with the pack's.", excerpt, asking("day", DAY_ONE));
  pack("pending", "excerpt", "It starts before the pack's.", excerpt, asking("earlier", { from: MARCH - DAY }));
  const known = async (as, log, size) => {
    const { head } = await log.sign({ size, time: NOON });
    return { as, files: { known: [`head/${as}.cose`, head] } };
  };
  pack(
    "complete",
    "excerpt",
    "The verifier holds a head of its history.",
    excerpt,
    await known("same-history", honest, 4),
  );
  const fork = new MadeLog().at(NOON, ...refusal(5, NOON), ...refusal(6, NOON), ...refusal(7, NOON));
  pack("unverifiable", "excerpt", "It holds one of another history.", excerpt, await known("other-history", fork, 4));
  pack("pending", "excerpt", "It holds one that is newer than the pack.", excerpt, await known("larger-tree", fork, 7));

  const asked = request(2, NOON, { "prompt-hash": `sha256:${sha256("the prompt")}` });
  const found = await day(asked, answer("DENY", asked)).pack();
  const outcomes = [{ type: "DENY", entry: 6, label: null }];
  const match = { issuer: ISSUER, event_id: asked["event-id"], entry: 5, timestamp: date(NOON), outcomes };
  const prompt = (as, text, matches) => asking(as, { prompt: text }, { prompt_matches: matches });
  pack("complete", "prompt", "One attempt has the prompt.", found, prompt("found", "the prompt\n", [match]));
  pack("complete", "prompt", "No attempt has the prompt.", found, prompt("absent", "the Prompt", []));
}

async function lateness(pack) {
  const [old, denied] = refusal(2, MARCH - 400 * DAY);
  const unanswered = await day(old).pack(DAY_ONE);
  const one = { figures: { late: 1 } };
  pack(["missing_outcome"], "backdated", "An attempt without an outcome is dated 400 days back.", unanswered, one);
  const answered = await day(old, denied).pack(DAY_ONE);
  pack("complete", "late", "An attempt and its DENY are dated 400 days back.", answered, one);
  const lag = (as, seconds) => asking(as, { max_lag: seconds });
  pack("complete", "late", "A lag of 401 days is allowed.", answered, lag("long-lag", 401 * DAY));
  pack(Array(2).fill("late_registration"), "late", "A lag of a day is allowed.", answered, lag("short-lag", DAY));

  const undecided = { figures: { undecided: 1 } };
  const undated = await day(old).pack({ ...DAY_ONE, heads: ({ time }) => time !== NOON });
  pack("pending", "head-left-out", "No head shows whether a backdated attempt came in the window.", undated, undecided);
  const again = await day(old, denied).pack({ ...DAY_ONE, start: 3 });
  pack("pending", "late-excerpt", "A late attempt could have been registered before the range.", again, undecided);
  const ahead = await day(request(2, NOON + 9 * DAY)).pack(DAY_ONE);
  pack(["missing_outcome"], "postdated", "The log admitted an attempt that is dated 9 days ahead.", ahead, one);
  const second = await day(answer("GENERATE", request(9, MARCH - HOUR))).pack(DAY_ONE);
  pack(["multiple_outcomes"], "late-second-outcome", "The last window's attempt gets a second outcome.", second);
}

async function clocks(pack) {
  const dated = async (...fractions) => {
    const [asked, denied] = refusal(2, NOON);
    const [first, second] = fractions.map((fraction) => date(NOON).replace("Z", `.${fraction}Z`));
    return day({ ...asked, timestamp: first }, { ...denied, timestamp: second }).pack();
  };
  pack("complete", "coarse-outcome", "An attempt is at .123456 and its DENY at .123.", await dated("123456", "123"));
  const early = await dated("124", "123999");
  pack(["outcome_before_attempt"], "fine-outcome", "An attempt is at .124 and its DENY at .123999.", early);
  pack("complete", "fine-outcome", "A skew of a second is allowed.", early, asking("skew", { skew: 1 }));

  const frozen = () => day().at(YEAR_2200, request(2, MARCH + 2 * DAY));
  pack("unverifiable", "future-head", "Its head is dated in 2200.", await frozen().pack());
  const reset = frozen().resetClock(MARCH + 3 * DAY);
  pack("pending", "clock-reset", "The operator has just set the clock back.", await reset.pack());
  pack(
    ["missing_outcome"],
    "after-clock-reset",
    "The grace has run out since.",
    await reset.at(MARCH + 4 * DAY).pack(),
  );
}
