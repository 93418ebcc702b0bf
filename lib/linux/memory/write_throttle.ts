// Making a file's writers wait for the disk, with no signal and no privilege.
import type { Fd } from "../fd.ts";
import { Mapping } from "../files/mapping.ts";
import { openQuietly, pagesIn } from "../files/page_cache.ts";
import { fstat } from "../files/stat.ts";
import { bind, PAGE_BYTES, perArch } from "../libc.ts";

const libc = bind({
  pread: { parameters: ["i32", "usize", "usize", "i64"], result: "i32", nonblocking: true },
});

const O_DIRECT = perArch(0o40000, 0o200000);
/**
 * One read takes less than 2 GiB, and a file that is being written has its dirty pages at its end.
 */
const TAIL_BYTES = 2 ** 30;

/**
 * A direct read first writes back the dirty pages in its range, and ext4, XFS and btrfs keep
 * buffered writers out meanwhile. This one covers the file's tail, and then fails at its first
 * byte, because its buffer is not writable: nothing is read.
 */
export async function blockWritersUntilClean(file: Fd): Promise<void> {
  using direct = openQuietly(null, file.procPath, O_DIRECT);
  const end = pagesIn(fstat(direct).size) * PAGE_BYTES;
  const length = Math.min(end, TAIL_BYTES);
  if (length === 0) return;
  using buffer = new Mapping(file, 0, length, "none");
  await libc.pread(direct.fd, buffer.address, BigInt(length), BigInt(end - length));
}
