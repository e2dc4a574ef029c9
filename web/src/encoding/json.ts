// RFC 8259. `JSON.parse` will not do for evidence: it drops the first of two members of one name,
// reads 1.0 as 1, and rounds large integers, so two readers could see two documents in one file.

import { fail } from "../fault.ts";
import { Members, type Value } from "./value.ts";

const MAX_DEPTH = 127;
const MAX_VALUES = 1_000_000;
const NUMBER = /-?(?:0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?/y;
const LITERALS = [
  ["true", true],
  ["false", false],
  ["null", null],
] as const;

export function parseJson(text: string, what: string): Value {
  const parser = new Parser(text, what);
  const value = parser.value(0);
  if (parser.peek() !== undefined) parser.invalid("there is more after the value");
  return value;
}

/** Values that follow each other, as in JSON Lines. */
export function* parseJsonSequence(text: string, what: string): Generator<Value> {
  const parser = new Parser(text, what);
  while (parser.peek() !== undefined) yield parser.value(0);
}

/** The text of the value that `names` lead to, exactly as it is written. */
export function writtenAt(text: string, names: string[]): string | undefined {
  return new Parser(text, "the document").written(names);
}

class Parser {
  private at = 0;
  private values = 0;

  constructor(
    private readonly text: string,
    private readonly what: string,
  ) {}

  value(depth: number): Value {
    if (++this.values > MAX_VALUES) this.invalid(`it has more than the limit of ${MAX_VALUES} values`);
    const next = this.peek();
    if (next === '"') return this.string();
    if (next === "[" || next === "{") {
      if (depth >= MAX_DEPTH) this.invalid(`it nests deeper than ${MAX_DEPTH} levels`);
      if (next === "[") return this.list("]", () => this.value(depth + 1));
      return new Members(this.list("}", () => [this.name(), this.value(depth + 1)] as const));
    }
    for (const [word, value] of LITERALS) {
      if (this.text.startsWith(word, this.at)) {
        this.at += word.length;
        return value;
      }
    }
    return this.number();
  }

  written([wanted, ...deeper]: string[]): string | undefined {
    const [next, start] = [this.peek(), this.at];
    if (wanted === undefined || next !== "{") {
      this.value(0);
      return wanted === undefined ? this.text.slice(start, this.at) : undefined;
    }
    const found = this.list("}", () => (this.name() === wanted ? this.written(deeper) : void this.value(0)));
    return found.find((text) => text !== undefined);
  }

  /** The next character that is not white space. */
  peek(): string | undefined {
    while (" \t\r\n".includes(this.text[this.at] ?? "end")) this.at++;
    return this.text[this.at];
  }

  invalid(problem: string): never {
    const line = this.text.slice(0, this.at).split("\n").length;
    fail(`${this.what} is not valid JSON at line ${line}: ${problem}`);
  }

  private list<T>(close: string, read: () => T): T[] {
    this.at++;
    const items: T[] = [];
    while (this.peek() !== close) {
      if (items.length > 0) this.expect(",");
      items.push(read());
    }
    this.at++;
    return items;
  }

  private name(): string {
    if (this.peek() !== '"') this.invalid("expected a name in quotes");
    const name = this.string();
    this.expect(":");
    return name;
  }

  private expect(mark: string): void {
    if (this.peek() !== mark) this.invalid(this.at < this.text.length ? `expected "${mark}"` : "it ends too soon");
    this.at++;
  }

  private string(): string {
    let end = this.at + 1;
    while (end < this.text.length && this.text[end] !== '"') end += this.text[end] === "\\" ? 2 : 1;
    let text: string;
    try {
      text = JSON.parse(this.text.slice(this.at, end + 1)) as string;
    } catch {
      this.invalid("a string is not closed, or holds a control character or a bad escape");
    }
    if (/\p{Surrogate}/u.test(text)) this.invalid("a string holds a lone surrogate");
    this.at = end + 1;
    return text;
  }

  /** An integer of more than 64 bits is read as a float, and so is -0. */
  private number(): bigint | number {
    NUMBER.lastIndex = this.at;
    const [written, fraction, exponent] = NUMBER.exec(this.text) ?? this.invalid("expected a value");
    if (!Number.isFinite(Number(written))) this.invalid("a number is out of range");
    this.at += written.length;
    if (fraction !== undefined || exponent !== undefined || written === "-0") return Number(written);
    const integer = BigInt(written);
    return integer >= -(2n ** 63n) && integer < 2n ** 64n ? integer : Number(written);
  }
}
