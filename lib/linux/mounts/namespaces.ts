// The mount namespaces that processes live in.
import type { Path } from "../../base/path.ts";
import { readLink } from "../files/fs.ts";
import { unless } from "../libc.ts";
import { GONE_OR_FORBIDDEN, listProcesses } from "../process/process_tree.ts";
import { type Mount, readMounts } from "./mount_table.ts";

export interface MountNamespace {
  ours: boolean;
  pids: number[];
  mounts: Mount[];
}

/** Processes with different root directories see different parts of one, and are listed apart. */
export function listMountNamespaces(): MountNamespace[] {
  const own = readLink("/proc/self/ns/mnt" as Path);
  const found = new Map<string, MountNamespace>();
  for (const pid of listProcesses()) {
    unless([...GONE_OR_FORBIDDEN, "EINVAL"], () => {
      const namespace = readLink(`/proc/${pid}/ns/mnt` as Path);
      const key = namespace + readLink(`/proc/${pid}/root` as Path);
      if (!found.has(key)) {
        found.set(key, { ours: namespace === own, pids: [], mounts: readMounts(pid) });
      }
      found.get(key)!.pids.push(pid);
    });
  }
  return [...found.values()];
}

export function sharesMountsWith(pid: number): boolean {
  const namespaceOf = (pid: number | "self") => readLink(`/proc/${pid}/ns/mnt` as Path);
  return unless(GONE_OR_FORBIDDEN, () => namespaceOf(pid)) === namespaceOf("self");
}

/** Whether a service that systemd starts would see the mounts that we see. */
export function sharesMountsWithInit(): boolean {
  return sharesMountsWith(1);
}
