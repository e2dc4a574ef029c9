// The entries of a scoped pack: each is in the main tree, and none is missing from its issuer's tree.

import { checkStart, type Place, Places } from "../audit/dates.ts";
import { fileOf, itemsOf, type Pack } from "../audit/manifest.ts";
import { type Bytes, concat, equal } from "../encoding/bytes.ts";
import { asCount } from "../encoding/value.ts";
import { ensure } from "../fault.ts";
import { wide } from "../log/issuer-map.ts";
import type { IssuerPolicy } from "../log/issuer-proof.ts";
import { jointRoot, leafHash, Tree } from "../log/merkle.ts";
import type { Head } from "../log/receipt.ts";
import { missing, readEntries, type Replay, type Task } from "./reading.ts";

interface Page {
  places: Place[];
  path: Bytes[];
}

const [PLACE_BYTES, HASH_BYTES] = [16, 32];
const MAX_PLACES = 4096;

export async function replayRun(task: Task, head: Head, rules: IssuerPolicy): Promise<Replay> {
  const [{ range, frontier, scope }, { issuer, count, root }] = [task.pack, rules.proof];
  ensure(range.end === count, `the range ends at ${range.end}, but the issuer has ${count} entries`);
  ensure(fileOf(task.pack, "heads.cbor").length === 0, "a scoped pack has no earlier heads");
  const pages = readPages(task.pack);
  const places = pages.flatMap((page) => page.places);
  ensure(places.length === range.end - range.start, "places.cbor does not have a place for each entry of the range");
  const timing = new Places(places, head, rules.clockResets, range.start);
  checkStart(timing, scope);

  const tree = new Tree(range.start, frontier);
  const leaves = new Map<number, Bytes>();
  const reading = await readEntries(
    task,
    { rules, timing },
    (position) => (places[position - range.start] as Place).index,
    async ({ index, digest, isLogged, isMissing, standing, issuer: own }) => {
      ensure(!isMissing, missing(index));
      ensure(standing === "gone" || (isLogged && own === issuer), `entry ${index} is no statement of the issuer`);
      const { time } = places[leaves.size] as Place;
      await tree.add(await leafHash(concat([wide(index), wide(time), digest])));
      leaves.set(index, await leafHash(digest));
    },
  );
  ensure(equal(await tree.root(), root), "the entries do not lead to the root of the issuer's tree");
  for (const page of pages) {
    const own = page.places.map(({ index }) => [index, leaves.get(index) as Bytes] as const);
    ensure(
      equal(await jointRoot(head.size, own, page.path), head.root),
      "the issuer's tree has an entry that the log does not",
    );
  }
  return { ...reading, timing, first: timing.bound ?? 0, isDated: true, roots: new Map([[head.size, head.root]]) };
}

function readPages(pack: Pack): Page[] {
  const items = [...itemsOf(pack, "places.cbor")];
  ensure(items.length % 2 === 0, "a page in places.cbor has no path");
  return Array.from({ length: items.length / 2 }, (_, at) => {
    const places = split(items[2 * at] as Bytes, PLACE_BYTES).map((place) => {
      const view = new DataView(place.buffer, place.byteOffset);
      return { index: asCount(view.getBigUint64(0), "an index"), time: asCount(view.getBigUint64(8), "a time") };
    });
    ensure(places.length > 0 && places.length <= MAX_PLACES, `a page must have 1 to ${MAX_PLACES} places`);
    return { places, path: split(items[2 * at + 1] as Bytes, HASH_BYTES) };
  });
}

function split(bytes: Bytes, width: number): Bytes[] {
  ensure(bytes.length % width === 0, "an item of places.cbor has the wrong length");
  return Array.from({ length: bytes.length / width }, (_, at) => bytes.subarray(at * width, (at + 1) * width));
}
