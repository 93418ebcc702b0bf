// Does on the real directory what was asked of its barrier: with the caller's rights, following no
// symbolic link, and letting the kernel cache neither names nor attributes.
import { type Path, pathBytes } from "../../base/path.ts";
import { AT_FDCWD, type Fd, O, open, openAt } from "../fd.ts";
import { removeXattr } from "../files/attributes.ts";
import {
  makeSymlinkAt,
  openBeneath,
  readLinkAt,
  removeDirectoryAt,
  unlinkAt,
} from "../files/beneath.ts";
import { fstat, identityOf, lstat, type Stat } from "../files/stat.ts";
import { bind, check, cString, ERRNO, perArch, syscall, SystemError } from "../libc.ts";
import { actAs, type Credentials, credentialsOf } from "../process/credentials.ts";
import { callNotRetried } from "../process/restart_call.ts";
import { isConfinedUnlikeUs } from "../process/security_label.ts";
import * as attributes from "./attributes.ts";
import { OPCODE, type Reply, type Request, ROOT_NODE, u64s } from "./connection.ts";
import { Nodes } from "./nodes.ts";
import { FILE_OPERATIONS, OpenFiles } from "./open_files.ts";
import { copiesOntoItself } from "./same_file.ts";

const libc = bind({
  umask: { parameters: ["u32"], result: "u32" },
  mkdirat: { parameters: ["i32", "buffer", "u32"], result: "i32" },
  mknodat: syscall("i32", "buffer", "u32", "u32"),
  linkat: { parameters: ["i32", "buffer", "i32", "buffer", "i32"], result: "i32" },
  renameat2: { parameters: ["i32", "buffer", "i32", "buffer", "u32"], result: "i32" },
});
const SYS_MKNODAT = perArch(259, 33);
const AT_SYMLINK_FOLLOW = 0x400;
const RENAME_EXCHANGE = 2;
const O_SYNC = 0o4010000;
const PASSED_FLAGS = O.WRONLY | O.RDWR | O.TRUNC | O.APPEND | O.NOATIME | O_SYNC;

/** One request, with the file or directory that it is about. */
interface Call {
  request: Request;
  caller: Credentials;
  file: Fd;
  openNode(node: number): Fd;
}

export class Passthrough {
  readonly #nodes = new Nodes();
  readonly openFiles = new OpenFiles();

  /** `openRoot` gives the real directory as it is now. */
  constructor(readonly openRoot: () => Fd) {}

  /** Throws the SystemError that the caller is to get. */
  answer(request: Request): Reply | void {
    const { opcode } = request;
    if (opcode === OPCODE.forget) return this.#nodes.forget(request.node, request.u32(0));
    if (opcode === OPCODE.batchForget) {
      for (let at = 8; at < 8 + 16 * request.u32(0); at += 16) {
        this.#nodes.forget(request.u32(at), request.u32(at + 8));
      }
      return;
    }
    if (opcode === OPCODE.release || opcode === OPCODE.releasedir) {
      return this.openFiles.close(request.u32(0));
    }
    const onOpenFile = FILE_OPERATIONS[opcode];
    // We cannot take on a caller's security label, so a confined caller is refused. Thread 0 is the
    // kernel, which writes back the mapped pages of a file that is open already.
    if (!(onOpenFile && request.thread === 0) && isConfinedUnlikeUs(request.thread)) {
      throw new SystemError(ERRNO.EACCES, "act for a confined program");
    }
    if (onOpenFile) {
      const { file, opener } = this.openFiles.get(request.u32(0));
      return actAs(opener, () => onOpenFile(file, request));
    }
    const operation = this.#operations[opcode];
    if (operation === undefined) throw new SystemError(ERRNO.ENOSYS, "forward a request");
    return this.#asCaller(request, operation);
  }

  #asCaller(request: Request, operation: (call: Call) => Reply | void): Reply | void {
    const { node, opcode, thread, uid, gid } = request;
    using opened = new DisposableStack();
    // A call on an open file must not wait at a later barrier, which waits for that file to close.
    const hasTwoNodes = [OPCODE.rename, OPCODE.rename2, OPCODE.link].some((op) => op === opcode);
    const root = this.openFiles.ofNode(node) && !hasTwoNodes ? null : opened.use(this.openRoot());
    const openNode = (id: number) =>
      this.openFiles.ofNode(id) ?? (id === ROOT_NODE ? root! : opened.use(
        openBeneath(root!, this.#nodes.pathOf(id), O.PATH | O.NOFOLLOW),
      ));
    if (opcode === OPCODE.lookup && node === ROOT_NODE) {
      const refused = copiesOntoItself(thread, openNode(node), request.name(0));
      if (refused) throw new SystemError(ERRNO.EINVAL, "copy a file onto itself");
    }
    // A socket would be bound to the barrier's inode, where no client could find it.
    if (opcode === OPCODE.mknod && callNotRetried(thread)) {
      throw new SystemError(ERRNO.ESTALE, "bind a socket");
    }
    const caller = credentialsOf(thread, uid, gid);
    return actAs(caller, () => operation({ request, caller, file: openNode(node), openNode }));
  }

