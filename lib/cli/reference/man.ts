import manifest from "../../../deno.json" with { type: "json" };
import { EXIT } from "../../base/errors.ts";
import { CONFIG_DIRECTORY, RUNTIME_DIRECTORY, STATE_DIRECTORY } from "../../config/locations.ts";
import type { CommandSpec } from "../command.ts";
import { acceptedFlags, type Entry, type Flag, type Operand, outline } from "./outline.ts";

const EXIT_MEANINGS: Record<keyof typeof EXIT, string> = {
  done: "Done.",
  failed: "Failed.",
  usage: "Bad usage, or a bad config.",
  notRunning: "From status: no controller is running.",
  busy: "Busy: try again later.",
};

const FILES = {
  [`${CONFIG_DIRECTORY}/config.jsonc`]: "The config. Without it, config.json there is read.",
  [RUNTIME_DIRECTORY]: "status.json, the metrics in ramcache.prom, locks and the RAM area.",
  [STATE_DIRECTORY]: "Usage history, pins to recover, and the record of what install changed.",
};

/** Text that roff shows as it is, and that can be pasted into a shell. */
function roff(text: string): string {
  const named: Record<string, string> = { "\\": "\\e", "-": "\\-", "'": "\\(aq", "`": "\\(ga" };
  const unicode = (c: string) => c.codePointAt(0)!.toString(16).toUpperCase().padStart(4, "0");
  return text.replace(/[-\\'`]|[^\n -~]/gu, (c) => named[c] ?? `\\[u${unicode(c)}]`)
    .replace(/^\./gm, "\\&.");
}

const bold = (text: string) => `\\fB${roff(text)}\\fR`;
const italic = (text: string) => `\\fI${roff(text)}\\fR`;
const sentence = (text: string) => roff(text.replace(/^./, (first) => first.toUpperCase()) + ".");
const item = (term: string, meaning: string) => `.TP\n${term}\n${meaning}`;

/** An indented paragraph is an example or a table, and keeps its lines. */
function paragraphs(text: string = ""): string[] {
  return text.split(/\n{2,}/).filter((paragraph) => paragraph.trim() !== "").map((paragraph) =>
    /^ /m.test(paragraph) ? `.PP\n.nf\n${roff(paragraph)}\n.fi` : `.PP\n${roff(paragraph.trim())}`
  );
}

function flagItem({ names, value, description, choices }: Flag): string {
  const term = names.map(bold).join(", ") + (value ? ` ${italic(value)}` : "");
  return item(term, sentence(description + (choices ? `: ${choices.join(", ")}` : "")));
}

function operandTerm({ label, choices, optional, many }: Operand): string {
  const term = (choices?.map(bold).join("|") ?? italic(label)) + (many ? "..." : "");
  return optional ? `[${term}]` : term;
}

function section({ words, spec, flags, operands }: Entry): string[] {
  const options = flags.length > 0 ? [`[${italic("OPTION")}...]`] : [];
  return [
    `.SS ${[bold(words.join(" ")), ...options, ...operands.map(operandTerm)].join(" ")}`,
    sentence(spec.summary),
    ...paragraphs(spec.details),
    ...operands.map((operand) => item(operandTerm(operand), sentence(operand.description))),
    ...flags.map(flagItem),
    ...spec.example ? [item("Example:", bold(spec.example))] : [],
  ];
}

export function manPage(program: CommandSpec): string {
  const { name, summary, details } = program;
  const [root, ...commands] = outline(program);
  const exitCodes = Object.entries(EXIT) as [keyof typeof EXIT, number][];
  return [
    `.TH ${name.toUpperCase()} 1 "" "${name} ${manifest.version}"`,
    ...[".SH NAME", `${name} \\- ${roff(summary)}`],
    ...[".SH SYNOPSIS", `${bold(name)} ${italic("COMMAND")} [${italic("ARGUMENT")}...]`],
    ...details ? [".SH DESCRIPTION", roff(details)] : [],
    ...[".SH COMMANDS", ...commands.filter(({ spec }) => spec.run).flatMap(section)],
    ...[".SH OPTIONS", "Where an environment variable is named, the option overrides it."],
    ...acceptedFlags(root!).map(flagItem),
    ...[".SH EXIT STATUS", "Unless a command says otherwise:"],
    ...exitCodes.map(([key, code]) => item(bold(String(code)), EXIT_MEANINGS[key])),
    ".SH FILES",
    ...Object.entries(FILES).map(([path, meaning]) => item(italic(path), roff(meaning))),
    ...[".SH SEE ALSO", ".BR vmtouch (8),", ".BR systemctl (1)", ""],
  ].join("\n");
}
