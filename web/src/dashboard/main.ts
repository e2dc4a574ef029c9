// The dashboard. The part of the address after # names the view.

import { byId, type Child, h, messageOf, notice, show } from "../ui/dom.ts";
import { isLockedOut, tokenForm } from "./access.ts";
import { entryView } from "./entry-view.ts";
import { entriesCard, overview } from "./overview.ts";
import { heading } from "./parts.ts";
import { requestsView } from "./requests-view.ts";
import { search } from "./search.ts";

const PAGE = 50;

let current = new AbortController();

addEventListener("hashchange", () => void open(true));
byId("search").addEventListener("submit", (event) => {
  event.preventDefault();
  const address = `#/search/${encodeURIComponent(byId<HTMLInputElement>("query").value.trim())}`;
  if (location.hash === address) reload();
  else location.hash = address;
});
void open(false);

function reload(): void {
  void open(false);
}

async function open(isNavigation: boolean): Promise<void> {
  current.abort();
  const { signal } = (current = new AbortController());
  const main = byId("view");
  main.setAttribute("aria-busy", "true");
  const view = await route(signal).catch(failure);
  if (signal.aborted) return;
  const hadFocus = main.contains(document.activeElement);
  show(main, view);
  main.setAttribute("aria-busy", "false");
  document.title = `${byId("title").textContent} · Tallylog`;
  if (isNavigation) scrollTo(0, 0);
  if (isNavigation || (hadFocus && !main.contains(document.activeElement)))
    byId("title").focus({ preventScroll: true });
}

async function route(left: AbortSignal): Promise<Child> {
  if (/^#\/requests(\?|$)/.test(location.hash))
    return requestsView(new URLSearchParams(location.hash.slice("#/requests".length)));
  const [, name = "", encoded = ""] = /^#\/([a-z]+)\/(.*)$/.exec(location.hash) ?? [];
  const argument = decodeURIComponent(encoded);
  if (name === "" || name === "issuer") return overview(name === "" ? undefined : argument, reload, left);
  if (name === "entry" && /^(0|[1-9]\d{0,14}|[0-9a-f]{64})$/.test(argument)) return entryView(argument);
  if (name === "before" && /^\d{1,15}$/.test(argument))
    return [heading(`Entries before ${argument}`), await entriesCard("Entries", Number(argument), PAGE)];
  if (name !== "search") throw new Error("the dashboard has no such page");
  const result = await search(argument);
  if (typeof result !== "number") return result;
  if (!left.aborted) history.replaceState(null, "", `#/entry/${result}`);
  return entryView(String(result));
}

function failure(error: unknown): Child {
  if (isLockedOut(error)) return [heading("For auditors only"), tokenForm(reload, error)];
  return [
    heading("This cannot be shown"),
    notice("bad", messageOf(error)),
    h("p", {}, h("a", { href: "#/" }, "Back to the overview")),
  ];
}
