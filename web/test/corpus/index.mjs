// Good and tampered files of every kind, made with the real binary.
//
// Each case has a name, a file, what is given beside it (see byBinary), and what
// must come of it: "valid", "inconclusive", "unable", or "fails <the first layer that fails>". Where
// the page checks less than the binary, or finds the fault in another layer, `page` is its result.

import { needs, program } from "../support/outside.mjs";
import { certificates } from "./certificates.mjs";
import { dishonest } from "./dishonest.mjs";
import { fixtures } from "./fixtures.mjs";
import { forks } from "./forks.mjs";
import { packs } from "./packs.mjs";
import { payloads } from "./payloads.mjs";
import { quorums } from "./quorums.mjs";
import { records } from "./records.mjs";
import { scoped } from "./scoped.mjs";
import { seals } from "./seals.mjs";
import { stamps } from "./stamps.mjs";
import { statements } from "./statements.mjs";

const { skip } = needs("openssl", program("openssl"));
if (skip) console.log(`skipped the cases of certificates and time stamps: ${skip}`);

export const GROUPS = {
  statements,
  payloads,
  records,
  packs,
  forks,
  seals,
  dishonest,
  fixtures,
  quorums,
  scoped,
  ...(!skip && { certificates, stamps }),
};

export async function casesOf(group) {
  const cases = [];
  await GROUPS[group]((expected, name, file, given = {}) =>
    cases.push({ expected, name, file, page: expected, ...given }),
  );
  return cases;
}

/** A verdict's JSON in the words above. */
export function resultOf(verdict) {
  if (!verdict) return "unable";
  return verdict.outcome === "invalid"
    ? `fails ${verdict.checks.find(({ status }) => status === "failed").name}`
    : verdict.outcome;
}
