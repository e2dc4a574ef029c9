// CSV files in which no cell is a formula.

import { type Bytes, concat, utf8 } from "./bytes.ts";

export type Cell = string | number | boolean | null | undefined | Cell[];
export type Row = Record<string, Cell>;

/** Also where a spreadsheet splits at semicolons. */
const FORMULA = /(^|[,;])([ "]*)([=+\-@＝＋－＠])/g;

export function csv(columns: string[], rows: Iterable<Row>): Bytes {
  const line = (cells: Cell[]): Bytes => utf8(`${cells.map(quoted).join(",")}\r\n`);
  return concat([utf8("\ufeff"), line(columns), ...Array.from(rows, (row) => line(columns.map((name) => row[name])))]);
}

function quoted(cell: Cell): string {
  const text = Array.isArray(cell) ? cell.join(" ") : String(cell ?? "");
  const plain = text.replace(/[^ -~\x80-\uffff]/g, " ").replace(FORMULA, "$1$2'$3");
  return `"${plain.replaceAll('"', '""')}"`;
}
