// Watching directories with no program in between, for those that inotifywait cannot take.
import { setTimeout as sleep } from "node:timers/promises";
import type { Path } from "../../base/path.ts";
import { Fd, O } from "../fd.ts";
import { bind, check, cString } from "../libc.ts";
import { poll, pollAsync } from "../poll.ts";

const libc = bind({
  inotify_init1: { parameters: ["i32"], result: "i32" },
  // The lookup may wait for a disk or a server.
  inotify_add_watch: { parameters: ["i32", "buffer", "u32"], result: "i32", nonblocking: true },
  eventfd: { parameters: ["u32", "i32"], result: "i32" },
});

/** By the names that inotifywait has for them. */
const MASKS = {
  MODIFY: 0x2,
  CLOSE_WRITE: 0x8,
  MOVED_FROM: 0x40,
  MOVED_TO: 0x80,
  CREATE: 0x100,
  DELETE: 0x200,
  DELETE_SELF: 0x400,
  MOVE_SELF: 0x800,
  UNMOUNT: 0x2000,
  Q_OVERFLOW: 0x4000,
} as const;
export type EventName = keyof typeof MASKS;

const NAMES = Object.keys(MASKS) as EventName[];
/** A `struct inotify_event` up to its name: watch, mask, cookie and the name's length. */
const HEADER_WORDS = 4;
/** One read of 64 KiB takes a thousand events or more. */
const BUFFER_WORDS = 16 * 1024;

interface Watch {
  directories: readonly Path[];
  events: readonly EventName[];
  batchMs: number;
  signal: AbortSignal;
  onListening(): void;
  /** `names` is as inotifywait prints it. A directory that cannot be watched counts as deleted. */
  onEvent(names: string, directory: Path): void;
}

function maskOf(events: readonly EventName[]): number {
  return events.reduce((mask, name) => mask | MASKS[name], 0);
}

/** Each watch's events, all in one mask. */
function readMasks(group: Fd, words: Int32Array<ArrayBuffer>): Map<number, number> {
  const masks = new Map<number, number>();
  const end = group.read(new Uint8Array(words.buffer)) / 4;
  for (let at = 0; at < end; at += HEADER_WORDS + words[at + 3]! / 4) {
    masks.set(words[at]!, (masks.get(words[at]!) ?? 0) | words[at + 1]!);
  }
  return masks;
}

/** Settles after `signal`, once every watch is gone. */
export async function watchDirectly(watch: Watch): Promise<void> {
  const { signal, onEvent } = watch;
  using group = new Fd(check(libc.inotify_init1(O.CLOEXEC), "use inotify"));
  const paths = new Map<number, Path>();
  for (const path of watch.directories) {
    if (signal.aborted) return;
    const id = await libc.inotify_add_watch(group.fd, cString(path), maskOf(watch.events));
    if (id >= 0) paths.set(id, path);
    else onEvent("DELETE_SELF", path);
  }
  if (signal.aborted) return;
  watch.onListening();

  using stopped = new Fd(check(libc.eventfd(0, O.CLOEXEC), "use inotify"));
  const endPoll = () => stopped.writeAll(Uint8Array.of(1, 0, 0, 0, 0, 0, 0, 0));
  signal.addEventListener("abort", endPoll);
  using cleanup = new DisposableStack();
  cleanup.defer(() => signal.removeEventListener("abort", endPoll));
  const words = new Int32Array(BUFFER_WORDS);
  while (!signal.aborted) {
    await pollAsync([group, stopped], -1);
    if (poll(group, 0) !== "readable") continue;
    for (const [id, mask] of readMasks(group, words)) {
      const names = NAMES.filter((name) => mask & MASKS[name]).join();
      if (names !== "") onEvent(names, paths.get(id) ?? "" as Path);
    }
    await sleep(poll(group, 0) === "readable" ? 0 : watch.batchMs);
  }
}
