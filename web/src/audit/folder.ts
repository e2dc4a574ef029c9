// Finding a pack's files in an archive that zip, Finder or Explorer made of its folder.

import type { Archived } from "../encoding/zip.ts";
import { ensure } from "../fault.ts";

const LITTER = [".DS_Store", "Thumbs.db", "desktop.ini"];
const MAX_LITTER = 2 ** 20;

/** Gives the files without their top folder, and apart from them what those programs add. */
export function withoutFolder(archived: Archived[], known: string[]): { files: Archived[]; litter: Archived[] } {
  const top = archived.map(({ name }) => /^([^/]+)\/manifest\.json$/.exec(name)?.[1]).find(Boolean);
  const isPlain = top === undefined || !(/[\\:\p{Cc}]/u.test(top) || [".", "..", "__MACOSX"].includes(top));
  ensure(isPlain, "the archive's top folder has a name that is not allowed");
  const prefix = top === undefined ? "" : `${top}/`;
  const folders = [prefix, "__MACOSX/", `__MACOSX/${prefix}`];
  const forks = [...known, ...LITTER, ...(top === undefined ? [] : [top])].map((name) => `._${name}`);
  const passedOver = new Set([
    ...["", prefix].flatMap((folder) => LITTER.map((name) => folder + name)),
    ...["", ...folders].flatMap((folder) => forks.map((name) => folder + name)),
  ]);
  const isLitter = ({ name, size }: Archived): boolean =>
    passedOver.has(name) ? size <= MAX_LITTER : name !== "" && folders.includes(name) && size === 0;
  const files = archived.filter((file) => !isLitter(file));
  ensure(
    files.every(({ name }) => name.startsWith(prefix)),
    "the archive has files outside its top folder",
  );
  return {
    files: files.map((file) => ({ ...file, name: file.name.slice(prefix.length) })),
    litter: archived.filter(isLitter),
  };
}
