// seccomp user notification: chosen system calls wait until a listener lets them go on.
import { Failure } from "../../base/errors.ts";
import { basename, type Path } from "../../base/path.ts";
import { Fd } from "../fd.ts";
import { kernelIsAtLeast } from "../features.ts";
import { readLink } from "../files/fs.ts";
import { bind, ERRNO, perArch, SystemError, unless } from "../libc.ts";
import type { BareThread } from "./bare_thread.ts";
import { descriptorsOf } from "./process_files.ts";

const libc = bind({
  ioctl: { parameters: ["i32", "u32", "buffer"], result: "i32" },
  ioctlValue: { name: "ioctl", parameters: ["i32", "u32", "u64"], result: "i32" },
});

const SYS_SECCOMP = perArch(317, 277);
const AUDIT_ARCH = perArch(0xc000003e, 0xc00000b7);
const SET_MODE_FILTER = 1;
const PR_SET_NO_NEW_PRIVS = 38;
const FILTER_FLAG = { allowSpeculation: 4, newListener: 8, waitKillable: 32 };
const IOCTL = { receive: 0xc0502100, send: 0xc0182101, setFlags: 0x40082104 };
const SYNC_WAKE_UP = 1n;
const CONTINUE = 1;
const LISTENER_LINK = "anon_inode:seccomp notify";

const BPF = { load: 0x20, jumpIfEqual: 0x15, jumpIfAnyBit: 0x45, return: 0x06 };
const VERDICT = { allow: 0x7fff0000, notify: 0x7fc00000 };
/** Offsets in a `struct seccomp_data`. */
const DATA = { call: 0, arch: 4, arguments: 16 };

export const NOTIFICATION_BYTES = 80;

export interface Trap {
  call: number;
  /** Lets the call by when this argument has any of these bits. */
  unless?: { argument: number; bits: number };
}

type Instruction = readonly [code: number, operand: number, skipIf?: number, skipUnless?: number];

/** Classic BPF. Calls of another ABI, such as 32-bit ones, have other numbers and are let by. */
function compile(traps: readonly Trap[]): Instruction[] {
  const allow: Instruction = [BPF.return, VERDICT.allow];
  const notify: Instruction = [BPF.return, VERDICT.notify];
  const clause = ({ call, unless }: Trap): Instruction[] => {
    const body: Instruction[] = unless === undefined ? [notify] : [
      [BPF.load, DATA.arguments + 8 * unless.argument],
      [BPF.jumpIfAnyBit, unless.bits, 1, 0],
      notify,
      allow,
    ];
    return [[BPF.jumpIfEqual, call, 0, body.length], ...body];
  };
  return [
    [BPF.load, DATA.arch],
    [BPF.jumpIfEqual, AUDIT_ARCH, 1, 0],
    allow,
    [BPF.load, DATA.call],
    ...traps.flatMap(clause),
    allow,
  ];
}

/** A `struct sock_fprog`, followed by the instructions that it points to. */
function assemble(instructions: readonly Instruction[]): Uint32Array<ArrayBuffer> {
  const words = new Uint32Array(new ArrayBuffer(16 + 8 * instructions.length));
  words[0] = instructions.length;
  new BigUint64Array(words.buffer)[1] = Deno.UnsafePointer.value(Deno.UnsafePointer.of(words)) +
    16n;
  instructions.forEach(([code, operand, skipIf = 0, skipUnless = 0], i) => {
    words.set([code | skipIf << 16 | skipUnless << 24, operand], 4 + 2 * i);
  });
  return words;
}

/**
 * The bare thread that made the listener cannot tell us the descriptor's number, so we search for
 * it. No child inherits a listener, so the one that we find is ours.
 */
function findListener(): Fd {
  const isListener = (path: Path) => unless(["ENOENT"], () => readLink(path)) === LISTENER_LINK;
  return new Fd(Number(basename(descriptorsOf(Deno.pid).find(isListener)!)));
}

/**
 * Filters `thread` and all that it starts, for good. Returns the listener. A caller without
 * CAP_SYS_ADMIN must give up setuid programs for it, and `mayGiveUpPrivileges` allows that.
 */
export function trapCalls(
  thread: BareThread,
  traps: readonly Trap[],
  mayGiveUpPrivileges: boolean,
): Fd {
  // Letting a call go on came with Linux 5.5, and hearing that the last process has gone with 5.8.
  if (!kernelIsAtLeast(5, 8)) {
    throw new Failure("Cannot watch a command's files: that takes Linux 5.8 or later");
  }
  const program = assemble(compile(traps));
  const flags = FILTER_FLAG.newListener | FILTER_FLAG.allowSpeculation;
  const setFilter = (flags: number) =>
    thread.call(["syscall", SYS_SECCOMP, SET_MODE_FILTER, flags, program]);
  const install = () => {
    // From Linux 5.19, a signal need not interrupt a call that the listener is looking at.
    const errno = setFilter(flags | FILTER_FLAG.waitKillable);
    return errno === ERRNO.EINVAL ? setFilter(flags) : errno;
  };
  let errno = install();
  if (errno === ERRNO.EACCES) {
    if (!mayGiveUpPrivileges) {
      throw new Failure("Cannot watch the files of a setuid command without being root");
    }
    thread.call(["prctl", PR_SET_NO_NEW_PRIVS, 1]);
    errno = install();
  }
  if (errno !== 0) throw new SystemError(errno, "install a seccomp filter");
  const listener = findListener();
  libc.ioctlValue(listener.fd, IOCTL.setFlags, SYNC_WAKE_UP); // from Linux 6.6: switch to us at once
  return listener;
}

/** The listener's end. It looks at one waiting call at a time, kept in `notification`. */
export class Listener {
  readonly #words: Uint32Array<ArrayBuffer>;
  readonly #longs: BigUint64Array;
  readonly #response = Uint32Array.of(0, 0, 0, 0, 0, CONTINUE);

  constructor(readonly file: Fd, notification: ArrayBuffer) {
    this.#words = new Uint32Array(notification, 0, NOTIFICATION_BYTES / 4);
    this.#longs = new BigUint64Array(notification, 0, NOTIFICATION_BYTES / 8);
  }

  /** Blocks unless the file is readable. False if the caller was interrupted meanwhile. */
  receive(): boolean {
    return libc.ioctl(this.file.fd, IOCTL.receive, this.#words.fill(0)) === 0;
  }

  get thread(): number {
    return this.#words[2]!;
  }

  get call(): number {
    return this.#words[4]!;
  }

  integer(argument: number): number {
    return this.#words[8 + 2 * argument]! | 0;
  }

  address(argument: number): bigint {
    return this.#longs[4 + argument]!;
  }

  /**
   * Lets the call run. If the call was interrupted or answered already, the ioctl fails harmlessly.
   */
  proceed(): void {
    this.#response[0] = this.#words[0]!;
    this.#response[1] = this.#words[1]!;
    libc.ioctl(this.file.fd, IOCTL.send, this.#response);
  }
}
