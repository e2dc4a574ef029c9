// What this browser keeps about the log. Where it refuses storage, things last until the page is left.

class Kept {
  private value: string | undefined;

  constructor(
    private readonly name: string,
    private readonly area: "localStorage" | "sessionStorage",
  ) {
    this.storage((storage, key) => (this.value = storage.getItem(key) ?? undefined));
  }

  get(): string | undefined {
    return this.value;
  }

  set(value: string | undefined): void {
    this.value = value;
    this.storage((storage, key) => (value === undefined ? storage.removeItem(key) : storage.setItem(key, value)));
  }

  private storage(use: (storage: Storage, key: string) => unknown): void {
    try {
      use(window[this.area], `tallylog ${location.pathname} ${this.name}`);
    } catch {
      // The copy in memory serves.
    }
  }
}

/** An auditor's token, which goes when the tab is closed. */
export const token = new Kept("token", "sessionStorage");
/** The trust file that the user pinned. */
export const pinned = new Kept("trust", "localStorage");
/** The newest head that verified, in base64. */
export const lastHead = new Kept("head", "localStorage");
