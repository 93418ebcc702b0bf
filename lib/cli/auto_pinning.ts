// `pin --auto`: measure, show the choice, ask once, and pin.
import { EXIT, Failure } from "../base/errors.ts";
import { quote } from "../base/escape.ts";
import { sum } from "../base/numbers.ts";
import { log } from "../base/output/log.ts";
import { print } from "../base/output/output.ts";
import { isWithin, overlaps, type Path } from "../base/path.ts";
import { plural } from "../base/units.ts";
import type { Locations } from "../config/locations.ts";
import { checkEditable, previewConfig } from "../config/save.ts";
import { sizeInBytes } from "../config/size.ts";
import { exists } from "../linux/files/fs.ts";
import { readMemInfo } from "../linux/memory/meminfo.ts";
import { identityOfDisk } from "../linux/mounts/disk_counters.ts";
import { readMounts } from "../linux/mounts/mount_table.ts";
import type { Wear, WearAnswer } from "../protocol/wear.ts";
import { journalIsInRam } from "../systemd/journal.ts";
import { candidatesOf, examine } from "../write_cache/auto/candidates.ts";
import { type Choice, choose, MAX_PINS, RECENT_SECONDS } from "../write_cache/auto/choice.ts";
import { resolveSettings, type Settings } from "../write_cache/keeper/settings.ts";
import { listPins } from "../write_cache/status.ts";
import { refuseOtherLayout } from "../write_cache/store/ram_layout.ts";
import { NO_WEAR, perDay, plus } from "../write_cache/wear/amounts.ts";
import { disksHolding } from "../write_cache/wear/filesystems.ts";
import { baselineOf } from "../write_cache/wear/history.ts";
import { askController, awaitController, sample } from "./measuring.ts";
import { commandContext } from "./pin_arguments.ts";
import { pinAll } from "./pinning.ts";
import { describeChoice } from "./views/choice_view.ts";

/** Long enough to see a job that runs every minute three times. */
const MEASURING_SECONDS = 180;

/** journald reads its settings only as it starts, and leaves RAM only when it is told to flush. */
const LASTING_JOURNAL = `
The journal is in RAM, and is lost at every boot. A pin makes a lasting one cheap: put
Storage=persistent under [Journal] in /etc/systemd/journald.conf.d/90-lasting.conf, and run
  sudo mkdir -p /var/log/journal && sudo ramcache pin --save --restart /var/log
  sudo systemctl restart systemd-journald && sudo journalctl --flush`;

export interface AutoOptions {
  seconds?: number;
  restart?: boolean;
  yes?: boolean;
  dryRun?: boolean;
}

function makeChoice(
  { measurement, history }: WearAnswer,
  locations: Locations,
  settings: Settings,
  places: readonly Path[],
): Choice {
  // A directory that is saved but was busy is chosen again, so that --restart can pin it now.
  const isTaken = (path: Path) =>
    settings.pinned_paths.some((saved) => saved !== path && overlaps(saved, path)) ||
    places.length > 0 && !places.some((place) => isWithin(path, place));
  const [pins, mounts] = [listPins(locations), readMounts()];
  const pinnedWear = new Map<Path, Wear>();
  for (const { path } of pins) {
    for (const disk of disksHolding(path, mounts)) {
      const baseline = baselineOf(history, path, identityOfDisk(disk));
      const wear = baseline ? perDay(baseline, baseline.seconds) : NO_WEAR;
      pinnedWear.set(disk, plus(pinnedWear.get(disk) ?? NO_WEAR, wear));
    }
  }
  const areaBytes = sizeInBytes(settings.tmpfs_size, readMemInfo().totalBytes);
  const circumstances = { ...measurement, intervalSeconds: settings.sync_interval_seconds };
  return choose(
    candidatesOf(measurement, circumstances, locations, isTaken),
    circumstances,
    {
      pins: MAX_PINS - pins.length,
      ramBytes: areaBytes - sum(pins.map(({ ram }) => ram?.dataBytes ?? 0)),
      pinnedWear,
      examine: (path) => examine(path, locations, areaBytes),
    },
  );
}

function isWanted(count: number, restart: boolean = false): boolean {
  const services = restart ? ", and restart the services that use them" : "";
  const what = count === 1
    ? "this directory"
    : `these ${plural(count, "directory", "directories")}`;
  print("");
  return confirm(`Pin ${what} now and at every boot${services}?`);
}

/** With `places`, only directories at or below those are picked. Returns the exit code. */
export async function pinAutomatically(
  locations: Locations,
  places: readonly Path[],
  { seconds, restart, yes, dryRun }: AutoOptions,
): Promise<number> {
  commandContext(locations);
  if (!yes && !dryRun && !Deno.stdin.isTerminal()) {
    throw new Failure(
      "There is no terminal to ask on. Add --yes to pin what it chooses, or --dry-run to see that",
      EXIT.usage,
    );
  }
  const missing = places.find((place) => !exists(place));
  if (missing) throw new Failure(`Cannot look in ${quote(missing)}: it does not exist`);
  refuseOtherLayout(locations);
  if (!dryRun) checkEditable(locations);
  const settings = resolveSettings(previewConfig(locations).config);

  const window = { leastSeconds: MEASURING_SECONDS, wantedSeconds: RECENT_SECONDS };
  const known = seconds === undefined ? await awaitController(locations, window) : undefined;
  const meter = known ? undefined : await sample(locations, seconds ?? MEASURING_SECONDS);
  if (meter?.problem) throw new Failure(`Cannot tell what is written. ${meter.problem}`);
  const answer = known ?? meter!.answer(Infinity);
  const choice = makeChoice(answer, locations, settings, places);
  print(...describeChoice(choice, answer.measurement, settings.sync_interval_seconds));
  if (places.length === 0 && journalIsInRam()) print(LASTING_JOURNAL);

  const paths = choice.picks.map(({ path }) => path);
  if (dryRun || paths.length === 0) return EXIT.done;
  if (!yes && !isWanted(paths.length, restart)) {
    log.info("Nothing was changed.");
    return EXIT.done;
  }
  print("");
  // A controller notes for itself what a directory cost before its pin.
  if (meter && await askController(locations, 0) === undefined) {
    if (meter.recorder.takeBaselines(paths)) meter.recorder.save();
  }
  return await pinAll(locations, paths.map((path) => ({ path })), {
    save: true,
    restart,
    isExplained: true,
  });
}
