export interface Panel {
  title: string;
  /** Calls answered in time, as a percentage of capacity, for each load. */
  library: number[];
  alone: number[];
}

const [WIDTH, LEFT, PLOT, TOP, HEIGHT, MAX] = [290, 48, 220, 72, 180, 130];
const SERIES = [
  { key: "library", name: "with admission", colour: "#0b6bcb" },
  { key: "alone", name: "Connect alone", colour: "#c2410c" },
] as const;

function text(x: number, y: number, content: string, attributes = 'text-anchor="middle"'): string {
  return `<text x="${x}" y="${y}" ${attributes}>${content}</text>`;
}

/** One panel for each scenario: useful work against load. */
export function chart(loads: number[], panels: Panel[]): string {
  const y = (percent: number): number => Math.round(TOP + HEIGHT * (1 - percent / MAX));
  const parts = [
    text(
      12,
      22,
      "Calls answered in time, as a share of capacity",
      'font-size="15" font-weight="bold"',
    ),
  ];
  SERIES.forEach(({ name, colour }, i) => {
    parts.push(text(600 + i * 135, 22, `● ${name}`, `fill="${colour}" font-size="13"`));
  });
  panels.forEach((panel, index) => {
    const left = index * WIDTH + LEFT;
    const x = (i: number): number => Math.round(left + 10 + ((PLOT - 20) * i) / (loads.length - 1));
    parts.push(
      text(left + PLOT / 2, TOP - 14, panel.title, 'text-anchor="middle" font-weight="bold"'),
    );
    for (const percent of [0, 50, 100]) {
      parts.push(
        `<path d="M${left} ${y(percent)}h${PLOT}" stroke="#d4d4d8"/>`,
        text(left - 6, y(percent) + 4, `${percent}%`, 'text-anchor="end"'),
      );
    }
    parts.push(
      ...loads.map((load, i) => text(x(i), TOP + HEIGHT + 18, `${load}×`)),
      text(left + PLOT / 2, TOP + HEIGHT + 36, "load, in times capacity"),
    );
    for (const { key, colour } of SERIES.toReversed()) {
      const points = panel[key].map((percent, i) => [x(i), y(percent)]);
      parts.push(
        `<polyline points="${points.join(" ")}" fill="none" stroke="${colour}" stroke-width="2"/>`,
      );
      parts.push(
        ...points.map(([cx, cy]) => `<circle cx="${cx}" cy="${cy}" r="3.5" fill="${colour}"/>`),
      );
    }
  });
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH * panels.length} 300" font-family="sans-serif" font-size="12" fill="#27272a">
<title>Calls answered in time under overload</title>
<rect width="100%" height="100%" fill="white"/>
${parts.join("\n")}
</svg>
`;
}
