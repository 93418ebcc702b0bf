// On Linux 6.18, reading the memory.stat of a cgroup can leave it standing still for two seconds,
// however busy the cgroups below it are: a child whose own counts are due to be added up stops
// telling its ancestors of changes. Reading that child's file ends this.
import { join, type Path } from "../../base/path.ts";
import { O, open } from "../fd.ts";
import { unless } from "../libc.ts";
import { GONE_OR_CLOSED, walkCgroups } from "./cgroup.ts";

/** EAGAIN means that nocache has a lease on the file, and nocache reads it often enough itself. */
const OUT_OF_REACH = [...GONE_OR_CLOSED, "EAGAIN"] as const;
const buffer = new Uint8Array(1);

/** Parents come first, since a read may stall what lies below it. */
export function resumeCountsBelow(top: Path): void {
  walkCgroups(top, (directory) => {
    if (directory === top) return true;
    using file = unless(
      OUT_OF_REACH,
      () => open(join(directory, "memory.stat"), O.RDONLY | O.NONBLOCK),
    );
    return file !== undefined && unless(OUT_OF_REACH, () => file.read(buffer)) !== undefined;
  });
}
