import { Fd } from "../linux/fd.ts";
import { fstat } from "../linux/files/stat.ts";

/** Children inherit JOURNAL_STREAM, so its inode has to be that of our own stderr. */
export function stderrIsJournal(): boolean {
  const inode = Deno.env.get("JOURNAL_STREAM")?.split(":")[1];
  return inode !== undefined && inode === String(fstat(new Fd(2)).inode);
}
