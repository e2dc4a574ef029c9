// The files that version 1 wrote, which every later page must still read.

import { readFileSync } from "node:fs";

const FILES = {
  "evidence-v1": { "record.json": "valid", "month.zip": "valid", "violated.zip": "fails completeness" },
  "witness-v1": { "fork-proof.json": "valid" },
};

export function fixtures(add) {
  for (const [folder, files] of Object.entries(FILES)) {
    const read = (name) => new Uint8Array(readFileSync(`../tests/fixtures/${folder}/${name}`));
    for (const [name, expected] of Object.entries(files))
      add(expected, `${folder}/${name}`, read(name), { trust: read("trust.json") });
  }
}
