// `ramcache bench`: a command timed with its files on the disk, and with them in RAM.
import { Failure } from "../base/errors.ts";
import { quote } from "../base/escape.ts";
import { sum } from "../base/numbers.ts";
import { log } from "../base/output/log.ts";
import type { Path } from "../base/path.ts";
import type { Locations } from "../config/locations.ts";
import { O, open } from "../linux/fd.ts";
import type { Ending } from "../linux/process/posix_spawn.ts";
import type { Argv } from "../linux/process/process.ts";
import { setAction, SIGNAL } from "../linux/process/signals.ts";
import { resolveCommand } from "../linux/process/user_command.ts";
import { Refusal } from "../protocol/client.ts";
import { unlockTemporarily } from "../protocol/temporary_unlock.ts";
import { type FileRead, findFilesRead } from "./files_read.ts";
import { evict, medianRun, timeRun, type Timing } from "./timing.ts";

interface BenchSettings {
  runs: number;
  ignoreFailure: boolean;
}

export interface BenchResult {
  files: number;
  fileBytes: number;
  /** What could not be evicted, and so flatters the cold run. */
  stayedBytes: number;
  cold: Timing;
  warm: Timing;
}

function requireSuccess(name: Path, ending: Ending, { ignoreFailure }: BenchSettings): void {
  const problem = `Cannot time ${quote(name)}: it`;
  if ("signal" in ending) throw new Failure(`${problem} was ended by signal ${ending.signal}`);
  if (ending.code === 0 || ignoreFailure) return;
  throw new Failure(`${problem} exited with ${ending.code}. If it should, add --ignore-failure`);
}

async function unlockIfAllowed(
  locations: Locations,
  files: readonly FileRead[],
): Promise<Disposable | undefined> {
  try {
    return await unlockTemporarily(locations, files.map(({ stat }) => stat));
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    log.warn("Files that the service has locked stay in RAM. To evict those too, run this as root");
    return undefined;
  }
}

export async function compareColdAndWarm(
  argv: Argv,
  settings: BenchSettings,
  locations: Locations,
): Promise<BenchResult> {
  using nothing = open("/dev/null" as Path, O.RDWR);
  const silencing = (...streams: number[]) => ({
    ...resolveCommand(argv),
    redirections: streams.map((stream) => [nothing.fd, stream] as const),
  });
  const command = silencing(0, 1, 2);
  setAction(SIGNAL.SIGCHLD, "default"); // while it is ignored, the kernel discards exit statuses
  const { ending, files } = await findFilesRead(silencing(0, 1));
  requireSuccess(command.argv[0]!, ending, settings);

  using _unlocked = await unlockIfAllowed(locations, files);
  const runs = { cold: [] as Timing[], warm: [] as Timing[] };
  let stayedBytes = 0;
  for (let round = 1; round <= settings.runs; round++) {
    log.progress(`Timing: round ${round} of ${settings.runs}`);
    stayedBytes = Math.max(stayedBytes, evict(files));
    for (const list of [runs.cold, runs.warm]) {
      const { ending, ...timing } = await timeRun(command);
      requireSuccess(command.argv[0]!, ending, settings);
      list.push(timing);
    }
  }
  log.endProgress();
  return {
    files: files.length,
    fileBytes: sum(files.map(({ stat }) => stat.size)),
    stayedBytes,
    cold: medianRun(runs.cold),
    warm: medianRun(runs.warm),
  };
}
