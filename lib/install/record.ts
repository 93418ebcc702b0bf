// install.json: what the machine was like before, so that uninstall can put it back.
import * as v from "valibot";
import { join, type Path } from "../base/path.ts";
import { type Format, parseStored, pathSchema } from "../base/stored.ts";
import { STATE_DIRECTORY } from "../config/locations.ts";
import type { Change } from "./change.ts";
import type { TargetRoot } from "./target_root.ts";

export const RECORD_FILE = join(STATE_DIRECTORY, "install.json");
const VERSION = 1;

export interface InstallRecord {
  /** The directories that install made. */
  directories: Path[];
  packages: string[];
  sysctls: Record<string, { earlier: number; set: number }>;
  /** The units that the package has enabled once. Its upgrades leave them as the owner has them. */
  enabled?: string[];
}

export const EMPTY_RECORD: InstallRecord = { directories: [], packages: [], sysctls: {} };

const matching = (pattern: RegExp) => v.pipe(v.string(), v.regex(pattern));
const FORMAT: Format<InstallRecord> = {
  versions: [VERSION],
  schema: v.object({
    directories: v.array(v.pipe(pathSchema, v.check((path) => /^\/[^\0]+$/.test(path)))),
    packages: v.array(matching(/^\w[\w.+:-]*$/)),
    sysctls: v.record(
      matching(/^\w+(\.\w+)+$/),
      v.object({ earlier: v.number(), set: v.number() }),
    ),
    enabled: v.optional(v.array(v.string())),
  }),
};

export function readRecord(target: TargetRoot): InstallRecord {
  const text = target.read(RECORD_FILE);
  return text === undefined ? EMPTY_RECORD : parseStored(text, FORMAT, target.locate(RECORD_FILE));
}

/** Writes the record as it stands when the change is made, not when it is planned. */
export function writeRecord(target: TargetRoot, record: InstallRecord): Change {
  const text = () => JSON.stringify({ version: VERSION, ...record }, null, 2) + "\n";
  return {
    description: `Note what to undo in ${target.show(RECORD_FILE)}`,
    apply: () => target.write(RECORD_FILE, text(), 0o644).apply(),
  };
}
