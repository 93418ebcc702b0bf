// What systemd says of other people's units.
import { run } from "../linux/process/process.ts";

// deno-fmt-ignore
const PROPERTIES = [
  "Id", "Names", "ActiveState", "Job", "Type", "RefuseManualStart", "RefuseManualStop", "Accept",
  "Listen", "Paths", "Triggers", "TriggeredBy", "RequiredBy", "BoundBy", "ConsistsOf", "MainPID",
] as const;

/** A list is its items with spaces between. Only Listen and Paths have a line for each. */
export type UnitFacts = Record<typeof PROPERTIES[number], string>;

export function parseUnitFacts(text: string): UnitFacts[] {
  return text.split("\n\n").filter((block) => block.trim() !== "").map((block) => {
    const value = (name: string) =>
      [...block.matchAll(new RegExp(`^${name}=(.*)$`, "gm"))].map((match) => match[1]).join("\n");
    return Object.fromEntries(PROPERTIES.map((name) => [name, value(name)])) as UnitFacts;
  });
}

/** A name with a backslash in it comes in quotes. */
export function namesIn(list: string): string[] {
  return list.split(" ").filter(Boolean)
    .map((name) => name.startsWith('"') ? name.slice(1, -1).replaceAll("\\\\", "\\") : name);
}

/** Takes patterns too. */
export async function readUnitFacts(names: readonly string[]): Promise<UnitFacts[]> {
  if (names.length === 0) return [];
  return parseUnitFacts(await run(["systemctl", "show", "-p", PROPERTIES.join(), "--", ...names]));
}

export function isStopped({ ActiveState }: UnitFacts): boolean {
  return ActiveState === "inactive" || ActiveState === "failed";
}
