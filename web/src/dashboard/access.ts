// Asking for an auditor's token on a private log.

import { button, h, notice } from "../ui/dom.ts";
import { Refused } from "./api.ts";
import { token } from "./memory.ts";
import { card } from "./parts.ts";

const SCOPED_TOKEN = "Your token reads only some issuers' entries, and this is not one of theirs.";

/** Whether a request was refused for its token, or for lack of one. */
export function isLockedOut(error: unknown): error is Refused {
  return error instanceof Refused && (error.status === 401 || error.status === 403);
}

export function tokenForm(reload: () => void, refusal?: Refused): HTMLElement {
  const wasRefused = token.get() !== undefined;
  // A scoped token is still good for its own issuers.
  if (refusal?.status !== 403) token.set(undefined);
  // A header cannot carry anything but ASCII.
  const input = h("input", {
    id: "token",
    type: "password",
    required: true,
    pattern: "\\s*[!-~]+\\s*",
    "aria-label": "Auditor token",
    placeholder: "Auditor token",
  });
  const form = h("form", { class: "row", autocomplete: "off" }, input, h("button", {}, "Unlock"));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    token.set(input.value.trim());
    reload();
  });
  return card(
    "This log is private",
    undefined,
    h(
      "p",
      {},
      "Its statements, and every figure drawn from them, are for auditors. The log's operator gives out tokens. Yours is kept in this tab only.",
    ),
    wasRefused && notice("bad", refusal?.status === 403 ? SCOPED_TOKEN : "The log did not accept that token."),
    form,
  );
}

export function lockButton(reload: () => void): HTMLElement {
  return button("Forget my token", { id: "lock" }, () => {
    token.set(undefined);
    reload();
  });
}
