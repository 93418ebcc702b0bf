import type { CommandSpec, OperandSpec } from "../command.ts";
import { acceptedFlags, type Entry, outline, singleQuoted } from "./outline.ts";

/** "file", "directory", "command", or "=" and a list of words. */
function offer(value: Pick<OperandSpec, "choices" | "completes"> | undefined): string {
  return singleQuoted(value?.completes ?? `=${value?.choices?.join(" ") ?? ""}`);
}

function describe(entry: Entry): string {
  const flags = acceptedFlags(entry);
  const values = flags.filter(({ value }) => value !== undefined)
    .flatMap((flag) => flag.names.map((name) => `[${name}]=${offer(flag)}`));
  return `    ${singleQuoted(entry.words.join(" "))})
      children=${singleQuoted(entry.children.map(({ name }) => name).join(" "))}
      flags=${singleQuoted(flags.flatMap(({ names }) => names).join(" "))}
      values=(${values.join(" ")})
      operand=${offer(entry.operands[0])}
      ;;`;
}

/** Works alone, and hands a wrapped command to bash-completion where that is loaded. */
export function bashCompletions(program: CommandSpec): string {
  const { name } = program;
  return `# bash completions for ${name}

_${name}_describe() {
  case $1 in
${outline(program).map(describe).join("\n")}
  esac
}

_${name}_offer() {
  local how
  case $1 in
    =*) how=(-W "\${1#=}") ;;
    *) how=(-A "$1") && compopt -o filenames 2>/dev/null ;;
  esac
  mapfile -t COMPREPLY < <(compgen "\${how[@]}" -- "$2")
}

_${name}() {
  local command=${name} current=$2 children flags operand pending word i
  local -A values
  _${name}_describe "$command"
  for ((i = 1; i < COMP_CWORD; i++)); do
    word=\${COMP_WORDS[i]}
    if [[ $pending ]]; then
      [[ $word == = ]] || pending=
    elif [[ $word == -* ]]; then
      pending=\${values[$word]-}
    elif [[ " $children " == *" $word "* ]]; then
      command+=" $word"
      _${name}_describe "$command"
    elif [[ $operand == command ]]; then
      if declare -F _command_offset >/dev/null; then _command_offset "$i"; else
        _${name}_offer file "$current"
      fi
      return
    fi
  done
  if [[ $pending ]]; then
    _${name}_offer "$pending" "$current"
  elif [[ $current == -* ]]; then
    _${name}_offer "=$flags" "$current"
  elif [[ $children ]]; then
    _${name}_offer "=$children" "$current"
  else
    _${name}_offer "$operand" "$current"
  fi
}

complete -F _${name} ${name}
`;
}