  readonly #operations: Record<number, (call: Call) => Reply | void> = {
    [OPCODE.lookup]: (call) => this.#entry(call, call.request.name(0)).reply,
    [OPCODE.getattr]: ({ file }) => attributes.getAttributes(file),
    [OPCODE.setattr]: ({ file, request }) =>
      attributes.setAttributes(file, request, (handle) => this.openFiles.get(handle).file),
    [OPCODE.statfs]: ({ file }) => attributes.describeFilesystem(file),
    [OPCODE.getxattr]: ({ file, request }) => attributes.getXattr(file, request),
    [OPCODE.listxattr]: ({ file, request }) => attributes.listXattrs(file, request),
    [OPCODE.setxattr]: ({ file, request }) => attributes.putXattr(file, request),
    [OPCODE.removexattr]: ({ file, request }) => removeXattr(file, request.name(0)),
    [OPCODE.readlink]: ({ file }) => [pathBytes(readLinkAt(file, "" as Path))],
    [OPCODE.open]: (call) => this.#open(call),
    [OPCODE.opendir]: (call) => this.#open(call),
    [OPCODE.create]: (call) => this.#create(call),
    [OPCODE.rename]: (call) => this.#rename(call, 8, 0),
    [OPCODE.rename2]: (call) => this.#rename(call, 16, call.request.u32(8)),
    [OPCODE.unlink]: (call) => this.#remove(call, unlinkAt),
    [OPCODE.rmdir]: (call) => this.#remove(call, removeDirectoryAt),
    [OPCODE.mkdir]: (call) => {
      const { file, request } = call;
      libc.umask(request.u32(4));
      check(libc.mkdirat(file.fd, request.data(8), request.u32(0)), "create");
      return this.#entry(call, request.name(8)).reply;
    },
    [OPCODE.mknod]: (call) => {
      const { file, request } = call;
      libc.umask(request.u32(8));
      const [mode, device] = [request.u32(0), request.u32(4)];
      check(libc.mknodat(SYS_MKNODAT, file.fd, request.data(16), mode, device), "create");
      return this.#entry(call, request.name(16)).reply;
    },
    [OPCODE.symlink]: (call) => {
      const name = call.request.name(0);
      makeSymlinkAt(call.file, name, call.request.name(name.length + 1));
      return this.#entry(call, name).reply;
    },
    [OPCODE.link]: (call) => {
      const { file, request, openNode } = call;
      const source = cString(openNode(request.u32(0)).procPath);
      check(libc.linkat(AT_FDCWD, source, file.fd, request.data(8), AT_SYMLINK_FOLLOW), "link");
      return this.#entry(call, request.name(8)).reply;
    },
  };

  /** A `struct fuse_entry_out` that is valid for no time. */
  #entry(
    { file, request }: Call,
    name: Path,
    stat: Stat = lstat(name, file),
  ): { node: number; reply: Reply } {
    const node = this.#nodes.remember(request.node, name, identityOf(stat));
    return { node, reply: [u64s(node, 0, 0, 0, 0), ...attributes.encodeStat(stat)] };
  }

  #open({ file, request, caller }: Call): Reply {
    const flags = request.u32(0) & PASSED_FLAGS;
    requireKind(fstat(file), request.opcode === OPCODE.open ? "file" : "directory");
    const opened = { file: open(file.procPath, flags), node: request.node, opener: caller };
    return this.openFiles.add(opened, flags);
  }

  #create(call: Call): Reply {
    const { request, caller } = call;
    const name = request.name(16);
    const flags = request.u32(0) & (PASSED_FLAGS | O.EXCL) | O.CREAT | O.NOFOLLOW | O.NONBLOCK;
    libc.umask(request.u32(8));
    using cleanup = new DisposableStack();
    const file = cleanup.use(openAt(call.file, name, flags, request.u32(4) & 0o7777));
    const { node, reply } = this.#entry(call, name, requireKind(fstat(file), "file"));
    cleanup.move();
    return [...reply, ...this.openFiles.add({ file, node, opener: caller }, flags)];
  }

  #rename({ file, request, openNode }: Call, namesAt: number, flags: number): void {
    const name = request.name(namesAt);
    const [newParent, newName] = [request.u32(0), request.name(namesAt + name.length + 1)];
    const to = openNode(newParent);
    check(libc.renameat2(file.fd, cString(name), to.fd, cString(newName), flags), "rename");
    this.#nodes.rename(request.node, name, newParent, newName, (flags & RENAME_EXCHANGE) !== 0);
  }

  #remove({ file, request }: Call, remove: (directory: Fd, name: Path) => void): void {
    remove(file, request.name(0));
    this.#nodes.remove(request.node, request.name(0));
  }
}

/** The name may have been given to a FIFO or a device since the kernel looked it up. */
function requireKind(stat: Stat, kind: Stat["kind"]): Stat {
  if (stat.kind !== kind) throw new SystemError(ERRNO.ESTALE, "open");
  return stat;
}
