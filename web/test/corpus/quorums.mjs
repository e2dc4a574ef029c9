// A pack that two of three witnesses cosigned.

import { refusal } from "../conformance/events.mjs";
import { witnessOf } from "../conformance/outsiders.mjs";
import { MadeLog, MARCH, TRUST } from "../support/made-log.mjs";
import { bytes } from "../support/make.mjs";

export async function quorums(add) {
  const [one, two, absent] = await Promise.all([1, 2, 3].map((number) => witnessOf(`witness.example/${number}`)));
  const log = new MadeLog().at(MARCH, ...refusal(1, MARCH));
  const checkpoint = await log.checkpoint((body) => one.cosign(body) + two.cosign(body));
  const pack = await log.pack({ more: { "checkpoint.txt": checkpoint } });
  const demand = (expected, name, keys, quorum, file = pack) =>
    add(expected, name, file, { trust: TRUST, witness: bytes(keys.join("\n")), quorum });
  const all = [one.key, two.key, absent.key];
  demand("valid", "two of three witnesses", all, 2);
  demand("valid", "a witness's key in its plain form", [one.plainKey]);
  demand("fails witnesses", "all three witnesses", all);
  demand("unable", "four of three witnesses", all, 4);
  demand("unable", "one witness in two forms", [one.key, one.plainKey], 2);
  demand("unable", "a witness's key under another name", [one.key.replace("/1", "/2")]);
  demand("unable", "a witness for a record", [one.key], undefined, await log.record(1, 2));
}
