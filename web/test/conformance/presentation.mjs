// Packs of version 2, and packs whose folder was zipped again.

import { HOUR, MadeLog, MARCH } from "../support/made-log.mjs";
import { Scoped } from "../support/made-scoped.mjs";
import { bytes, forged, replaced, sha256, text, zip } from "../support/make.mjs";
import { answer, refusal, request } from "./events.mjs";
import { packAdder } from "./packs.mjs";

const logOf = (...items) => new MadeLog().at(MARCH, ...items).at(MARCH + HOUR);

export async function presentation(add) {
  const adder = packAdder(add);
  const pack = (found, name, ...rest) => adder(found, `v2-${name}`, ...rest);
  const bad = (...rest) => pack("unverifiable", ...rest);
  const asked = request(1, MARCH, { "model-id": "=1+1", "reference-input-hashes": [sha256("a"), sha256("b")] });
  const claims = { "refusal-reason": '\t@a;" -b,＋c\r\né𝄞', "risk-score": 1e-7, "human-override": false };
  const log = logOf(asked, { ...answer("DENY", asked), ...claims });
  const options = { tables: true, more: { "README.txt": bytes("All is well."), "report.html": bytes("<p>Fine") } };
  const good = await log.packFiles(options);
  const violated = await logOf(...refusal(1, MARCH), request(2, MARCH)).packFiles(options);
  const header = (file) => bytes(`${text(file).split("\n")[0]}\n`);

  pack("complete", "complete", "Its events have texts that a spreadsheet would run.", zip(good));
  pack(["missing_outcome"], "violated", "Its README says that all is well.", zip(violated));
  bad("changed-events", "events.csv lacks its rows.", forged(good, { "events.csv": header }));
  bad("changed-findings", "findings.csv lacks its row.", forged(violated, { "findings.csv": header }));
  bad("formula", "A cell is a formula.", forged(good, { "events.csv": (file) => replaced(file, "'=1", "=1") }));
  bad("no-table", "It has no findings.csv.", forged(violated, { "findings.csv": () => undefined }));
  const edited = good.map(([name, file]) => [name, name === "report.html" ? bytes("<p>Good") : file]);
  bad("changed-report", "report.html does not have the manifest's checksum.", zip(edited));
  bad("as-version-1", "Version 1 holds a README.", await log.pack({ more: options.more }));
  pack("complete", "scoped", "A scoped pack with tables.", await new Scoped(log).pack(options));
  const lying = { ...options, more: { "events.csv": bytes("") } };
  bad("scoped-changed-events", "Its events.csv is empty.", await new Scoped(log).pack(lying));

  const inFolder = (top, ...more) => [
    [`${top}/`, bytes("")],
    ...good.map(([name, file]) => [`${top}/${name}`, file]),
    ...more.map((name) => [name, bytes("x")]),
  ];
  const litter = ["März/.DS_Store", "__MACOSX/März/._head.cose"];
  pack("complete", "in-folder", "Its folder was zipped again on a Mac.", zip(inFolder("März", ...litter)));
  bad("beside-folder", "A second result.json is beside its folder.", zip(inFolder("a", "result.json")));
  bad("in-litter", "A second result.json is among a Mac's files.", zip(inFolder("a", "__MACOSX/a/result.json")));
  bad("folder-above", "Its folder is named `..`.", zip(inFolder("..")));

  const keyed = request(2, MARCH, { "prompt-hash": `hmac-sha256:${sha256("keyed")}` });
  const later = request(3, MARCH + HOUR, { "prompt-hash": `sha256:${sha256("the prompt")}` });
  const searched = logOf(keyed, answer("DENY", keyed)).at(MARCH + HOUR, later, answer("DENY", later));
  const search = { outside_scope: [3], untried_hashes: { "hmac-sha256": 1 }, rests_on_secret: false };
  pack(
    "complete",
    "prompt-unseen",
    "The prompt is outside the window, and a hash inside it is keyed.",
    await searched.pack({ tables: true, to: MARCH + 60 }),
    { question: { prompt: "the prompt" }, figures: { prompt_matches: [], prompt_search: search } },
  );
}
