// Writes tests/conformance/cases.json, and those of its files that are not there yet.

import { existsSync, mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { TRUST } from "../support/made-log.mjs";
import { archives } from "./archives.mjs";
import { forgetting } from "./forgetting.mjs";
import { outsiders } from "./outsiders.mjs";
import { packs } from "./packs.mjs";
import { presentation } from "./presentation.mjs";
import { receipts } from "./receipts.mjs";
import { records } from "./records.mjs";
import { scoped } from "./scoped.mjs";
import { unread } from "./unread.mjs";
import { windows } from "./windows.mjs";

const FOLDER = "../tests/conformance";
const cases = [];

function keep([name, contents]) {
  const path = join(FOLDER, name);
  mkdirSync(dirname(path), { recursive: true });
  if (!existsSync(path)) writeFileSync(path, contents);
  return name;
}

/** `as` tells apart the cases of one file. Each of `files` is a name and its contents. */
function add(outcome, path, about, contents, { as, files, question, audit } = {}) {
  const given = Object.entries({ trust: ["keys/trust.json", TRUST], ...files }).filter(([, file]) => file);
  cases.push({
    name: [path.replace(/\.\w+$/, ""), as].filter(Boolean).join("+"),
    about,
    kind: dirname(path),
    file: keep([path, contents]),
    with: Object.fromEntries(given.map(([option, file]) => [option, keep(file)])),
    question,
    outcome,
    audit,
  });
}

for (const group of [receipts, records, packs, archives, windows, unread, outsiders, scoped, presentation, forgetting])
  await group(add);
const lines = cases.map((one) => `    ${JSON.stringify(one)}`);
writeFileSync(join(FOLDER, "cases.json"), `{\n  "version": 1,\n  "cases": [\n${lines.join(",\n")}\n  ]\n}\n`);
