// Keeps this process out of swap where MemorySwapMax=0 cannot, for want of a memory cgroup.
//
// mlock would crash V8, which gives pages back with MADV_DONTNEED and takes no error for an answer.
// So the pages are registered as buffers of an io_uring, which does nothing else. The kernel does
// not reclaim those, and the process may still drop them.
import { bind, PAGE_BYTES, syscall } from "../libc.ts";
import { readAbout } from "../process/process_tree.ts";
import { hasSwap, kibField } from "./meminfo.ts";

const libc = bind({
  io_uring_setup: syscall("u32", "buffer"),
  io_uring_register: syscall("i32", "u32", "buffer", "u32"),
  mincore: { parameters: ["usize", "usize", "buffer"], result: "i32" },
  mlock2: { parameters: ["usize", "usize", "u32"], result: "i32" },
});

const SYS_IO_URING = { setup: 425, register: 427 };
const [REGISTER_BUFFERS, UNREGISTER_BUFFERS] = [0, 1];
const IO_URING_PARAMS_BYTES = 120;
const MLOCK_ONFAULT = 1;
const SMAPS_ENTRY = /^(\w+)-(\w+) r(.).p \S+ \S+ (\d+).*\n(?:[A-Z].*\n)+/gm;

/** The start and the length of each stretch of an area that is in RAM. */
function residentPieces(start: number, bytes: number): [number, number][] {
  const states = new Uint8Array(bytes / PAGE_BYTES);
  const pieces: [number, number][] = [];
  libc.mincore(BigInt(start), BigInt(bytes), states);
  for (let first = states.indexOf(1), end; first >= 0; first = states.indexOf(1, end)) {
    for (end = first; states[end] === 1;) end++;
    pieces.push([start + first * PAGE_BYTES, (end - first) * PAGE_BYTES]);
  }
  return pieces;
}

export class SwapShield {
  #ring: number | undefined;

  /**
   * Holds the pages that the process has now, and lets go of those that it has dropped. Pages that
   * come later are the last that the kernel would swap. Where io_uring is refused it holds nothing.
   */
  renew(): void {
    if (!hasSwap()) return;
    this.#ring ??= libc.io_uring_setup(
      SYS_IO_URING.setup,
      1,
      new Uint8Array(IO_URING_PARAMS_BYTES),
    );
    if (this.#ring < 0) return;
    const pieces: number[] = [];
    for (const match of readAbout(Deno.pid, "smaps").matchAll(SMAPS_ENTRY)) {
      const [entry, from, to, write, inode] = match;
      if (kibField(entry, "Anonymous") === 0) continue;
      const [start, bytes] = [parseInt(from!, 16), parseInt(to!, 16) - parseInt(from!, 16)];
      // A library's own data is never given back, and is the one kind that io_uring may refuse.
      if (inode !== "0") libc.mlock2(BigInt(start), BigInt(bytes), MLOCK_ONFAULT);
      else if (write === "w") pieces.push(...residentPieces(start, bytes).flat());
    }
    const buffers = BigUint64Array.from(pieces, BigInt);
    libc.io_uring_register(SYS_IO_URING.register, this.#ring, UNREGISTER_BUFFERS, null, 0);
    libc.io_uring_register(
      SYS_IO_URING.register,
      this.#ring,
      REGISTER_BUFFERS,
      buffers,
      pieces.length / 2,
    );
  }
}
