// The variables that a shell script sets, found without running any of it.
import { trimBlanks } from "./tool.ts";

interface ShellVariables {
  /** A plain variable is a list of one. What only a shell could expand still starts with `$`. */
  values: Map<string, string[]>;
  /** The statements that are no assignments. */
  commands: string[];
}

const BETWEEN = /(?:[ \t\n;]|\\\n|#.*)+/y;
const ASSIGNMENT =
  /(?:(?:export|readonly|declare|typeset)[ \t]+(?:-\w+[ \t]+)*)?([A-Za-z_]\w*)[ \t]*(\+?)=(?:[ \t]+(?=[^ \t\n#]))?/y;
const SUBSTITUTION = /\$\((?:[^()]|\([^()]*\))*\)|`[^`]*`/.source;
const WORD_PART = new RegExp(
  `'[^']*'|"(?:${SUBSTITUTION}|\\\\[^]|[^"\\\\])*"|${SUBSTITUTION}|\\\\[^]|\\$\\{[^}]*\\}|\\$\\w*|[^ \\t\\n;()'"\\\\$\`]+`,
  "y",
);
const EXPANSION = new RegExp(
  `\\\\([$"\\\\\`\\n])|${SUBSTITUTION}|\\$\\{(\\w+)(?:\\[[@*]\\])?\\}|\\$(\\w+)`,
  "g",
);
/** A few lines that each double a variable would otherwise fill the memory. */
const MAX_EXPANSION = 65536;

class Reader implements ShellVariables {
  readonly values = new Map<string, string[]>();
  readonly commands: string[] = [];
  #at = 0;

  constructor(readonly text: string) {
    for (this.#take(BETWEEN); this.#at < text.length; this.#take(BETWEEN)) {
      const start = this.#at;
      if (this.#assignment()) continue;
      this.#at = start;
      this.commands.push(trimBlanks(this.#take(/[^\n]+/y)![0]));
    }
  }

  #take(pattern: RegExp): RegExpExecArray | null {
    pattern.lastIndex = this.#at;
    const match = pattern.exec(this.text);
    if (match) this.#at = pattern.lastIndex;
    return match;
  }

  #assignment(): boolean {
    const [, name, appends] = this.#take(ASSIGNMENT) ?? [];
    if (name === undefined) return false;
    const earlier = appends ? this.values.get(name) ?? [] : [];
    const words = this.#take(/\(/y) ? this.#array(earlier) : [earlier.join("") + this.#word()];
    if (words === undefined || this.#take(/['"`(]/y)) return false; // opened, and never closed
    this.values.set(name, words);
    return true;
  }

  #array(earlier: readonly string[]): string[] | undefined {
    const words = [...earlier];
    for (this.#take(BETWEEN); !this.#take(/\)/y); this.#take(BETWEEN)) {
      const start = this.#at;
      words.push(this.#word());
      if (this.#at === start) return undefined;
    }
    return words;
  }

  #word(): string {
    let word = "";
    for (let match; (match = this.#take(WORD_PART));) {
      const [part] = match;
      if (part.startsWith("'")) word += part.slice(1, -1);
      else if (part.startsWith("\\")) word += part.slice(1).replace("\n", "");
      else word += this.#expand(part.startsWith('"') ? part.slice(1, -1) : part);
    }
    return word;
  }

  #expand(text: string): string {
    return text.replace(EXPANSION, (whole, escaped?: string, braced?: string, bare?: string) => {
      if (escaped !== undefined) return escaped.replace("\n", "");
      const name = braced ?? bare;
      if (name === undefined) return "$(...)";
      const value = this.values.get(name)?.join(" ");
      return value !== undefined && value.length <= MAX_EXPANSION ? value : whole;
    });
  }
}

export function readShellVariables(text: string): ShellVariables {
  return new Reader(text);
}
