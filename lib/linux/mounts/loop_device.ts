import { ignoring } from "../../base/errors.ts";
import { basename, join, type Path, toPath } from "../../base/path.ts";
import { sleepSync } from "../../base/sleep.ts";
import { type Fd, O, open } from "../fd.ts";
import { kernelIsAtLeast } from "../features.ts";
import { listDirectory } from "../files/directory.ts";
import { readKernelFile, writeKernelFile } from "../files/fs.ts";
import { bind, check, errno, hasErrno, SystemError } from "../libc.ts";
import { sysDirectoryOf } from "./storage.ts";

const libc = bind({
  ioctl: { parameters: ["i32", "u64", "buffer"], result: "i32" },
});
const DISKS = toPath("/sys/block");
const LOOP_CTL_GET_FREE = 0x4c82n;
const LOOP_SET_STATUS64 = 0x4c04n;
const LOOP_CONFIGURE = 0x4c0an;
const LO_FLAGS_AUTOCLEAR = 4;
/** `struct loop_config`, in words of 32 bits. */
const CONFIG = { words: 76, fd: 0, status: 2, flags: 15 };
/**
 * Another program may take a free device first, or udev may be setting it up. Neither lasts a
 * second.
 */
const BUSY = { tries: 100, pauseMs: 10 };

/** Opens a new loop device over `file`. The kernel removes it when its last user lets go. */
export function attachLoop(file: Fd): Fd {
  using control = open(toPath("/dev/loop-control"), O.RDWR);
  const config = new Uint32Array(CONFIG.words);
  config[CONFIG.fd] = file.fd;
  config[CONFIG.flags] = LO_FLAGS_AUTOCLEAR;
  for (;;) {
    const number = check(libc.ioctl(control.fd, LOOP_CTL_GET_FREE, null), "find a loop device");
    const device = open(toPath(`/dev/loop${number}`), O.RDWR);
    if (libc.ioctl(device.fd, LOOP_CONFIGURE, config) === 0) {
      // Before Linux 5.14, it may take this second call to turn on discards.
      const status = config.subarray(CONFIG.status);
      if (!kernelIsAtLeast(5, 14)) libc.ioctl(device.fd, LOOP_SET_STATUS64, status);
      return device;
    }
    const error = new SystemError(errno(), "set up", device.path);
    device.close();
    if (!hasErrno(error, "EBUSY")) throw error; // another program took it first
  }
}

/** `setting` is a path below the device's directory in sysfs. It outlasts a loop device's file. */
export function setDeviceSetting(device: number, setting: string, value: number): void {
  for (let tries = 1;; tries++) {
    try {
      return writeKernelFile(`${sysDirectoryOf(device)}/${setting}`, value);
    } catch (error) {
      if (!hasErrno(error, "EBUSY") || tries === BUSY.tries) throw error;
      sleepSync(BUSY.pauseMs); // udev is choosing its scheduler
    }
  }
}

/** How many requests a new loop device queues. Older kernels do not tell. */
export function usualLoopRequests(): number {
  return Number(readKernelFile("/sys/module/loop/parameters/hw_queue_depth"));
}

interface LoopDevice {
  /** As in /dev. */
  name: Path;
  file: Path;
  hasDirectIo: boolean;
  isReadOnly: boolean;
}

/** `directory` is that of a disk in /sys. Undefined unless the disk is a loop device with a file. */
export function describeLoopDevice(directory: Path): LoopDevice | undefined {
  const read = (file: string) => readKernelFile(join(directory, file)).replace(/\n$/, "");
  return ignoring(SystemError, () => ({
    name: basename(directory),
    file: read("loop/backing_file") as Path,
    hasDirectIo: read("loop/dio") === "1",
    isReadOnly: read("ro") === "1",
  }));
}

/** A loop device holds its file though no process has that open. */
export function listLoopDevices(): LoopDevice[] {
  const disks = ignoring(SystemError, () => listDirectory(DISKS)) ?? [];
  return disks.filter(({ name }) => name.startsWith("loop"))
    .flatMap(({ name }) => describeLoopDevice(join(DISKS, name)) ?? []).filter(({ file }) => file);
}

/** The files that loop devices may write to with direct I/O. */
export function directlyWrittenFiles(): Path[] {
  return listLoopDevices().filter(({ hasDirectIo, isReadOnly }) => hasDirectIo && !isReadOnly)
    .map(({ file }) => file);
}

/** The file behind a loop device, if the device reads it through the page cache. */
export function cachedBackingFile(device: number): Path | undefined {
  const loop = describeLoopDevice(sysDirectoryOf(device));
  return loop?.file.startsWith("/") && !loop.hasDirectIo ? loop.file : undefined;
}
