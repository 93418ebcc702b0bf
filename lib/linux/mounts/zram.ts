// Block devices in compressed RAM, which can move pages on to a backing device.
import { setTimeout as sleep } from "node:timers/promises";
import { Failure, ignoring } from "../../base/errors.ts";
import { type Path, toPath, toText } from "../../base/path.ts";
import { CounterFile } from "../counters.ts";
import { type Fd, O, open } from "../fd.ts";
import { exists, readKernelFile, readText, removeFile, writeKernelFile } from "../files/fs.ts";
import { stat } from "../files/stat.ts";
import { bind, PAGE_BYTES, unless } from "../libc.ts";
import { runSync } from "../process/process.ts";
import { shellCommand } from "../process/shell_script.ts";
import ADD_ZRAM from "./add_zram.sh" with { type: "text" };

const libc = bind({
  write: { parameters: ["i32", "buffer", "usize"], result: "isize", nonblocking: true },
});
const CONTROL = "/sys/class/zram-control";
/** The unit of `writeback_limit` and `bd_stat`, whatever the page size. */
const UNIT_BYTES = 4096;
/** The driver allocates its whole table at once: up to this much for each page of the device. */
const TABLE_BYTES_PER_PAGE = 24;
/** A reader has the lock on the saved counts for microseconds, unless it is stopped. */
const LOCK_TRIES = 20;

export interface ZramUse {
  /** Its RAM: the compressed pages, and the table that finds them. */
  poolBytes: number;
  tableBytes: number;
  /** What lies on the backing device now, and all that was ever written to it. */
  backedBytes: number;
  writtenBackBytes: number;
  hasBacking: boolean;
}

export function zramIsLoaded(): boolean {
  return exists(toPath(CONTROL));
}

export class Zram {
  /** Whether this process has a write-back under way. Meanwhile the counts tell nothing new. */
  isWritingBack = false;
  /** This file has the counts from before a write-back, and is locked for as long as that takes. */
  readonly #savedCounts: Path;

  private constructor(readonly number: number, readonly inode: string, note: Path) {
    this.#savedCounts = `${note}-counts` as Path;
  }

  /** Leaves a `note` for `find`. Undefined if this kernel, or this container, gives us none. */
  static add(note: Path): Zram | undefined {
    if (!zramIsLoaded()) return undefined;
    ignoring(Failure, () => runSync(shellCommand(ADD_ZRAM, "add-zram", CONTROL, toText(note))));
    const zram = Zram.find(note);
    if (zram && exists(zram.path)) return zram;
    zram?.tryRemove();
    removeFile(note);
    return undefined;
  }

  /** Undefined once the device is gone, even if another program's device has its number. */
  static find(note: Path): Zram | undefined {
    const [number, inode] = unless(["ENOENT"], () => readText(note))?.trim().split(" ") ?? [];
    const zram = inode === undefined ? undefined : new Zram(Number(number), inode, note);
    return zram && zram.exists() ? zram : undefined;
  }

