import { ActionFailure } from "../base/errors.ts";
import type { Path } from "../base/path.ts";

const libc = Deno.dlopen("libc.so.6", {
  __errno_location: { parameters: [], result: "pointer" },
  strerror: { parameters: ["i32"], result: "pointer" },
  getpagesize: { parameters: [], result: "i32" },
}).symbols;

const errnoCell = new Int32Array(
  Deno.UnsafePointerView.getArrayBuffer(libc.__errno_location()!, 4),
);
let savedErrno = 0;

type Call = (...args: unknown[]) => unknown;

/**
 * The runtime shares our errno, and overwrites it when it waits for one of its own locks. Any
 * allocation or function call can lead to that, so none may come between these two lines.
 */
function savingErrno(call: Call): Call {
  return (...args) => {
    const result = call(...args);
    savedErrno = errnoCell[0]!;
    return result;
  };
}

/**
 * The runtime allocates a 64-bit result before `savingErrno` sees it, and may wait for a lock
 * meanwhile. So a call that fails with an errno which such a wait can leave is made again.
 */
function confirmingErrno(call: Call): Call {
  return (...args) => {
    const result = call(...args);
    const isDoubtful = savedErrno === ERRNO.EAGAIN || savedErrno === ERRNO.EINTR;
    return result === -1n && isDoubtful ? call(...args) : result;
  };
}

/**
 * Deno compiles a stub for each function that it loads, which for all of ours is a quarter of the
 * time that a command takes to start. So the executable loads each at its first call. Threads do not,
 * since they must react at once when memory is short. Nor does the source, where Deno would take a
 * load during a unit test for a leak.
 */
const LOADS_ON_DEMAND = !/(_thread\.js|\.ts)$/.test(import.meta.url);

function load(name: string, definition: Deno.ForeignFunction): Call {
  const call = Deno.dlopen("libc.so.6", { [name]: definition }).symbols[name] as Call;
  if (definition.nonblocking) return call;
  const isWide = definition.result === "i64" || definition.result === "isize";
  return isWide ? confirmingErrno(savingErrno(call)) : savingErrno(call);
}

/**
 * Binds C library functions. Each module binds its own, beside the code that calls them.
 * Variadic ones work with a fixed signature on both of our architectures.
 */
export function bind<const S extends Record<string, Deno.ForeignFunction>>(
  symbols: S,
): Deno.DynamicLibrary<S>["symbols"] {
  const calls: Record<string, Call> = {};
  for (const [name, definition] of Object.entries(symbols)) {
    let loaded = LOADS_ON_DEMAND ? undefined : load(name, definition);
    calls[name] = loaded ??
      ((...args) => (calls[name] = loaded ??= load(name, definition))(...args));
  }
  return calls as Deno.DynamicLibrary<S>["symbols"];
}

/** For `bind`: a call that glibc may not wrap. Its number goes before `parameters`. */
export const syscall = <const P extends readonly Deno.NativeType[]>(...parameters: P) =>
  ({ name: "syscall", parameters: ["i32", ...parameters], result: "i32" }) as const;

/** For system call numbers and flags that differ between the architectures. */
export function perArch<T>(x86_64: T, arm64: T): T {
  return Deno.build.arch === "x86_64" ? x86_64 : arm64;
}

export const PAGE_BYTES: number = libc.getpagesize();

// deno-fmt-ignore
export const ERRNO = {
  EPERM: 1, ENOENT: 2, ESRCH: 3, EINTR: 4, EIO: 5, ENXIO: 6, E2BIG: 7, ENOEXEC: 8, EBADF: 9,
  ECHILD: 10, EAGAIN: 11, ENOMEM: 12, EACCES: 13, EFAULT: 14, EBUSY: 16, EEXIST: 17, EXDEV: 18,
  ENODEV: 19, ENOTDIR: 20, EISDIR: 21, EINVAL: 22, ENFILE: 23, EMFILE: 24, ENOTTY: 25,
  ETXTBSY: 26, EFBIG: 27, ENOSPC: 28, ESPIPE: 29, EROFS: 30, EMLINK: 31, EPIPE: 32, ERANGE: 34,
  ENAMETOOLONG: 36, ENOLCK: 37, ENOSYS: 38, ENOTEMPTY: 39, ELOOP: 40, ENODATA: 61, EOVERFLOW: 75,
  EILSEQ: 84, EOPNOTSUPP: 95, ECONNRESET: 104, ENOTCONN: 107, ECONNREFUSED: 111, ESTALE: 116,
  EDQUOT: 122,
} as const;
export type ErrnoName = keyof typeof ERRNO;

/** The errno of this thread's last bound call. A `nonblocking` call sets that of another thread. */
export function errno(): number {
  return savedErrno;
}

export function describeErrno(code: number): string {
  return Deno.UnsafePointerView.getCString(libc.strerror(code)!);
}

export class SystemError extends ActionFailure {
  constructor(readonly errno: number, action: string, path?: Path) {
    super(action, path, describeErrno(errno));
  }
}

/** Passes a system call's result through, or throws its errno. */
export function check(result: number | bigint, action: string, path?: Path): number {
  if (result < 0) throw new SystemError(errno(), action, path);
  return Number(result);
}

/** `check` for a call that may block, repeated when a signal interrupts it. */
export function checkBlocking(call: () => number | bigint, action: string, path?: Path): number {
  for (;;) {
    const result = call();
    if (result >= 0 || errno() !== ERRNO.EINTR) return check(result, action, path);
  }
}

/**
 * Without this brand, the compiler would take a `false` from `hasErrno` to mean that the error is
 * no SystemError at all.
 */
type Matched = { readonly matched: unique symbol };

export function hasErrno(
  error: unknown,
  ...names: readonly ErrnoName[]
): error is SystemError & Matched {
  return error instanceof SystemError && names.some((name) => ERRNO[name] === error.errno);
}

/** Tries an operation; the errors that the caller expects give `undefined`. */
export function unless<T>(expected: readonly ErrnoName[], operation: () => T): T | undefined {
  try {
    return operation();
  } catch (error) {
    if (hasErrno(error, ...expected)) return undefined;
    throw error;
  }
}

/** A buffer that begins on a page, as direct I/O needs. */
export function alignedBuffer(length: number): Uint8Array<ArrayBuffer> {
  const bytes = new Uint8Array(length + PAGE_BYTES);
  const address = Deno.UnsafePointer.value(Deno.UnsafePointer.of(bytes));
  const start = PAGE_BYTES - Number(address % BigInt(PAGE_BYTES));
  return bytes.subarray(start, start + length);
}

/** One slab holds a few hundred paths of usual length. */
const SLAB_BYTES = 16 * 1024;
let slab = new ArrayBuffer(0);
let slabUsed = 0;

/** A buffer of its own costs more than most system calls, so small ones are cut from a slab. */
function allocate(length: number): Uint8Array<ArrayBuffer> {
  if (slabUsed + length > slab.byteLength) {
    slab = new ArrayBuffer(Math.max(SLAB_BYTES, length));
    slabUsed = 0;
  }
  return new Uint8Array(slab, (slabUsed += length) - length, length);
}

/** A path as a C string. An embedded NUL would silently name another file. */
export function cString(path: Path): Uint8Array<ArrayBuffer> {
  const bytes = allocate(path.length + 1);
  for (let i = 0; i < path.length; i++) {
    if ((bytes[i] = path.charCodeAt(i)) === 0) throw new SystemError(ERRNO.EINVAL, "use", path);
  }
  return bytes;
}
