import type { CommandSpec, OperandSpec } from "../command.ts";
import { acceptedFlags, type Entry, type Flag, outline, singleQuoted } from "./outline.ts";

const ACTIONS = { file: "_files", directory: "_files -/", command: "_normal" };

function action({ choices, completes }: Pick<OperandSpec, "choices" | "completes">): string {
  return completes ? ACTIONS[completes] : choices ? `(${choices.join(" ")})` : " ";
}

function flagSpecs(flag: Flag): string[] {
  const help = `[${flag.description.replace(/[\\[\]:]/g, "\\$&")}]`;
  return flag.names.map((name) =>
    (flag.repeatable ? "*" : "") + name +
    (flag.value
      ? `${name.startsWith("--") ? "=" : "+"}${help}:${flag.value}:${action(flag)}`
      : help)
  );
}

function operandSpecs({ spec, operands, children }: Entry): string[] {
  if (children.length > 0) return [":command:->name", "*::argument:->rest"];
  if (spec.passThrough) return ["(-):command:_command_names -e", "*::argument:_normal"];
  return operands.map((operand) =>
    `${operand.many ? "*" : operand.optional ? ":" : ""}:${operand.label}:${action(operand)}`
  );
}

function completer(entry: Entry): string {
  const name = `_${entry.words.join("_")}`;
  const specs = [...acceptedFlags(entry).flatMap(flagSpecs), ...operandSpecs(entry)];
  const parse = specs.map((spec) => ` \\\n    ${singleQuoted(spec)}`).join("");
  if (entry.children.length === 0) return `${name}() {\n  _arguments -S${parse}\n}\n`;
  const commands = entry.children.map(({ name, summary }) => singleQuoted(`${name}:${summary}`));
  return `${name}() {
  local curcontext=$curcontext state state_descr line ret=1
  local -A opt_args
  local -a names=(
    ${commands.join("\n    ")}
  )
  _arguments -C${parse} && ret=0
  case $state in
    name) _describe command names && ret=0 ;;
    rest) (( $+functions[${name}_$words[1]] )) && ${name}_$words[1] && ret=0 ;;
  esac
  return ret
}
`;
}

/** Works from a directory in $fpath, and when sourced. */
export function zshCompletions(program: CommandSpec): string {
  const { name } = program;
  return `#compdef ${name}

${outline(program).map(completer).join("\n")}
if [[ $funcstack[1] == _${name} ]]; then _${name} "$@"; else compdef _${name} ${name}; fi
`;
}
