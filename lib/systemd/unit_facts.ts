// What systemd says of other people's units.
import { run } from "../linux/process/process.ts";
import { parseProperties } from "./properties.ts";

// deno-fmt-ignore
const PROPERTIES = [
  "Id", "Names", "ActiveState", "Job", "Type", "RefuseManualStart", "RefuseManualStop", "Accept",
  "Listen", "Paths", "Triggers", "TriggeredBy", "RequiredBy", "BoundBy", "ConsistsOf", "MainPID",
] as const;

/** A list is its items with spaces between. Only Listen and Paths have a line for each. */
export type UnitFacts = Record<typeof PROPERTIES[number], string>;

export function parseUnitFacts(text: string): UnitFacts[] {
  return text.split("\n\n").filter((block) => block.trim() !== "")
    .map((block) => parseProperties(block, PROPERTIES));
}

/** A name with a backslash in it comes in quotes. */
export function namesIn(list: string): string[] {
  return list.split(" ").filter(Boolean)
    .map((name) => name.startsWith('"') ? name.slice(1, -1).replaceAll("\\\\", "\\") : name);
}

/** `names` may be patterns, such as "*.socket". */
export async function readUnitFacts(names: readonly string[]): Promise<UnitFacts[]> {
  if (names.length === 0) return [];
  return parseUnitFacts(await run(["systemctl", "show", "-p", PROPERTIES.join(), "--", ...names]));
}

export function isStopped({ ActiveState }: UnitFacts): boolean {
  return ActiveState === "inactive" || ActiveState === "failed";
}
