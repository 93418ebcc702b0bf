// A sandbox makes a directory read-only by a flag of its own copy of the mount. A mount that spreads
// into its namespace comes with our flags instead, so the sandbox's have to be put on it.
import { quote } from "../../base/escape.ts";
import { log } from "../../base/output/log.ts";
import type { Path } from "../../base/path.ts";
import { isPinMount } from "../../config/pin_names.ts";
import { SystemError, unless } from "../../linux/libc.ts";
import { addMountFlags } from "../../linux/mounts/foreign_remount.ts";
import { type Mount, mountHolding, readMounts } from "../../linux/mounts/mount_table.ts";
import { listMountNamespaces } from "../../linux/mounts/namespaces.ts";
import { processExists } from "../../linux/process/process_tree.ts";
import { Busy, nameProcess } from "../checks/busy_processes.ts";
import { exceptionMounts, mountBelowPin, placeOf, visiblePaths } from "../checks/other_mounts.ts";

const RESTRICTIONS = ["ro", "noexec", "nosuid", "nodev"];
/**
 * Only these restrictions show a sandbox's intent: systemd sets the others on mounts that it merely
 * passes.
 */
const DELIBERATE = ["ro", "noexec"];

/** The directory, as some processes see it. */
interface Sight {
  pids: number[];
  path: Path;
  top: Mount;
  mounts: Mount[];
  /** The restrictions that the mount has for those processes, and not for us. */
  flags: string[];
}

function sightsOf(path: Path): Sight[] {
  const own = mountHolding(path, readMounts());
  if (own === undefined) return [];
  return listMountNamespaces().flatMap(({ pids, mounts }) =>
    visiblePaths(placeOf(path, own), mounts).map((path) => {
      const top = mountHolding(path, mounts)!;
      const flags = RESTRICTIONS.filter((it) =>
        top.options.includes(it) && !own.options.includes(it)
      );
      return { pids, path, top, mounts, flags };
    })
  );
}

function restrict({ pids, path, flags }: Sight): void {
  const pid = pids.find(processExists);
  if (pid === undefined) return;
  try {
    unless(["ENOENT", "ESRCH"], () => {
      const mounts = unless(["EINVAL"], () => readMounts(pid)) ?? []; // EINVAL: it has ended.
      const top = mountHolding(path, mounts);
      if (top?.point !== path) return;
      for (const mount of [top, ...isPinMount(top) ? exceptionMounts(top, mounts) : []]) {
        if (flags.some((flag) => !mount.options.includes(flag))) addMountFlags(pid, mount, flags);
      }
    });
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    log.warn(
      `${quote(path)} is no longer ${flags.join(", ")} for ${nameProcess(pid)}: ${error.reason}. ` +
        "Restart that program",
    );
  }
}

/** What sandboxes forbid at one path, carried from each mount that shows there to the next. */
export class Sandboxes {
  readonly #sights = new Map<string, Sight>();

  constructor(readonly path: Path) {}

  /** Notes the sandboxes' restrictions. Call it before the top mount changes. */
  remember(): void {
    for (const sight of sightsOf(this.path).filter(({ flags }) => flags.length > 0)) {
      const key = `${sight.pids[0]} ${sight.path}`;
      const flags = new Set([...sight.flags, ...this.#sights.get(key)?.flags ?? []]);
      this.#sights.set(key, { ...sight, flags: [...flags] });
    }
  }

  /** Puts those restrictions on the new top mount. */
  restore(): void {
    this.#sights.forEach(restrict);
  }
}

/**
 * A sandbox that was set up during the pin may have its rule on the pin's mount alone, and the rule
 * would go with that. Only a restart of its program can set it up again.
 */
export function refuseRulesOnPin(path: Path): void {
  const own = readMounts();
  const view = mountHolding(path, own)!;
  const base = mountBelowPin(view, own);
  const differs = (a: Mount, b: Mount | undefined, flag: string) =>
    b !== undefined && a.options.includes(flag) !== b.options.includes(flag);
  const sights = sightsOf(path).filter(({ top, mounts }) => {
    const below = mountBelowPin(top, mounts);
    if (!isPinMount(top) || below === undefined || below.device !== base?.device) return false;
    return DELIBERATE.some((flag) => {
      // A mount at the very same point can be given the flag afterwards.
      const canBeRestored = below.point === top.point && top.options.includes(flag);
      return differs(top, below, flag) && !differs(view, base, flag) && !canBeRestored;
    });
  });
  const [first] = sights;
  if (first === undefined) return;
  throw new Busy(
    `the sandbox of ${nameProcess(first.pids[0]!)} has a rule for ${
      quote(first.path)
    } that would ` +
      "end with the pin",
    true,
    sights.flatMap(({ pids }) => pids),
  );
}
