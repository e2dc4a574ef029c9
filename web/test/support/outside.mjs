// What the tests need from outside. Where it is absent they are skipped, except in CI.

import { existsSync } from "node:fs";
import { delimiter, join, resolve } from "node:path";

export const VECTORS = resolve("../../shared/vectors");

export function program(...names) {
  const paths = names.flatMap((name) => process.env.PATH.split(delimiter).map((folder) => join(folder, name)));
  return paths.find((path) => existsSync(path));
}

/** The options of a test that needs `what`. */
export function needs(what, isPresent) {
  if (!isPresent && process.env.CI === "true") throw new Error(`${what} is absent, and CI must have it`);
  return { skip: !isPresent && `${what} is absent` };
}

/** Other people's files are no part of a clone, so CI may lack them too. */
export const needsVectors = () => ({ skip: !existsSync(VECTORS) && "../shared/vectors is absent" });
