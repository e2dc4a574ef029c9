// A complete pack, in archives in which some ZIP programs would show something else.

import { HOUR, MadeLog, MARCH } from "../support/made-log.mjs";
import { bytes, replaced, zip } from "../support/make.mjs";
import { refusal } from "./events.mjs";
import { packAdder } from "./packs.mjs";

export async function archives(add) {
  const pack = packAdder(add);
  const files = await new MadeLog()
    .at(MARCH, ...refusal(1, MARCH))
    .at(MARCH + HOUR)
    .packFiles();
  const unlisted = zip([["result.json", bytes("{}")]], 0).subarray(0, 30 + "result.json{}".length);
  const hiding = {
    "entry-before": ["A second result.json stands before the listed files.", { before: unlisted }],
    "entry-between": ["A second result.json stands before the directory.", { between: unlisted }],
    "entry-in-data": ["A second result.json follows the end of each deflate stream.", { padding: unlisted }],
    "entry-in-comment": ["A second result.json is the archive's comment.", { comment: unlisted }],
    "second-name": ["Each file has a Unicode Path field.", { extra: [0x75, 0x70, 6, 0, 1, 0, 0, 0, 0, 0x78] }],
  };
  for (const [name, [about, hide]] of Object.entries(hiding))
    pack("unverifiable", `zip-${name}`, about, zip(files, 8, hide));
  pack(
    "unverifiable",
    "zip-other-local-name",
    "A file has another name in its own header.",
    replaced(zip(files), "result.json", "resulx.json"),
  );
  const times = [0x55, 0x54, 5, 0, 1, 0, 0, 0, 0];
  pack("complete", "zip-times", "Each file has a field with its time.", zip(files, 8, { extra: times }));
}
