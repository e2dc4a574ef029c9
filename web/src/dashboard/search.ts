import { type Child, h, theirs } from "../ui/dom.ts";
import { readReceipt } from "../log/receipt.ts";
import { type Found, getBytes, getJson, unless } from "./api.ts";
import { entriesTable, fetchEach } from "./entries.ts";
import { card, heading, progress, serversWord } from "./parts.ts";

/** Any text may be an event's id, so a number or a digest is looked up as one too. Gives the index of a lone result. */
export async function search(query: string): Promise<number | Child[]> {
  const index = /^(?:1\.)?(\d{1,15})$/.exec(query)?.[1];
  const id =
    index === undefined ? /^(?:sha256:)?([0-9a-f]{64})$/i.exec(query)?.[1]?.toLowerCase() : `1.${Number(index)}`;
  const receipt = id === undefined ? undefined : await unless(404, getBytes(`entries/${id}`));
  const direct = receipt && readReceipt(receipt).inclusion?.index;
  const found = await getJson<Found>("dashboard/search", { id: query.replace(/^urn:uuid:/i, "") });
  const indexes = [...new Set([direct ?? [], found.entries].flat())];
  if (direct !== undefined && indexes.length === 1) return direct;
  const nothing = h("p", {}, "No entry has this number or digest, and no event has this id.");
  const results =
    indexes.length > 0 ? entriesTable("Results", await fetchEach(indexes)) : found.counted >= found.size && nothing;
  return [
    heading("Search: ", theirs(query)),
    card("Results", serversWord(), progress(found, "Search again when it has read all."), results),
  ];
}
