// Reading tests/conformance/cases.json.

import { readFileSync } from "node:fs";

const read = (name) => new Uint8Array(readFileSync(`../tests/conformance/${name}`));

export const CASES = JSON.parse(Buffer.from(read("cases.json"))).cases;

export function inputsOf({ file, with: given, question }) {
  const { pubkey, ...files } = Object.fromEntries(Object.entries(given).map(([option, name]) => [option, read(name)]));
  return { file: read(file), keys: pubkey, question, ...files };
}

export const expectedOf = ({ outcome, audit }) => ({ outcome, audit });

/** What a verdict's JSON says of the members that the case has. */
export function foundIn(verdict, { audit }) {
  const member = (name) => (name === "findings" ? (verdict?.findings ?? []).map(({ kind }) => kind) : verdict?.[name]);
  return {
    outcome: verdict?.outcome ?? "error",
    audit: audit && Object.fromEntries(Object.keys(audit).map((name) => [name, member(name)])),
  };
}
