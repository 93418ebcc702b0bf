import type { Fd } from "../fd.ts";
import { bind, ERRNO, errno } from "../libc.ts";

const libc = bind({
  fcntl: { parameters: ["i32", "i32", "i32"], result: "i32" },
});
const F = { SETSIG: 10, SETLEASE: 1024, WRLCK: 1, UNLCK: 2 };
const SIGURG = 23;

/** The kernel grants a write lease only on a file that nobody else has open. False if it cannot tell. */
export function isOpenElsewhere(file: Fd): boolean {
  // An open during the lease signals its holder. The usual SIGIO would end us, and SIGURG is ignored.
  libc.fcntl(file.fd, F.SETSIG, SIGURG);
  if (libc.fcntl(file.fd, F.SETLEASE, F.WRLCK) < 0) return errno() === ERRNO.EAGAIN;
  libc.fcntl(file.fd, F.SETLEASE, F.UNLCK);
  return false;
}