  /** The kernel gives a removed device's number to the next, but not its inode in sysfs. */
  exists(): boolean {
    const found = unless(["ENOENT"], () => stat(toPath(this.#attribute("dev"))));
    return String(found?.inode) === this.inode;
  }

  get path(): Path {
    return toPath(`/dev/zram${this.number}`);
  }

  #attribute(name: string): string {
    return `/sys/block/zram${this.number}/${name}`;
  }

  #numbers(name: string): number[] {
    const text = unless(["ENOENT", "ENODEV"], () => readKernelFile(this.#attribute(name)));
    return text?.trim().split(/\s+/).map(Number) ?? [];
  }

  /** 0 until the device is started, and undefined once it is gone. */
  get sizeBytes(): number | undefined {
    return this.#numbers("disksize")[0];
  }

  get canWriteBack(): boolean {
    return exists(toPath(this.#attribute("backing_dev")));
  }

  start(sizeBytes: number, backing: Fd | undefined): void {
    if (backing) {
      writeKernelFile(this.#attribute("backing_dev"), backing.path!);
      writeKernelFile(this.#attribute("writeback_limit_enable"), 1);
    }
    writeKernelFile(this.#attribute("disksize"), sizeBytes);
  }

  /** The count is never reset, so no other reader can take an error away. It may wait for a write-back. */
  hasFailedAWrite(): boolean {
    const [, failedWrites = 0] = this.#numbers("io_stat");
    return failedWrites > 0;
  }

  /** A file whose text changes with the pool. It must not be read during a write-back. */
  openCounts(): CounterFile | undefined {
    return unless(["ENOENT", "ENODEV"], () => new CounterFile(this.#attribute("mm_stat")));
  }

  #readCounts(): number[] {
    const [, , poolBytes = 0] = this.#numbers("mm_stat");
    const [backed = 0, , written = 0] = this.#numbers("bd_stat");
    return [poolBytes, backed, written, this.#numbers("writeback_limit_enable")[0] ?? 0];
  }

  /** Linux 7 keeps a reader of the counts waiting until a write-back ends, however slow the disk. */
  #counts(): number[] {
    using saved = unless(["ENOENT"], () => open(this.#savedCounts));
    if (saved === undefined || saved.tryLock("shared")) return this.#readCounts();
    return [...new Float64Array(saved.readAll().slice().buffer)];
  }

  async #saveCounts(): Promise<Fd> {
    using cleanup = new DisposableStack();
    const saved = cleanup.use(open(this.#savedCounts, O.WRONLY | O.CREAT));
    saved.writeAll(new Uint8Array(Float64Array.from(this.#readCounts()).buffer));
    for (let tries = 0; tries < LOCK_TRIES && !saved.tryLock("exclusive"); tries++) await sleep(1);
    cleanup.move();
    return saved;
  }

  /** During a write-back, this returns the use from before that began. */
  read(): ZramUse {
    const [poolBytes = 0, backed = 0, written = 0, isLimited] = this.#counts();
    const tableBytes = (this.sizeBytes ?? 0) / PAGE_BYTES * TABLE_BYTES_PER_PAGE;
    return {
      poolBytes,
      tableBytes,
      backedBytes: backed * UNIT_BYTES,
      writtenBackBytes: written * UNIT_BYTES,
      hasBacking: isLimited === 1,
    };
  }

  /**
   * Writes a command to the driver on another thread, since it takes as long as the disk does. Only
   * the counters tell what it has done.
   */
  async #command(name: string, value: string): Promise<void> {
    using file = open(toPath(this.#attribute(name)), O.WRONLY);
    const bytes = new TextEncoder().encode(value);
    await libc.write(file.fd, bytes, BigInt(bytes.length));
  }

  /** Returns whether the limit was reached. */
  async #moveIdlePages(): Promise<boolean> {
    // Linux 5.15 and before refuse "huge_idle", and so move pages whether they compress or not.
    for (const pages of ["huge_idle", "idle"]) {
      await this.#command("writeback", pages);
      if (this.#numbers("writeback_limit")[0] === 0) return true;
    }
    return false;
  }

  /**
   * Moves up to `bytes` of pages to the backing device: those unused for longest, and of these the
   * incompressible ones first. A page that cannot be written stays in RAM.
   */
  async writeBack(bytes: number): Promise<void> {
    const units = Math.ceil(bytes / PAGE_BYTES) * PAGE_BYTES / UNIT_BYTES;
    writeKernelFile(this.#attribute("writeback_limit"), units);
    this.isWritingBack = true;
    using _flag = { [Symbol.dispose]: () => void (this.isWritingBack = false) };
    using _saved = await this.#saveCounts().catch(() => undefined); // spilling matters more
    if (!await this.#moveIdlePages()) {
      await this.#command("idle", "all");
      await this.#moveIdlePages();
    }
    await this.#command("compact", "1");
  }

  /** Returns false while the device is open or mounted. */
  tryRemove(): boolean {
    if (!this.exists()) return true;
    return unless(["EBUSY"], () => {
      unless(["ENODEV", "ENOENT"], () => {
        // Before Linux 6.13, a device that was never started keeps its backing device for good.
        if (this.sizeBytes === 0) this.start(PAGE_BYTES, undefined);
        writeKernelFile(`${CONTROL}/hot_remove`, this.number);
      });
      return true;
    }) ?? false;
  }
}
