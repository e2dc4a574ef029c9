// The front page, and each issuer's. They follow the log while they are in view.

import { type Child, h, messageOf, notice, show, theirs } from "../ui/dom.ts";
import { isLockedOut, lockButton, tokenForm } from "./access.ts";
import { type Figures, getJson, type Status, unless } from "./api.ts";
import { entriesTable, fetchEntries } from "./entries.ts";
import { figuresView } from "./figures-view.ts";
import { filterForm } from "./filter-form.ts";
import { checkHead } from "./head.ts";
import { headCard, pinControls, stampCard, type StampedHead, witnessCard } from "./head-view.ts";
import { token } from "./memory.ts";
import { card, heading, serversWord } from "./parts.ts";

const RECENT = 10;
const [UPDATE_MS, COUNTING_MS] = [5000, 700];

export async function overview(issuer: string | undefined, reload: () => void, left: AbortSignal): Promise<Child> {
  const [title, trouble, vouching, counted, finding, recent] = [part(), part(), part(), part(), part(), part()];
  const live = h("input", { type: "checkbox", id: "live", checked: true });
  const pinning = pinControls(reload);
  let [isLocked, isCounting, wasReplaced, shownSize, shownFigures] = [false, false, false, 0, ""];

  const update = async (): Promise<void> => {
    const [status, checked, stamp] = await Promise.all([
      getJson<Status>("dashboard/status"),
      checkHead(),
      unless(404, getJson<StampedHead>("timestamps/latest")),
    ]);
    const { origin, size } = checked.head;
    show(trouble, status.halted !== null && notice("bad", "This log has stopped signing: ", theirs(status.halted)));
    if (!title.hasChildNodes()) {
      const controls = h(
        "div",
        { class: "row" },
        issuer !== undefined && h("a", { href: "#/" }, "All issuers"),
        h("label", { class: "small muted" }, live, " Keep up to date"),
        token.get() !== undefined && lockButton(reload),
      );
      show(title, h("div", { class: "row spread" }, heading(theirs(issuer ?? origin)), controls));
    }
    // That is seen only once, and must outlast the next update.
    checked.isReplacement = wasReplaced ||= checked.isReplacement === true;
    // An issuer's page has no place for the head, unless something is wrong with it.
    if (issuer === undefined || wasReplaced || (checked.problem ?? checked.earlier?.problem) !== undefined) {
      show(
        vouching,
        h(
          "div",
          { class: "thirds" },
          headCard(checked, pinning, reload),
          h("div", { class: "stack" }, witnessCard(status, size), stampCard(stamp)),
        ),
      );
    }
    if (isLocked) return;
    const figures =
      status.private && token.get() === undefined
        ? undefined
        : await getJson<Figures>("dashboard/figures", { issuer }).catch((error: Error) =>
            isLockedOut(error) ? error : Promise.reject(error),
          );
    if (!figures || isLockedOut(figures)) {
      isLocked = true;
      document.getElementById("lock")?.remove();
      show(counted, tokenForm(reload, figures));
      show(finding);
      return show(recent);
    }
    // It is drawn once, so that an update keeps what the user has typed.
    if (!finding.hasChildNodes() && figures.chosen.counts.ATTEMPT > 0)
      show(finding, card("Find requests", undefined, filterForm({ issuer })));
    isCounting = figures.counted < figures.size;
    if (JSON.stringify(figures) !== shownFigures) show(counted, figuresView(figures));
    shownFigures = JSON.stringify(figures);
    if (issuer === undefined && figures.scope === null && size !== shownSize)
      show(recent, await entriesCard("Recent entries", size, RECENT));
    shownSize = size;
  };

  const follow = async (): Promise<void> => {
    for (;;) {
      await new Promise((resolve) => setTimeout(resolve, isCounting ? COUNTING_MS : UPDATE_MS));
      if (left.aborted) return;
      // A hidden tab asks for nothing, so the server counts nothing for it.
      if (!live.checked || document.hidden) continue;
      await update().catch((error: unknown) =>
        show(trouble, notice("bad", `${messageOf(error)} What is shown below is from before.`)),
      );
    }
  };
  await update();
  void follow();
  return [title, trouble, vouching, finding, counted, recent];
}

/** The `count` entries before `end`, newest first. */
export async function entriesCard(title: string, end: number, count: number): Promise<HTMLElement> {
  const start = Math.max(0, end - count);
  const entries = (await fetchEntries(start, end - start)).reverse();
  return card(
    title,
    serversWord(),
    entriesTable(title, entries),
    start > 0 && h("p", {}, h("a", { href: `#/before/${start}` }, "Older entries")),
  );
}

function part(): HTMLElement {
  return h("div", { class: "contents" });
}
