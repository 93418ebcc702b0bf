import { type Path, toPath } from "../../base/path.ts";
import { sleepSync } from "../../base/sleep.ts";
import { type Fd, O, open } from "../fd.ts";
import { kernelIsAtLeast } from "../features.ts";
import { listDirectory } from "../files/directory.ts";
import { readKernelFile, writeKernelFile } from "../files/fs.ts";
import { bind, check, errno, hasErrno, SystemError, unless } from "../libc.ts";
import { sysDirectoryOf } from "./storage.ts";

const libc = bind({
  ioctl: { parameters: ["i32", "u64", "buffer"], result: "i32" },
});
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

/** The files that loop devices may write to with direct I/O. */
export function directlyWrittenFiles(): Path[] {
  const devices = listDirectory(toPath("/sys/block")).filter(({ name }) => name.startsWith("loop"));
  return devices.flatMap(({ name }) => {
    const read = (file: string) => readKernelFile(`/sys/block/${name}/${file}`).replace(/\n$/, "");
    const fileOf = () =>
      read("loop/dio") === "1" && read("ro") === "0" && read("loop/backing_file");
    return unless(["ENOENT", "ENODEV"], fileOf) as Path || [];
  });
}

/** The file behind a loop device, if the device reads it through the page cache. */
export function cachedBackingFile(device: number): Path | undefined {
  const read = (name: string) =>
    readKernelFile(`${sysDirectoryOf(device)}/loop/${name}`).replace(/\n$/, "");
  const file = unless(["ENOENT", "ENODEV"], () => read("dio") === "0" ? read("backing_file") : "");
  return file?.startsWith("/") ? file as Path : undefined;
}
