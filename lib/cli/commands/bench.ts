import { EXIT, Failure } from "../../base/errors.ts";
import { paint, print, printJson, type Style, table } from "../../base/output/output.ts";
import { formatBytes, formatDuration, plural } from "../../base/units.ts";
import { type BenchResult, compareColdAndWarm } from "../../bench/run.ts";
import type { Timing } from "../../bench/timing.ts";
import { type CommandSpec, countOption } from "../command.ts";

/** The fewest rounds whose median leaves out one that was disturbed. */
const DEFAULT_RUNS = "3";
const BAR_WIDTH = 36;
/** A smaller difference is the noise between two runs. */
const NOTABLE_RATIO = 1.1;

function verdict({ cold, warm }: BenchResult): string {
  const ratio = cold.seconds / warm.seconds;
  if (ratio < NOTABLE_RATIO) return "It hardly waits for the disk: ramcache gains it little here.";
  const saved = formatDuration(cold.seconds - warm.seconds);
  return `In RAM it is ${ratio.toFixed(1)} times as fast, which saves ${saved} a cold start.`;
}

function describeResult(result: BenchResult): string[] {
  const longest = Math.max(result.cold.seconds, result.warm.seconds);
  const row = (label: string, { seconds, diskBytes }: Timing, style: Style) => {
    const bar = "█".repeat(Math.max(Math.round(seconds / longest * BAR_WIDTH), 1));
    const traffic = `${formatBytes(diskBytes)} from disk`;
    return [label, paint(style, bar.padEnd(BAR_WIDTH)), formatDuration(seconds), traffic];
  };
  const stayed = `${formatBytes(result.stayedBytes)} could not be evicted: other programs hold it.`;
  return [
    `The command reads ${plural(result.files, "file")}, ${formatBytes(result.fileBytes)} in all.`,
    "",
    ...table([row("Cold", result.cold, "red"), row("In RAM", result.warm, "green")], "llrr"),
    "",
    verdict(result),
    ...result.stayedBytes > 0 ? [stayed] : [],
  ];
}

export const bench: CommandSpec<{ runs?: string; ignoreFailure?: boolean; json?: boolean }> = {
  name: "bench",
  summary: "time a command with its files cold, then in RAM",
  example: "sudo ramcache bench -- python3 -c pass",
  details: "The command really runs: once to find its files, then twice in each round, with no\n" +
    "input and its output discarded. Choose one that is safe to repeat. The median round is shown.\n" +
    "A running controller lets go of those files meanwhile, and learns nothing from it.",
  passThrough: true,
  untrackedReads: true,
  operands: [
    { name: "<COMMAND>", description: "the program to time", completes: "command" },
    { name: "[ARG...]", description: "its arguments, passed on as they are", completes: "file" },
  ],
  options: [
    { flags: "--runs <N>", description: `rounds to time (default: ${DEFAULT_RUNS})` },
    { flags: "--ignore-failure", description: "accept an exit code other than 0" },
    { flags: "--json", description: "print the result as JSON" },
  ],
  async run({ operands: [program, ...args], options, locations }): Promise<void> {
    const runs = countOption("--runs", options.runs ?? DEFAULT_RUNS);
    if (runs === 0) throw new Failure("--runs: expected at least 1, got 0", EXIT.usage);
    const settings = { runs, ignoreFailure: options.ignoreFailure ?? false };
    const result = await compareColdAndWarm([program!, ...args], settings, locations);
    if (!options.json) return print(...describeResult(result));
    printJson({
      files: result.files,
      file_bytes: result.fileBytes,
      not_evicted_bytes: result.stayedBytes,
      cold_seconds: result.cold.seconds,
      cold_disk_bytes: result.cold.diskBytes,
      warm_seconds: result.warm.seconds,
      warm_disk_bytes: result.warm.diskBytes,
    });
  },
};
