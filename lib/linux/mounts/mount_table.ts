import { isWithin, normalize, type Path } from "../../base/path.ts";
import { readKernelFile } from "../files/fs.ts";
import { deviceNumber } from "../files/stat.ts";

export interface Mount {
  id: number;
  parentId: number;
  device: number;
  /** The directory of the filesystem that is mounted: not "/" for a bind mount or a subvolume. */
  root: Path;
  point: Path;
  options: string[];
  /** "shared:1", "master:2" and the like. */
  propagation: string[];
  type: string;
  source: Path;
  filesystemOptions: string[];
}

/** The kernel writes white space and backslashes in its tables as octal escapes. */
export function unescapeField(field: string = ""): Path {
  return field.replace(
    /\\([0-7]{3})/g,
    (_, octal) => String.fromCharCode(parseInt(octal, 8)),
  ) as Path;
}

export function parseMountInfo(text: string): Mount[] {
  return text.split("\n").filter((line) => line !== "").map((line) => {
    const fields = line.split(" ");
    const separator = fields.indexOf("-", 6);
    const [major, minor] = fields[2]!.split(":").map(Number);
    return {
      id: Number(fields[0]),
      parentId: Number(fields[1]),
      device: deviceNumber(major!, minor!),
      root: unescapeField(fields[3]),
      point: unescapeField(fields[4]),
      options: fields[5]!.split(","),
      propagation: fields.slice(6, separator),
      type: fields[separator + 1]!,
      source: unescapeField(fields[separator + 2]),
      filesystemOptions: (fields[separator + 3] ?? "").split(",").map(unescapeField),
    };
  });
}

export function readMounts(pid: number | "self" = "self"): Mount[] {
  return parseMountInfo(readKernelFile(`/proc/${pid}/mountinfo`));
}

/** The mount that a lookup of the canonical `path` ends on. Covered mounts do not count. */
export function mountHolding(path: Path, mounts: readonly Mount[]): Mount | undefined {
  const onTheWay = mounts.filter((mount) => isWithin(path, mount.point))
    .sort((a, b) => a.point.length - b.point.length);
  const childOf = (parent: Mount) =>
    onTheWay.find((mount) => mount !== parent && mount.parentId === parent.id);
  let current = onTheWay.find((mount) =>
    !onTheWay.some((other) => other !== mount && other.id === mount.parentId)
  );
  for (let next = current; next !== undefined; next = childOf(next)) current = next;
  return current;
}

/** What `ours` call the file that is at `path` among `theirs`, the mounts of another namespace. */
export function translatePath(
  path: Path,
  theirs: readonly Mount[],
  ours: readonly Mount[],
): Path[] {
  const rebase = (at: Path, from: Path, to: Path) =>
    normalize(`${to}/${at.slice(from.length)}` as Path);
  const mount = mountHolding(path, theirs);
  if (mount === undefined) return [];
  const onDevice = rebase(path, mount.point, mount.root);
  return ours.filter(({ device, root }) => device === mount.device && isWithin(onDevice, root))
    .map(({ root, point }) => rebase(onDevice, root, point));
}
