import { date, ISSUER, KEYS, MadeLog, MARCH, namedKey, signed } from "../support/made-log.mjs";
import { bytes, editJson, flipped, text } from "../support/make.mjs";
import { answer, refusal, request } from "./events.mjs";

export async function records(add) {
  const [asked, denied] = refusal(1, MARCH);
  const of = (...halves) => new MadeLog().at(MARCH, ...halves).record(1, 2);
  const record = (outcome, name, about, file, more) => add(outcome, `record/${name}.json`, about, file, more);
  const good = await of(asked, denied);
  record("valid", "good", "An ATTEMPT and its DENY.", good);
  record("error", "good", "No trust file is given.", good, { as: "no-trust", files: { trust: undefined } });
  record(
    "error",
    "version-9",
    "It has a later version.",
    editJson(good, (file) => (file.version = 9)),
  );
  const fractions = [date(MARCH).replace("Z", ".123456Z"), date(MARCH).replace("Z", ".123Z")];
  record(
    "valid",
    "coarse-outcome",
    "The ATTEMPT is at .123456 and the DENY at .123, which covers it.",
    await of({ ...asked, timestamp: fractions[0] }, { ...denied, timestamp: fractions[1] }),
  );
  const removed = new MadeLog().changePolicy(MARCH, { issuers: { [ISSUER]: null } }).at(MARCH, asked, denied);
  const bad = {
    "unknown-member": ["It has a member `note`.", editJson(good, (file) => (file.note = "approved"))],
    "changed-outcome": [
      "One bit of the DENY is changed.",
      editJson(good, (file) => (file.outcome = text(flipped(bytes(file.outcome, "base64")), "base64"))),
    ],
    generate: ["Its outcome is a GENERATE.", await of(asked, answer("GENERATE", asked))],
    "other-attempt": ["The DENY names another attempt.", await of(request(2, MARCH), denied)],
    "outcome-first": [
      "The DENY is dated a second before the ATTEMPT.",
      await of(asked, { ...denied, timestamp: MARCH - 1 }),
    ],
    "unlisted-key": [
      "The policy does not list the key of the DENY.",
      await of(asked, signed(denied, await namedKey("stranger", "EdDSA"))),
    ],
    "wrapped-without-token": [
      "The log wrapped the DENY for an issuer that has no token.",
      await of(asked, signed(denied, KEYS.gateway)),
    ],
    "removed-issuer": ["The issuer was removed before its events.", await removed.record(2, 3)],
    "policy-left-out": [
      "The statement that removed the issuer is left out.",
      editJson(await removed.record(2, 3), ({ policy }) => policy.pop()),
    ],
  };
  for (const [name, [about, file]] of Object.entries(bad)) record("invalid", name, about, file);
}
