// What this kernel can do, as far as can be told without changing anything.
import { ignoring } from "../base/errors.ts";
import type { Path } from "../base/path.ts";
import { O, open } from "./fd.ts";
import { Fanotify } from "./files/fanotify.ts";
import { exists, readKernelFile } from "./files/fs.ts";
import { SystemError, unless } from "./libc.ts";
import { effectiveUid } from "./process/process.ts";

const FUSE_DEVICE = "/dev/fuse" as Path;
const LOOP_CONTROL = "/dev/loop-control" as Path;

export interface KernelFeatures {
  release: string;
  overlay: boolean;
  ext4: boolean;
  loop: boolean;
  zram: boolean;
  /** Undefined if only making a device would tell. */
  zramWriteBack: boolean | undefined;
  fuse: boolean;
  fanotify: boolean;
  seccompNotify: boolean;
}

function textOf(path: string): string {
  return unless(["ENOENT", "EACCES"], () => readKernelFile(path)) ?? "";
}

export function releaseIsAtLeast(release: string, major: number, minor: number): boolean {
  const [ourMajor = 0, ourMinor = 0] = release.split(".").map((part) => parseInt(part, 10));
  return ourMajor > major || (ourMajor === major && ourMinor >= minor);
}

/**
 * Whether a feature works. Root tries it, since a container may forbid what the kernel has. Other
 * users cannot try, and go by whether the kernel lists it.
 */
function works(isListed: boolean, trial: () => Disposable): boolean {
  if (effectiveUid() !== 0) return isListed;
  using opened = ignoring(SystemError, trial);
  return opened !== undefined;
}

function zramHasWriteBack(config: string): boolean | undefined {
  if (exists("/sys/block/zram0" as Path)) return exists("/sys/block/zram0/backing_dev" as Path);
  return config === "" ? undefined : config.includes("\nCONFIG_ZRAM_WRITEBACK=y");
}

export function readKernelFeatures(): KernelFeatures {
  const release = Deno.osRelease();
  const modules = textOf(`/lib/modules/${release}/modules.dep`);
  const config = textOf(`/boot/config-${release}`);
  const hasModule = (name: string) => modules.includes(`/${name}.ko`);
  const hasFilesystem = (name: string) =>
    textOf("/proc/filesystems").includes(`\t${name}\n`) || hasModule(name);
  return {
    release,
    overlay: hasFilesystem("overlay"),
    ext4: hasFilesystem("ext4"),
    loop: works(exists(LOOP_CONTROL), () => open(LOOP_CONTROL, O.RDWR)),
    zram: exists("/sys/class/zram-control" as Path)
      ? exists("/sys/class/zram-control/hot_add" as Path)
      : hasModule("zram"),
    zramWriteBack: zramHasWriteBack(config),
    fuse: works(hasFilesystem("fuse") && exists(FUSE_DEVICE), () => open(FUSE_DEVICE, O.RDWR)),
    // The sysctls came with Linux 5.13.
    fanotify: works(
      exists("/proc/sys/fs/fanotify" as Path) ||
        config.includes("\nCONFIG_FANOTIFY=y"),
      () => new Fanotify("descriptors"),
    ),
    seccompNotify: releaseIsAtLeast(release, 5, 8) &&
      textOf("/proc/sys/kernel/seccomp/actions_avail").includes("user_notif"),
  };
}

export function kernelIsAtLeast(major: number, minor: number): boolean {
  return releaseIsAtLeast(Deno.osRelease(), major, minor);
}
