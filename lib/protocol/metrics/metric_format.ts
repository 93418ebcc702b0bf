// Prometheus's text format.
import { printable } from "../../base/escape.ts";

export type Sample = [value: number, labels?: string];

function escaped(value: string): string {
  // The format has escapes for these three alone, so other controls are spelt out first.
  return value.split("\n").map(printable).join("\n").replace(/["\\]/g, "\\$&")
    .replaceAll("\n", "\\n");
}

export function labels(values: Readonly<Record<string, string>>): string {
  return `{${Object.entries(values).map(([name, value]) => `${name}="${escaped(value)}"`)}}`;
}

export function family(name: string, help: string, samples: readonly Sample[]): string[] {
  // Two names that are not UTF-8 can read the same, and a repeated series voids the whole file.
  const series = new Map(samples.map(([value, labels = ""]) => [labels, value]));
  return series.size === 0 ? [] : [
    `# HELP ramcache_${name} ${help}`,
    `# TYPE ramcache_${name} gauge`,
    ...[...series].map(([labels, value]) => `ramcache_${name}${labels} ${value}`),
  ];
}
