// Bytes, flushes and writers, for people.
import { printable } from "../../base/escape.ts";
import { formatBytes, formatCount } from "../../base/units.ts";
import type { Wear, Writer } from "../../protocol/wear.ts";

/** A day's count is scaled up from a shorter time, so it has no more than three digits of meaning. */
export function formatFlushes(count: number): string {
  return formatCount(Number(count.toPrecision(3)));
}

/** "1.2 GiB and 43,200 flushes". */
export function formatWear({ bytes, flushes }: Wear): string {
  return `${formatBytes(bytes)} and ${formatFlushes(flushes)} flushes`;
}

export function formatWriters(writers: readonly Writer[]): string {
  return printable(
    writers.map(({ kind, name }) =>
      kind === "container" ? `container ${name}` : name.replace(/\.service$/, "")
    ).join(", "),
  );
}
