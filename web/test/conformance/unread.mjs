// A refused attempt, and beside it something that could be its second outcome.

import { encodeCbor } from "../../src/encoding/cbor.ts";
import { HOUR, ISSUER, KEYS, MadeLog, MARCH, OTHER_ISSUER } from "../support/made-log.mjs";
import { bytes, map, sha256 } from "../support/make.mjs";
import { answer, id, refusal } from "./events.mjs";
import { packAdder } from "./packs.mjs";

const filed = (subject, payload, ...headers) => KEYS.issuer.statementAbout(ISSUER, subject, payload, ...headers);
const elsewhere = (payload) => filed("notes", payload);

/** Each way to write a GENERATE for `asked` that the audit does not read as one. */
export function disguises(asked) {
  const [attempt, generated] = [asked["event-id"], answer("GENERATE", asked)];
  const numbered = map([1n, "GENERATE"], [2n, bytes(attempt.replaceAll("-", ""), "hex")], [3n, 1n], [4n, ISSUER]);
  return {
    "other-type": ["Its type is GEN.", { ...generated, "event-type": "GEN" }],
    "camel-case": ["Its names are in camelCase.", elsewhere({ eventType: "GENERATE", attemptId: attempt })],
    "integer-labels": ["It is CBOR with integer labels.", elsewhere(encodeCbor(numbered))],
    "in-array": ["It is inside a JSON array.", elsewhere([generated])],
    "in-string": ["It is JSON inside a JSON string.", elsewhere({ body: JSON.stringify(generated) })],
    "in-text": ["It is XML with the id in capitals.", elsewhere(bytes(`<ok>${attempt.toUpperCase()}</ok>`))],
    "hash-envelope": [
      "It is a hash envelope under the attempt's subject.",
      filed(`urn:uuid:${attempt}`, bytes(sha256("an outcome"), "hex"), [258n, -16n]),
    ],
  };
}

export async function unread(add) {
  const pack = packAdder(add);
  const [asked, denied] = refusal(1, MARCH);
  const beside = (...items) => new MadeLog().at(MARCH, asked, denied, ...items).at(MARCH + HOUR);
  for (const [name, [about, item]] of Object.entries(disguises(asked))) {
    const [file, figures] = [await beside(item).pack(), { unread: 1 }];
    pack("pending", `unread-${name}`, `A second outcome is disguised. ${about}`, file, { figures });
    const allowed = { as: "allowed", question: { allow_unread: true }, figures };
    if (name === "other-type") pack("complete", `unread-${name}`, "Unread entries are allowed.", file, allowed);
  }
  const harmless = [
    elsewhere({ note: id(77), status: "error" }),
    KEYS.issuer.statementAbout(OTHER_ISSUER, `urn:uuid:${id(1)}`, bytes(id(1))),
    ...refusal(2, MARCH, { "retry-of": id(1) }),
  ];
  pack(
    "complete",
    "unrelated-statements",
    "Other statements name no attempt of their issuer, and an event names an earlier request.",
    await beside(...harmless).pack(),
    { figures: { unread: 0 } },
  );
  const later = beside().at(MARCH + 2 * HOUR, ...refusal(2, MARCH + 2 * HOUR), disguises(asked)["hash-envelope"][1]);
  pack(
    "pending",
    "unread-before-range",
    "A hash envelope is filed under an attempt that is before the range.",
    await later.pack({ from: MARCH + HOUR, start: 3 }),
    { figures: { unread: 0, undecided: 1 } },
  );
}
