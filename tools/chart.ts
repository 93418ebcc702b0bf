// ./task chart   draws docs/comparison.svg from what `./task bench` last saved
import { Failure } from "../lib/base/errors.ts";
import { toPath } from "../lib/base/path.ts";
import { readText } from "../lib/linux/files/fs.ts";
import { must, tool } from "./project.ts";

const TARGET = "docs/comparison.svg";
const [WIDTH, LABEL_WIDTH, BAR_WIDTH, ROW_HEIGHT] = [760, 170, 480, 26];
const COLOURS = { ours: "#1a7f37", others: "#8b949e" };

interface Panel {
  title: string;
  benchmark: string;
  /** The benchmark's name for the figure of each bar, by its label. */
  bars: Record<string, string>;
}

const PANELS: readonly Panel[] = [
  {
    title: "Starting gcc, Python, npm, git and Chromium from a slow disk",
    benchmark: "learned",
    bars: {
      "No cache": "Start time: no ramcache",
      "ramcache": "Start time: learned",
    },
  },
  {
    title: "Loading what they read, after a boot",
    benchmark: "learned",
    bars: { "vmtouch -t": "Warm-up: familiar, vmtouch -t", "ramcache": "Warm-up: familiar" },
  },
  {
    title: "Written to the disk in 15 minutes, by a home server with nine services",
    benchmark: "whole_machine",
    bars: {
      "No tool": "first, none, bytes",
      "log2ram": "first, log2ram, bytes",
      "log2ram, same paths": "first, log2ram-alike, bytes",
      "ramcache": "first, ramcache, bytes",
    },
  },
  {
    title: "Page cache taken by copying 4 GiB",
    benchmark: "nocache",
    bars: { "Debian's nocache": "Peak cache, nocache", "ramcache": "Peak cache, per-file" },
  },
];

function readFigure(benchmark: string, what: string): { value: number; unit: string } {
  const file = `dist/bench/${benchmark}.json`;
  const rows: { what: string; value: number; unit: string }[] = JSON.parse(readText(toPath(file)));
  const row = rows.find((one) => one.what === what);
  if (row !== undefined) return row;
  throw new Failure(`${file} has no "${what}". Run: ./task bench ${benchmark}`);
}

/** Its rows, each to be drawn from the top left corner. */
function draw({ title, benchmark, bars }: Panel): string[] {
  const figures = Object.entries(bars)
    .map(([label, what]) => ({ label, ...readFigure(benchmark, what) }));
  const longest = Math.max(...figures.map(({ value }) => value));
  const rows = figures.map(({ label, value, unit }) => {
    const width = Math.max(Math.round(value / longest * BAR_WIDTH), 1);
    const colour = label === "ramcache" ? COLOURS.ours : COLOURS.others;
    const reading = `${value.toFixed(value < 10 ? 1 : 0)} ${unit}`;
    return `<text x="${LABEL_WIDTH - 10}" y="15" text-anchor="end">${label}</text>` +
      `<rect x="${LABEL_WIDTH}" width="${width}" height="20" rx="3" fill="${colour}" />` +
      `<text x="${LABEL_WIDTH + width + 8}" y="15">${reading}</text>`;
  });
  return [`<text x="16" y="18" font-weight="bold">${title}</text>`, ...rows];
}

await tool(async () => {
  const rows = PANELS.flatMap(draw)
    .map((row, i) => `  <g transform="translate(0 ${8 + i * ROW_HEIGHT})">${row}</g>\n`);
  const size = `viewBox="0 0 ${WIDTH} ${rows.length * ROW_HEIGHT + 16}" width="${WIDTH}"`;
  const svg =
    `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="14" fill="#1f2328">
  <title>ramcache beside vmtouch, log2ram and nocache. Shorter is better.</title>
  <rect width="100%" height="100%" rx="6" fill="#ffffff" />
${rows.join("")}</svg>\n`;
  await Deno.writeTextFile(TARGET, svg);
  await must([Deno.execPath(), "fmt", "-q", TARGET]);
  console.log(`Drew ${TARGET}`);
});
