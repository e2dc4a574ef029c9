// Building elements. Text only ever becomes a text node, so no issuer's markup can become markup here.

import type { Bytes } from "../encoding/bytes.ts";
import { dateTime, visible } from "../encoding/text.ts";

export type Child = Node | string | false | undefined | Child[];
type Attributes = Record<string, string | number | boolean | undefined>;

export function h<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  attributes: Attributes,
  ...children: Child[]
): HTMLElementTagNameMap[Tag] {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag: string, attributes: Attributes, ...children: Child[]): SVGElement {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

export function button(label: string, attributes: Attributes, action: () => void): HTMLButtonElement {
  const element = h("button", { type: "button", ...attributes }, label);
  element.addEventListener("click", action);
  return element;
}

export function byId<T extends HTMLElement = HTMLElement>(id: string): T {
  return document.getElementById(id) as T;
}

/** Replaces the contents, and keeps the keyboard's place and the open `details` in them. */
export function show(parent: Element, ...children: Child[]): void {
  const place = (element: Element | null): string | undefined =>
    element?.id || (element?.getAttribute("href") ?? undefined);
  const focused = parent.contains(document.activeElement) ? place(document.activeElement) : undefined;
  const opened = [...parent.querySelectorAll("details[open] > summary")].map(place);
  parent.replaceChildren(...nodes(children));
  for (const summary of parent.querySelectorAll("summary")) {
    if (summary.id && opened.includes(summary.id)) summary.parentElement?.setAttribute("open", "");
  }
  const controls = [...parent.querySelectorAll<HTMLElement>("a, button, input, summary, [tabindex]")];
  if (focused) controls.find((control) => place(control) === focused)?.focus({ preventScroll: true });
}

/** Someone else's text, which may not reorder or hide ours. */
export function theirs(text: string): HTMLElement {
  return h("bdi", {}, visible(text));
}

export function count(number: number): string {
  return number.toLocaleString("en-US");
}

export function moment(seconds: number): string {
  return dateTime(seconds).replace("T", " ").replace("Z", " UTC");
}

export function sentence(text: string): string {
  return `${text.charAt(0).toUpperCase()}${text.slice(1)}${text.endsWith(".") ? "" : "."}`;
}

export function notice(tone: "bad" | "warn" | "plain", ...children: Child[]): HTMLElement {
  return h("p", { class: `notice ${tone}`, role: tone === "bad" ? "alert" : undefined }, ...children);
}

export function messageOf(error: unknown): string {
  return sentence(visible(error instanceof Error ? error.message : String(error)));
}

export function definitions(rows: [string | Node, Child][]): HTMLElement {
  return h(
    "dl",
    { class: "facts" },
    rows.map(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]),
  );
}

/** A heading that starts with `#` is that of a column of numbers. It scrolls sideways where it must. */
export function table(caption: string, headings: string[], rows: Child[][]): HTMLElement {
  const align = (column: number): string | undefined => (headings[column]?.startsWith("#") ? "number" : undefined);
  const names = headings.map((heading) => heading.replace(/^#/, ""));
  const head = h(
    "tr",
    {},
    names.map((name, column) => h("th", { scope: "col", class: align(column) }, name)),
  );
  const body = rows.map((cells) =>
    h(
      "tr",
      {},
      cells.map((cell, column) => h("td", { class: align(column), "data-heading": names[column] }, cell)),
    ),
  );
  const region = {
    class: "scroll",
    role: "region",
    "aria-label": caption,
    id: `table-${caption.replace(/\W+/g, "-")}`,
    tabindex: 0,
  };
  return h("div", region, h("table", {}, h("thead", {}, head), h("tbody", {}, body)));
}

export async function readFile(file: File, limit: number): Promise<Bytes> {
  if (file.size > limit) throw new Error(`the file is larger than the limit of ${limit / 2 ** 20} MiB`);
  return new Uint8Array(await file.arrayBuffer());
}

export function download(name: string, contents: Bytes | string): void {
  const url = URL.createObjectURL(new Blob([contents], { type: "application/octet-stream" }));
  h("a", { href: url, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(url), 60_000);
}

function fill<T extends Element>(element: T, attributes: Attributes, children: Child[]): T {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined && value !== false) element.setAttribute(name, value === true ? "" : String(value));
  }
  element.append(...nodes(children));
  return element;
}

function nodes(children: Child[]): (Node | string)[] {
  return children.flatMap((child) =>
    Array.isArray(child) ? nodes(child) : child === false || child === undefined ? [] : [child],
  );
}
