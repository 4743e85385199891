import type { Variant } from "./service.js";

/** Requests answered in time, as a percentage, for each variant that was run. */
export type Row = { title: string } & Record<Variant, number | undefined>;

const [WIDTH, LEFT, SCALE, TOP, BAR, GAP] = [820, 290, 4.6, 64, 14, 12];
const SERIES = [
  { key: "alone", name: "Connect alone", colour: "#c2410c" },
  { key: "shedding", name: "another limiter", colour: "#71717a" },
  { key: "admission", name: "admission, no options", colour: "#0b6bcb" },
] as const;

function text(x: number, y: number, content: string, attributes = ""): string {
  return `<text x="${x}" y="${y}" ${attributes}>${content}</text>`;
}

/** A group of bars for each shape. */
export function chart(rows: Row[]): string {
  const title = "Requests answered in time under overload, as a share of capacity";
  const parts = [text(12, 22, title, 'font-size="15" font-weight="bold"')];
  SERIES.forEach(({ name, colour }, i) => {
    parts.push(text(LEFT + i * 160, 46, `■ ${name}`, `fill="${colour}"`));
  });
  let y = TOP;
  for (const row of rows) {
    const top = y;
    for (const { key, colour } of SERIES) {
      const percent = row[key];
      if (percent === undefined) continue;
      const width = Math.max(1, Math.round(percent * SCALE));
      parts.push(
        `<rect x="${LEFT}" y="${y}" width="${width}" height="${BAR - 2}" fill="${colour}"/>`,
        text(LEFT + width + 5, y + 10, `${Math.round(percent)}%`, `fill="${colour}"`),
      );
      y += BAR;
    }
    parts.push(text(LEFT - 10, (top + y) / 2 + 3, row.title, 'text-anchor="end"'));
    y += GAP;
  }
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${y}" font-family="sans-serif" font-size="12" fill="#27272a">
<title>${title}</title>
<rect width="100%" height="100%" fill="white"/>
${parts.join("\n")}
</svg>
`;
}
