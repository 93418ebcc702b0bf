import { setTimeout as sleep } from "node:timers/promises";
import { log } from "../../base/output/log.ts";
import { isWithin, type Path } from "../../base/path.ts";
import { formatDuration, plural } from "../../base/units.ts";
import type { Wakeup } from "../../base/wakeup.ts";
import type { Config } from "../../config/schema.ts";
import type { Status } from "../../protocol/status_file.ts";
import type { Warning } from "../../protocol/warning.ts";
import { ChangeWatch, type DirectoryTest } from "../scan/change_watch.ts";
import type { Disk } from "../scan/disks.ts";
import { Inventory } from "../scan/inventory.ts";
import { isEncryptedDirectory } from "../scan/left_out.ts";
import type { ScopeRules } from "../scan/scope.ts";
import { Catalog } from "./catalog.ts";
import { DeletedFiles } from "./deleted_files.ts";
import { priorityWarnings } from "./priorities.ts";
import { Rescanner, type Scanner } from "./rescanner.ts";
import { withoutUselessDisks } from "./scan_and_rank.ts";
import type { Selection } from "./select.ts";

/** Files looked at between two turns of the event loop: about 20 ms. */
const RECHECK_BATCH = 8192;

/** What the controller knows of the disks: the latest scan, and the changes since. */
export class LiveCatalog {
  /** The disks that the scan in use has walked. */
  lastWalked: number[] = [];
  readonly scans: Rescanner;
  readonly deleted = new DeletedFiles();
  readonly #watch: ChangeWatch;
  /** The catalog in use. Each scan replaces it, and numbers the files anew. */
  current = new Catalog(new Inventory(), new Uint32Array());
  hasScanned = false;
  #selected: Uint32Array = new Uint32Array();
  #priorityWarnings: Warning[] = [];

  constructor(scan: Scanner, wakeup: Wakeup) {
    this.scans = new Rescanner(scan, wakeup);
    this.#watch = new ChangeWatch(() => this.deleted.noteRemoval() && wakeup.wake());
  }

  /** From when a scan is due until its result is in use. */
  get isScanning(): boolean {
    return this.scans.isBusy || !this.hasScanned;
  }

  get progress(): Pick<Status, "last_scan_epoch" | "scanned_files"> {
    return {
      last_scan_epoch: Math.floor(this.scans.lastScan?.epoch ?? 0),
      scanned_files: this.scans.filesSeen ?? this.current.inventory.fileCount,
    };
  }

  get warnings(): Warning[] {
    const warnings = [
      ...this.scans.warnings,
      ...this.#priorityWarnings,
      ...this.#watch.problems,
    ];
    const reasons = this.current.unlockableReasons;
    if (reasons.size > 0) {
      const text = `${plural(reasons.size, "file")} cannot be locked`;
      const detail = `${text}. ${reasons.values().next().value}`;
      warnings.push({ text: `${text}; the log names one`, detail });
    }
    return warnings;
  }

  /** `rules`, less the disks on which the scan has found locks to be useless. */
  worthLocking(rules: ScopeRules): ScopeRules {
    return withoutUselessDisks(rules, this.scans.reports);
  }

  /** The places that were scanned, and that `rules` exclude: mounts have been put on them since. */
  coveredPlaces({ exclusions, roots }: ScopeRules): Path[] {
    return exclusions.map(({ path }) => path).filter((path) =>
      !roots.some((root) => isWithin(root, path)) && this.scans.hasEntered(path)
    );
  }

  /** Puts the finished scan to use. Returns a function from old file numbers to new ones. */
  adoptScan(): (file: number) => number | undefined {
    const { scan: { inventory, order, reports }, kept } = this.scans.take();
    const older = this.current;
    this.current = new Catalog(inventory, order);
    this.hasScanned = true;
    this.lastWalked = reports.map(({ disk }) => disk.id);
    this.#watch.adopt(inventory, reports.map(({ disk }) => disk), kept);
    this.#follow(new Uint32Array());
    const seconds = formatDuration(this.scans.lastScanSeconds);
    log.info(`Scanned ${plural(inventory.fileCount, "file")} in ${seconds}`);
    return this.current.inherit(older);
  }

  /** `released` paths are empty on purpose, and need no warning. */
  noteSelection(selection: Selection, released: readonly Path[]): void {
    this.#follow(selection.files);
    const overlaps = (path: Path) =>
      released.some((one) => isWithin(path, one) || isWithin(one, path));
    const wanted = this.scans.priorities
      .filter(({ entry, places }) => ![entry, ...places].some(overlaps));
    this.#priorityWarnings = priorityWarnings(wanted, this.current, selection);
  }

  #follow(selected: Uint32Array): void {
    this.#selected = selected;
    this.deleted.follow(selected, this.current, this.#watch);
  }

  /** Records the selected files that have been deleted or replaced, if it is time to look. */
  lookForDeletions(isSelected: (file: number) => boolean): void {
    this.deleted.look(this.current, this.#watch, isSelected);
  }

  /** Looks again at the files that `matter` and may have changed, and schedules a rescan if due. */
  async check(
    config: Config,
    disks: readonly Disk[],
    untouchable: readonly Path[],
    matters: (file: number) => boolean,
  ): Promise<void> {
    const catalog = this.current;
    const mayHaveChanged = this.#watch.takeChanged();
    if (mayHaveChanged && !this.isScanning) this.#rescanNewlyEncrypted(mayHaveChanged, untouchable);
    for (let file = 0; mayHaveChanged && file < catalog.inventory.fileCount;) {
      const { inventory: { files, fileCount } } = catalog;
      const batch: number[] = [];
      for (; file < fileCount && batch.length < RECHECK_BATCH; file++) {
        if (mayHaveChanged(files.directory[file]!) && matters(file)) batch.push(file);
      }
      catalog.recheck(batch);
      if (file < fileCount) await sleep(0);
    }
    if (mayHaveChanged) this.#follow(this.#selected);
    this.scans.review(config, disks, (disk) => this.#watch.isDirty(disk));
  }

  /** fscrypt may take over any empty directory, and our watch on it would keep the key in use. */
  #rescanNewlyEncrypted(mayHaveChanged: DirectoryTest, untouchable: readonly Path[]): void {
    const { inventory } = this.current;
    const paths = inventory.emptyDirectories()
      .filter((directory) => mayHaveChanged(directory) && !this.#watch.isUnwatched(directory))
      .map((directory) => inventory.directoryPath(directory))
      .filter((path) => !untouchable.some((one) => isWithin(path, one)))
      .filter(isEncryptedDirectory);
    if (paths.length > 0) this.scans.restart(paths);
  }

  /** Something is about to be mounted on, or unmounted from, `path`. */
  expectMount(path: Path): void {
    this.#watch.markUnwatched(path);
  }

  async stop(): Promise<void> {
    await Promise.all([this.scans.interrupt(), this.#watch.stop()]);
  }
}
