// What the dashboard's views share.

import { type Child, count, h } from "../ui/dom.ts";
import { badge } from "../ui/verdict-view.ts";
import type { Coverage } from "./api.ts";
import type { Keys } from "./head.ts";

export const NO_CRYPTOGRAPHY =
  "A browser gives no cryptography to a page that came over plain HTTP, so nothing here was checked. Use HTTPS or localhost.";

/** Every card says whose word its contents are. */
export function card(title: Child, source: HTMLElement | undefined, ...contents: Child[]): HTMLElement {
  return h("section", { class: "card stack" }, h("div", { class: "row spread" }, h("h2", {}, title), source), contents);
}

export function serversWord(): HTMLElement {
  return h("span", { class: "word", title: "This browser has not verified it." }, "Server's word");
}

export function verifiedBadge(keys: Keys | undefined, hasFailed: boolean): HTMLElement {
  if (!keys) return badge("plain", "Not checked");
  if (hasFailed) return badge("bad", "Failed in this browser");
  return keys.isPinned
    ? badge("good", "Verified with your pinned keys")
    : badge("warn", "Checked with the server's own keys");
}

export function heading(...title: Child[]): HTMLElement {
  return h("h1", { id: "title", tabindex: -1 }, title);
}

export function entryLink(index: number): HTMLElement {
  return h("a", { href: `#/entry/${index}` }, String(index));
}

export function issuerHref(issuer: string): string {
  return `#/issuer/${encodeURIComponent(issuer)}`;
}

export function progress({ size, counted }: Coverage, consequence: string): Child {
  const text = `The server has read ${count(counted)} of ${count(size)} entries so far. ${consequence}`;
  return counted < size && h("label", { class: "notice plain" }, text, h("progress", { value: counted, max: size }));
}
