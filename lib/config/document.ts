// From the bytes of a config file to a tree that remembers its lines.
import { legacyHookDecode } from "@exodus/bytes/encoding-lite.js";
import * as jsonc from "jsonc-parser";

/** No setting is nested more than five deep, and the parser recurses. */
const MAX_DEPTH = 32;
/** A file of the largest size holds this many only if its paths are under 12 characters. */
const MAX_VALUES = 65_536;

const EXPECTED: Record<string, string> = {
  InvalidSymbol: "a value, or a key in double quotes",
  InvalidNumberFormat: "a number",
  PropertyNameExpected: "a key in double quotes",
  ValueExpected: "a value",
  ColonExpected: "a colon",
  CommaExpected: "a comma",
  CloseBraceExpected: "a closing }",
  CloseBracketExpected: "a closing ]",
  EndOfFileExpected: "the end of the file",
  UnexpectedEndOfComment: "the */ that ends this comment",
  UnexpectedEndOfString: "a closing quote",
  UnexpectedEndOfNumber: "the rest of the number",
  InvalidUnicode: "four hexadecimal digits after \\u",
  InvalidEscapeCharacter: "\\\\ for a backslash",
  InvalidCharacter: "text without control characters",
};

/** Something wrong at one line of a config. `found` is the text that stands there. */
export interface Mistake {
  line: number;
  message: string;
  found?: string;
}

export class SyntaxProblem extends Error implements Mistake {
  constructor(readonly line: number, message: string, readonly found?: string) {
    super(message);
  }
}

/** Text pasted from a web page is indented with no-break spaces. Offsets stay as they are. */
export function withPlainIndents(text: string): string {
  return text.replace(/^[ \t\xa0]+/gm, (indent) => " ".repeat(indent.length));
}

/** The way to a value: ["write_cache", "pinned_paths", 0]. */
export type KeyPath = readonly (string | number)[];

/** Follows `at` as far as it exists. Of a repeated key, the last one counts. */
export function descend(
  node: jsonc.Node | undefined,
  at: KeyPath,
): { node: jsonc.Node | undefined; rest: KeyPath } {
  const [step, ...rest] = at;
  const next = typeof step === "string"
    ? node?.children?.findLast((entry) => entry.children?.[0]?.value === step)?.children?.[1]
    : node?.children?.[step ?? -1];
  return next === undefined ? { node, rest: at } : descend(next, rest);
}

export class Document {
  /** The file as UTF-8, unless a byte-order mark names another encoding. */
  readonly source: string;
  readonly #text: string;
  readonly #root: jsonc.Node | undefined;
  /** The line of each offset, made when the first is asked for. */
  #lines: Uint32Array | undefined;

  constructor(bytes: Uint8Array) {
    this.source = legacyHookDecode(bytes);
    this.#text = withPlainIndents(this.source);
    this.#checkTokens();
    const errors: jsonc.ParseError[] = [];
    const leniency = { allowTrailingComma: true, allowEmptyContent: true };
    this.#root = jsonc.parseTree(this.#text, errors, leniency);
    if (errors[0] !== undefined) throw this.#explain(errors[0]);
  }

  /** Runs before the parser, which recurses. */
  #checkTokens(): void {
    const scanner = jsonc.createScanner(this.#text, true);
    let [depth, values] = [0, 0];
    for (scanner.scan(); scanner.getTokenOffset() < this.#text.length; scanner.scan()) {
      const offset = scanner.getTokenOffset();
      const start = this.#text[offset]!;
      if ("]}".includes(start)) depth = Math.max(depth - 1, 0);
      if ("[{".includes(start) && ++depth > MAX_DEPTH) {
        throw new SyntaxProblem(this.#lineAt(offset), `nested more than ${MAX_DEPTH} levels deep`);
      }
      if (start === "," && ++values > MAX_VALUES) {
        throw new SyntaxProblem(this.#lineAt(offset), `more than ${MAX_VALUES} values`);
      }
      const token = this.#text.slice(offset, scanner.getPosition());
      if (token.includes("\ufffd") || token.includes("\0")) {
        const cause = token.includes("\0") ? "holds NUL bytes, as UTF-16 does" : "is not UTF-8";
        throw new SyntaxProblem(this.#lineAt(offset), `this text ${cause}; save the file as UTF-8`);
      }
    }
  }

  #explain({ error, offset, length }: jsonc.ParseError): SyntaxProblem {
    const found = this.#text.slice(offset, offset + Math.min(length, 40)) || "nothing";
    const key = jsonc.getLocation(this.#text, offset).path.filter((k) =>
      typeof k === "string" && k
    );
    const expected = EXPECTED[jsonc.printParseErrorCode(error)] ?? "JSON";
    const where = key.length > 0 ? `${key.join(".")}: ` : "";
    return new SyntaxProblem(this.#lineAt(offset), `${where}expected ${expected}`, found);
  }

  #lineAt(offset: number): number {
    if (this.#lines === undefined) {
      const lines = this.#lines = new Uint32Array(this.#text.length + 1);
      let [line, start] = [1, 0];
      for (const { index } of this.#text.matchAll(/\r(?!\n)|\n|$/g)) {
        lines.fill(line++, start, start = index + 1);
      }
    }
    return this.#lines[offset]!;
  }

  /** The line of a comment with bytes that are not text. Writing `source` back would lose them. */
  get undecodableLine(): number | undefined {
    const offset = this.source.indexOf("\ufffd");
    return offset < 0 ? undefined : this.#lineAt(offset);
  }

  get value(): unknown {
    return this.#root === undefined ? {} : jsonc.getNodeValue(this.#root);
  }

  /** Where a value stands, and how it was written. A missing one is where it would belong. */
  locate(at: KeyPath): { line: number; source: string } {
    const { offset = 0, length = 0 } = descend(this.#root, at).node ?? {};
    const source = this.#text.slice(offset, offset + length).replace(/\s+/g, " ");
    return {
      line: this.#lineAt(offset),
      source: source.length > 60 ? source.slice(0, 60) + "…" : source,
    };
  }

  /** The keys of the object at `at`, in the order written. */
  keys(at: KeyPath): { name: string; line: () => number }[] {
    const { node, rest } = descend(this.#root, at);
    if (node?.type !== "object" || rest.length > 0) return [];
    return node.children!.map((entry) => ({
      name: entry.children![0]!.value,
      line: () => this.#lineAt(entry.offset),
    }));
  }
}
