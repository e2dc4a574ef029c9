// The form that chooses requests.

import { promptHashes, typedPrompts } from "../audit/question.ts";
import { visible } from "../encoding/text.ts";
import { fail } from "../fault.ts";
import { type Child, count, h, messageOf, notice, readFile, show } from "../ui/dom.ts";
import type { Totals, Values } from "./api.ts";
import { type Filter, OUTCOMES, requestsHref } from "./filter.ts";

const MAX_PROMPT = 16 * 2 ** 20;
const NO_HASHING = "a browser cannot hash on a page that came over plain HTTP. Use HTTPS or localhost";

type Field = HTMLInputElement | HTMLSelectElement;

/** Without `totals` it offers only what needs no list of choices. */
export function filterForm(filter: Filter, totals?: Totals): HTMLElement {
  const fields: [keyof Filter, Field][] = [];
  const field = (part: keyof Filter, label: string, input: Field): HTMLElement => {
    input.id = `filter-${part}`;
    fields.push([part, input]);
    return labelled(label, input);
  };
  const date = (part: "from" | "to", label: string): HTMLElement =>
    field(part, label, h("input", { type: "date", value: filter[part], min: "1970-01-01", max: "9999-12-31" }));
  const choice = (part: keyof Filter, label: string, values: Values): HTMLElement => {
    const options = values.map(([value, number]): [string, string] => [value, `${value} (${count(number)})`]);
    return field(part, label, select(options, filter[part]));
  };
  const [prompt, problem] = [promptFields(), h("div", { class: "contents" })];
  const form = h(
    "form",
    { class: "stack", autocomplete: "off" },
    h(
      "div",
      { class: "filters" },
      date("from", "From (UTC)"),
      date("to", "Until, not including"),
      totals && [choice("issuer", "Issuer", totals.issuers), choice("model", "Model", totals.models)],
      field("outcome", "Outcome", select(Object.entries(OUTCOMES), filter.outcome)),
      totals && choice("category", "Risk category", totals.categories),
    ),
    prompt.view,
    problem,
    h(
      "div",
      { class: "row" },
      h("button", { id: "apply", class: "primary" }, "Show requests"),
      totals && Object.values(filter).some(Boolean) && h("a", { href: requestsHref({}) }, "Clear all filters"),
    ),
  );
  const apply = async (): Promise<void> => {
    const chosen: Filter = { ...filter, prompt: (await prompt.hashes())?.join(",") ?? filter.prompt };
    for (const [part, { value }] of fields) chosen[part] = value === "" ? undefined : value;
    if (chosen.from && chosen.to && chosen.from >= chosen.to)
      fail("the date range is empty: “Until” must be a later day than “From”");
    const address = requestsHref(chosen);
    if (location.hash === address) dispatchEvent(new HashChangeEvent("hashchange"));
    else location.hash = address;
  };
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    apply().catch((error: unknown) => show(problem, notice("bad", messageOf(error))));
  });
  return form;
}

function promptFields(): { view: HTMLElement; hashes: () => Promise<string[] | undefined> } {
  const text = h("textarea", { id: "filter-prompt", rows: 3, spellcheck: "false" });
  const [file, secret] = [h("input", { type: "file" }), h("input", { type: "password" })];
  const view = h(
    "details",
    {},
    h("summary", { id: "by-prompt" }, "Search by prompt"),
    h(
      "div",
      { class: "stack" },
      labelled("The prompt", text),
      h(
        "div",
        { class: "filters" },
        labelled("Or the prompt as a file", file),
        labelled("The issuer's secret, if its hashes are keyed", secret),
      ),
      h(
        "p",
        { class: "muted small" },
        "This page hashes the prompt. Only hashes go to the server and into the address.",
      ),
    ),
  );
  const hashes = async (): Promise<string[] | undefined> => {
    const [chosen, key] = [file.files?.[0], secret.value.trim() || undefined];
    const prompts = [...typedPrompts(text.value), ...(chosen ? [await readFile(chosen, MAX_PROMPT)] : [])];
    if (prompts.length === 0) return key === undefined ? undefined : fail("the secret goes with a prompt; give one");
    if (!isSecureContext) fail(NO_HASHING);
    const all = (await Promise.all(prompts.map((prompt) => promptHashes(prompt, key)))).flat();
    // From a plain hash the server could guess the prompt, which the secret is there to prevent.
    return [...new Set(all)].filter((hash) => key === undefined || hash.startsWith("hmac-"));
  };
  return { view, hashes };
}

function select(options: [value: string, label: string][], chosen: string | undefined): HTMLSelectElement {
  const unlisted = chosen === undefined || options.some(([value]) => value === chosen) ? [] : [[chosen, chosen]];
  const all = [["", "All"], ...unlisted, ...options.filter(([value]) => value !== "")];
  const option = ([value, label = ""]: string[]): Child =>
    h("option", { value, selected: value === chosen }, visible(label));
  return h("select", {}, all.map(option));
}

function labelled(label: string, input: HTMLElement): HTMLElement {
  return h("label", { class: "stack tight" }, h("span", { class: "small muted" }, label), input);
}
