// A place for one file. Each file is given for a purpose and never sorted by its contents, so
// evidence cannot pass itself off as a key that the user trusts.

import type { Bytes } from "../encoding/bytes.ts";
import { button, byId, type Child, h, messageOf, notice, readFile, show, theirs } from "../ui/dom.ts";

export interface SlotKind<T> {
  id: string;
  title: string;
  hint: string;
  limit: number;
  read(bytes: Bytes): T | Promise<T>;
  describe?(value: T): Child;
}

export class Slot<T> {
  private file: File | undefined;
  private reading: Promise<T> | undefined;
  private readonly box: HTMLElement;
  private readonly state = h("div", { class: "stack tight small" });
  private readonly input: HTMLInputElement;
  private readonly remove: HTMLButtonElement;

  constructor(
    private readonly kind: SlotKind<T>,
    private readonly onChange: () => void,
  ) {
    const { id, title } = kind;
    this.input = h("input", {
      type: "file",
      id: `${id}-file`,
      class: "unseen",
      "aria-label": `${title}: choose a file`,
    });
    this.remove = button("Remove", { hidden: true, "aria-label": `${title}: remove the file` }, () => {
      this.take(undefined);
      this.input.focus();
    });
    this.box = byId(id);
    this.box.className = "slot stack tight";
    show(
      this.box,
      h("h3", {}, title),
      this.state,
      h("div", { class: "row" }, h("label", { class: "pick" }, "Choose a file", this.input), this.remove),
    );
    this.input.addEventListener("change", () => this.input.files?.[0] && this.take(this.input.files[0]));
    this.box.addEventListener("dragover", () => this.box.classList.add("over"));
    this.box.addEventListener("dragleave", () => this.box.classList.remove("over"));
    this.box.addEventListener("drop", (event) => {
      this.box.classList.remove("over");
      event.stopPropagation();
      this.catch(event);
    });
    this.present([]);
  }

  get name(): string | undefined {
    return this.file?.name;
  }

  /** A file that cannot be read stops the verification: going on without it would check less than was asked. */
  async value(): Promise<T | undefined> {
    return this.reading?.catch((error: unknown) => {
      throw new Error(`${this.kind.title} cannot be read. ${messageOf(error)}`);
    });
  }

  /** Takes the file that was dropped. */
  catch(event: DragEvent): void {
    event.preventDefault();
    if (event.dataTransfer?.files[0]) this.take(event.dataTransfer.files[0]);
  }

  private take(file: File | undefined): void {
    this.file = file;
    // So that the same file can be chosen again after it has changed.
    this.input.value = "";
    this.reading = file && readFile(file, this.kind.limit).then((bytes) => this.kind.read(bytes));
    this.present([]);
    const presentIfCurrent = (details: Child): void => void (this.file === file && this.present(details));
    this.reading?.then(
      (value) => presentIfCurrent(h("div", { class: "muted" }, this.kind.describe?.(value))),
      (error: unknown) => presentIfCurrent(notice("bad", messageOf(error))),
    );
    this.onChange();
  }

  private present(details: Child): void {
    this.box.classList.toggle("filled", Boolean(this.file));
    this.remove.hidden = !this.file;
    show(
      this.state,
      this.file
        ? h("div", {}, h("code", {}, theirs(this.file.name)), details)
        : h("p", { class: "muted" }, this.kind.hint),
    );
  }
}
