import { type Path, toText } from "../base/path.ts";
import type { PinnedPath } from "./schema.ts";
import { serializeSize, type Size } from "./size.ts";

/** An entry with no settings of its own is only its path, as every release has shown it. */
export function serializePinnedPath({ path, except, ...others }: PinnedPath): string | object {
  const settings = { ...others, except: except?.map(toText) };
  const own = Object.entries(settings).filter(([, value]) => value !== undefined);
  return own.length === 0 ? toText(path) : { path: toText(path), ...Object.fromEntries(own) };
}

/** A config, or the value of its `key`, as a user would write it. As JSON, it loads back the same. */
export function serializeConfig(value: unknown, key: string = ""): unknown {
  if (value === null || typeof value !== "object" || key === "exclude_globs") return value;
  if (key === "pinned_paths") return (value as PinnedPath[]).map(serializePinnedPath);
  if (Array.isArray(value)) return (value as Path[]).map(toText);
  if ("bytes" in value || "percent" in value) return serializeSize(value as Size);
  return Object.fromEntries(
    Object.entries(value).map(([name, one]) => [name, serializeConfig(one, name)]),
  );
}
