// A picture of an inclusion path: the signed root on top, the entry at the foot, and beside each
// level the sibling whose hash the receipt gives.

import { type Bytes, toHex } from "../encoding/bytes.ts";
import type { Span, Step } from "../log/merkle.ts";
import { svg } from "../ui/dom.ts";

const [WIDTH, BOX_WIDTH, BOX_HEIGHT, LEVEL] = [390, 124, 32, 46];
const CENTER = WIDTH / 2;

export function pathPicture(index: number, leaf: Bytes, steps: Step[]): SVGElement {
  const top = (level: number): number => 1 + LEVEL * (steps.length - level);
  const levels = steps.map(({ sibling, parent, side }, level) => {
    const x = side === "left" ? 1 + BOX_WIDTH / 2 : WIDTH - 1 - BOX_WIDTH / 2;
    const above = top(level + 1);
    const isRoot = level === steps.length - 1;
    return [
      svg("path", {
        d: `M${x} ${top(level)}V${above + BOX_HEIGHT + 7}H${CENTER + (side === "left" ? -14 : 14)}V${above + BOX_HEIGHT}`,
      }),
      svg("path", { class: "computed", d: `M${CENTER} ${top(level)}V${above + BOX_HEIGHT}` }),
      box("sibling", x, top(level), spanName(sibling), sibling.hash),
      box(isRoot ? "computed end" : "computed", CENTER, above, isRoot ? "Root" : spanName(parent), parent.hash),
    ];
  });
  const label = `The inclusion path of entry ${index}: ${steps.length} hashes lead from it to the root.`;
  const frame = { class: "path", role: "img", "aria-label": label, viewBox: `0 0 ${WIDTH} ${top(0) + BOX_HEIGHT + 1}` };
  return svg("svg", frame, levels, box("computed end", CENTER, top(0), `Entry ${index}`, leaf));
}

function box(kind: string, x: number, y: number, name: string, hash: Bytes): SVGElement {
  return svg(
    "g",
    { class: kind },
    svg("title", {}, toHex(hash)),
    svg("rect", { x: x - BOX_WIDTH / 2, y, width: BOX_WIDTH, height: BOX_HEIGHT, rx: 5 }),
    svg("text", { x, y: y + 13.5 }, name),
    svg("text", { class: "hash", x, y: y + 26 }, `${toHex(hash).slice(0, 12)}…`),
  );
}

function spanName({ start, end }: Span): string {
  return end - start === 1 ? `Entry ${start}` : `${start}–${end - 1}`;
}
