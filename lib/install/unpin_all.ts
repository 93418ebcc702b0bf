// Uninstalling must not strand the data of a pin.
import { EXIT, Failure } from "../base/errors.ts";
import { quote, shellWord } from "../base/escape.ts";
import { log } from "../base/output/log.ts";
import { ROOT } from "../base/path.ts";
import { type Locations, STANDARD_LOCATIONS, STATE_DIRECTORY } from "../config/locations.ts";
import { unless } from "../linux/libc.ts";
import { PINS_UNIT } from "../systemd/pin_units.ts";
import { CONTROLLER_UNIT } from "../systemd/units.ts";
import { withPathsFreed } from "../write_cache/checks/busy_services.ts";
import { unpin } from "../write_cache/operations.ts";
import { describeKept, showProgress } from "../write_cache/report.ts";
import { listPins } from "../write_cache/status.ts";
import { waitForEmptyings } from "../write_cache/store/context.ts";
import { readAreaSpace } from "../write_cache/store/ram_area.ts";
import { refuseOtherLayout } from "../write_cache/store/ram_layout.ts";
import { readRecords } from "../write_cache/store/records.ts";
import type { Change } from "./change.ts";
import type { TargetRoot } from "./target_root.ts";

function hasPins(locations: Locations = STANDARD_LOCATIONS): boolean {
  const found = unless(["EACCES"], () => readRecords(locations)); // a dry run needs no root
  return found !== undefined && found.records.length + found.unreadable.length > 0;
}

/** A merge of the image's checkpoints needs its list of pins. */
export function refusePurgingPins(image: TargetRoot): void {
  if (!hasPins({ ...STANDARD_LOCATIONS, stateDirectory: image.follow(STATE_DIRECTORY) })) return;
  throw new Failure(
    `Cannot purge ${quote(image.root)}: a directory that was pinned there is not written back. ` +
      `Nothing has been removed. Leave out --purge, or first run: sudo ramcache recover --root ${
        shellWord(image.root)
      }`,
  );
}

export interface WriteBackOptions {
  purge: boolean;
  restart: boolean;
}

function unpinAll({ purge, restart }: WriteBackOptions): Promise<Failure[]> {
  Deno.chdir(ROOT); // or we might be what keeps a pin busy
  const ways = {
    restart,
    withRestart: `sudo ramcache uninstall ${purge ? "--purge " : ""}--restart`,
    withReboot:
      `Or run this, reboot, and uninstall then: sudo systemctl disable ${PINS_UNIT.name} ${CONTROLLER_UNIT.name}`,
  };
  return withPathsFreed(
    STANDARD_LOCATIONS,
    listPins(STANDARD_LOCATIONS).map(({ path }) => path),
    ways,
    () => {
      const { outcomes, failures } = unpin({
        locations: STANDARD_LOCATIONS,
        onProgress: showProgress,
      });
      log.endProgress();
      outcomes.flatMap(describeKept).forEach(log.warn);
      return Promise.resolve(failures);
    },
  );
}

async function writeBack(options: WriteBackOptions): Promise<void> {
  unless(["ENOENT"], () => waitForEmptyings({ locations: STANDARD_LOCATIONS }));
  if (!hasPins()) return;
  const failures = await unpinAll(options);
  for (const { message } of failures) log.error(message);
  // A checkpoint that waits for its disk is safe for as long as the list of pins is kept.
  if (!hasPins() || (!options.purge && readAreaSpace(STANDARD_LOCATIONS) === undefined)) return;
  throw new Failure(
    "Cannot uninstall while a pinned directory is not written back. Nothing has been removed. " +
      "Take a step named above",
    failures.every(({ exitCode }) => exitCode === EXIT.busy) ? EXIT.busy : EXIT.failed,
  );
}

/**
 * Writes the pins back both before and after the controller stops. If the first attempt is refused,
 * the controller goes on running and making checkpoints. The second attempt catches a pin that the
 * controller has made at the last moment.
 */
export function withPinsWrittenBack(
  stopController: readonly Change[],
  options: WriteBackOptions,
): Change[] {
  refuseOtherLayout(STANDARD_LOCATIONS);
  const description = "Write back every pinned directory";
  return [
    ...hasPins() ? [{ description, apply: () => writeBack(options) }] : [],
    ...stopController.map(({ description, apply }) => ({
      description,
      async apply() {
        await apply();
        await writeBack(options);
      },
    })),
  ];
}
