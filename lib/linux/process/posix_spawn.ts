// Starting and reaping a child with nothing in between. Deno.Command cannot hand on an environment
// that is not UTF-8, choose descriptors above 2, or start from a particular thread.
import { sum } from "../../base/numbers.ts";
import { nulTerminated, type Path } from "../../base/path.ts";
import { bind, SystemError } from "../libc.ts";
import type { BareThread } from "./bare_thread.ts";
import { allSignals, blockedSignals, SIGNAL, signalMask } from "./signals.ts";

const libc = bind({
  posix_spawn: {
    parameters: ["buffer", "buffer", "buffer", "buffer", "buffer", "buffer"],
    result: "i32",
  },
  posix_spawnattr_init: { parameters: ["buffer"], result: "i32" },
  posix_spawnattr_setflags: { parameters: ["buffer", "i16"], result: "i32" },
  posix_spawnattr_setsigdefault: { parameters: ["buffer", "buffer"], result: "i32" },
  posix_spawnattr_setsigmask: { parameters: ["buffer", "buffer"], result: "i32" },
  posix_spawn_file_actions_init: { parameters: ["buffer"], result: "i32" },
  posix_spawn_file_actions_destroy: { parameters: ["buffer"], result: "i32" },
  posix_spawn_file_actions_adddup2: { parameters: ["buffer", "i32", "i32"], result: "i32" },
  posix_spawn_file_actions_addclose: { parameters: ["buffer", "i32"], result: "i32" },
  waitpid: { parameters: ["i32", "buffer", "i32"], result: "i32" },
  waitpidAsync: {
    name: "waitpid",
    parameters: ["i32", "buffer", "i32"],
    result: "i32",
    nonblocking: true,
  },
});

const FLAG = { setDefaults: 0x04, setMask: 0x08, newSession: 0x80 };
const WNOHANG = 1;
/** Room for any of glibc's opaque structures here. */
const OPAQUE_WORDS = 64;
/** The runtime ignores SIGPIPE, and glibc would leave the child ignoring its own 32 and 33. */
const RESET_SIGNALS = signalMask(SIGNAL.SIGPIPE, 32, 33);

export interface SpawnRequest {
  file: Path;
  argv: readonly Path[];
  environment: readonly Path[];
  /** Descriptors to close in the child, after which `copy` is done in order. */
  close?: readonly number[];
  copy?: readonly (readonly [from: number, to: number])[];
  newSession?: boolean;
  blockSignals?: boolean;
}

function opaque(firstWord: bigint = 0n): BigUint64Array<ArrayBuffer> {
  return new BigUint64Array(OPAQUE_WORDS).fill(firstWord, 0, 1);
}

/** A `char *[]` and its strings in one buffer, so that they live exactly as long as each other. */
function stringArray(strings: readonly Path[]): Uint8Array<ArrayBuffer> {
  let at = 8 * (strings.length + 1);
  const buffer = new ArrayBuffer(at + sum(strings.map(({ length }) => length + 1)));
  const bytes = new Uint8Array(buffer);
  const pointers = new BigUint64Array(buffer, 0, strings.length);
  const base = Deno.UnsafePointer.value(Deno.UnsafePointer.of(bytes));
  strings.forEach((text, i) => {
    pointers[i] = base + BigInt(at);
    bytes.set(nulTerminated(text), at);
    at += text.length + 1;
  });
  return bytes;
}

function attributesFor({ newSession, blockSignals }: SpawnRequest): BigUint64Array<ArrayBuffer> {
  const attributes = opaque();
  libc.posix_spawnattr_init(attributes);
  libc.posix_spawnattr_setsigdefault(attributes, opaque(RESET_SIGNALS));
  libc.posix_spawnattr_setsigmask(attributes, blockSignals ? allSignals() : blockedSignals());
  const flags = FLAG.setDefaults | FLAG.setMask | (newSession ? FLAG.newSession : 0);
  libc.posix_spawnattr_setflags(attributes, flags);
  return attributes;
}

/** The arguments of one posix_spawn(3), which puts the child's pid in `pid`. */
function prepareSpawn(request: SpawnRequest) {
  const actions = opaque();
  libc.posix_spawn_file_actions_init(actions);
  for (const fd of request.close ?? []) libc.posix_spawn_file_actions_addclose(actions, fd);
  for (const pair of request.copy ?? []) libc.posix_spawn_file_actions_adddup2(actions, ...pair);
  const pid = new Int32Array(1);
  const parameters = [
    pid,
    nulTerminated(request.file),
    actions,
    attributesFor(request),
    stringArray(request.argv),
    stringArray(request.environment),
  ] as const;
  const dispose = () => void libc.posix_spawn_file_actions_destroy(actions);
  return { pid, parameters, [Symbol.dispose]: dispose };
}

/** Returns the child's pid once it runs the new program. */
export function posixSpawn(request: SpawnRequest): number {
  using prepared = prepareSpawn(request);
  const code = libc.posix_spawn(...prepared.parameters);
  if (code !== 0) throw new SystemError(code, "run", request.file);
  return prepared.pid[0]!;
}

/** `posixSpawn` by another thread, whose seccomp filter and priority the child inherits. */
export async function posixSpawnFrom(thread: BareThread, request: SpawnRequest): Promise<number> {
  using prepared = prepareSpawn(request);
  // Until it runs the new program the child shares that thread's memory, and so its errno.
  const code = await thread.callAsync(["posix_spawn", ...prepared.parameters]);
  if (prepared.pid[0] === 0) throw new SystemError(code, "run", request.file);
  return prepared.pid[0]!;
}

export type Ending = { code: number } | { signal: number };

/** Decodes the status that waitpid(2) gives. */
export function endingOf(status: number): Ending {
  const signal = status & 0x7f;
  return signal === 0 ? { code: status >> 8 & 0xff } : { signal };
}

/** Waits for one child, and on the way reaps any other that ends, adopted orphans included. */
export async function waitFor(pid: number): Promise<Ending> {
  const status = new Int32Array(1);
  while (await libc.waitpidAsync(-1, status, 0) !== pid);
  return endingOf(status[0]!);
}

/** Reaps the child if it has ended. */
export function isRunning(pid: number): boolean {
  return libc.waitpid(pid, null, WNOHANG) === 0;
}

export function reap(pid: number): void {
  libc.waitpid(pid, null, 0);
}
