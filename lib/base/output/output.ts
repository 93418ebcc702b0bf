// Standard output: results, for a person or a pipe.
import { styleText } from "node:util";
import { sleepSync } from "../sleep.ts";

const encoder = new TextEncoder();

/** The reader has gone, as `head` does. Not an error: main.ts ends quietly. */
export class OutputClosed extends Error {}

/** Writes all of `data`, waiting where someone else has made the stream non-blocking. */
export function writeFully(stream: typeof Deno.stdout, data: Uint8Array | string): void {
  let rest = typeof data === "string" ? encoder.encode(data) : data;
  while (rest.length > 0) {
    try {
      rest = rest.subarray(stream.writeSync(rest));
    } catch (error) {
      if (error instanceof Deno.errors.BrokenPipe) throw new OutputClosed();
      if (!(error instanceof Deno.errors.WouldBlock)) throw error;
      sleepSync(1);
    }
  }
}

export function write(data: Uint8Array | string): void {
  writeFully(Deno.stdout, data);
}

export function print(...lines: readonly string[]): void {
  write(lines.join("\n") + "\n");
}

export function formatJson(value: unknown): string {
  // JSON escapes C0 controls by itself, but not DEL and C1, which terminals also obey.
  const escape = (c: string) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return JSON.stringify(value, null, 2).replace(/[\x7f-\x9f]/g, escape);
}

export function printJson(value: unknown): void {
  print(formatJson(value));
}

export function isInteractive(stream: typeof Deno.stdout): boolean {
  return stream.isTerminal() && Deno.env.get("TERM") !== "dumb";
}

export type Style = "bold" | "dim" | "red" | "green" | "yellow" | "blue" | "magenta" | "cyan";

export function paint(
  style: Style,
  text: string,
  stream: typeof Deno.stdout = Deno.stdout,
): string {
  const plain = Deno.env.get("NO_COLOR") || !isInteractive(stream);
  return plain ? text : styleText(style, text, { validateStream: false });
}

/** Aligns rows in columns. `align` has an "l" or "r" for each; the default is left. */
export function table(rows: readonly (readonly string[])[], align: string = ""): string[] {
  const widths: number[] = [];
  for (const row of rows) {
    row.forEach((cell, column) => widths[column] = Math.max(widths[column] ?? 0, cell.length));
  }
  return rows.map((row) =>
    row.map((cell, i) => align[i] === "r" ? cell.padStart(widths[i]!) : cell.padEnd(widths[i]!))
      .join("  ").trimEnd()
  );
}
