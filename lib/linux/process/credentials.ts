// Acting with another thread's rights. These are raw system calls, which change only this thread.
import type { Path } from "../../base/path.ts";
import { readKernelFile, readLink } from "../files/fs.ts";
import { bind, check, perArch, syscall, unless } from "../libc.ts";
import { GONE_OR_FORBIDDEN } from "./process_tree.ts";

const libc = bind({
  setIds: syscall("i32", "u32", "i32"),
  setgroups: syscall("i32", "buffer"),
  capget: { parameters: ["buffer", "buffer"], result: "i32" },
  capset: { parameters: ["buffer", "buffer"], result: "i32" },
});
const SYS = {
  setresuid: perArch(117, 147),
  setresgid: perArch(119, 149),
  setgroups: perArch(116, 159),
};
const CAPABILITY_HEADER = Uint32Array.of(0x20080522, 0);
const UNCHANGED = -1;
const ACTION = "take on a caller's rights";

export interface Credentials {
  uid: number;
  gid: number;
  groups: readonly number[];
  capabilities: bigint;
}

/** A thread that cannot be looked into gets no groups and no capabilities. */
export function credentialsOf(thread: number, uid: number, gid: number): Credentials {
  const status = unless(GONE_OR_FORBIDDEN, () => readKernelFile(`/proc/${thread}/status`)) ?? "";
  const field = (name: string) => status.split(`\n${name}:\t`)[1]?.split("\n")[0] ?? "";
  const userNamespace = (of: number | "self") =>
    unless(GONE_OR_FORBIDDEN, () => readLink(`/proc/${of}/ns/user` as Path));
  const countHere = userNamespace(thread) === userNamespace("self");
  return {
    uid,
    gid,
    groups: field("Groups").split(" ").filter(Boolean).map(Number),
    capabilities: countHere ? BigInt(`0x0${field("CapEff")}`) : 0n,
  };
}

function setEffectiveCapabilities(wanted: bigint): void {
  const sets = new Uint32Array(6); // effective, permitted, inheritable: low halves, then high
  check(libc.capget(CAPABILITY_HEADER, sets), ACTION);
  sets[0] = sets[1]! & Number(wanted & 0xffffffffn);
  sets[3] = sets[4]! & Number(wanted >> 32n);
  check(libc.capset(CAPABILITY_HEADER, sets), ACTION);
}

/** For root. The real and saved user stay root, so the other user cannot signal or trace us. */
export function actAs<T>({ uid, gid, groups, capabilities }: Credentials, action: () => T): T {
  try {
    check(libc.setgroups(SYS.setgroups, groups.length, Uint32Array.from(groups)), ACTION);
    check(libc.setIds(SYS.setresgid, UNCHANGED, gid, UNCHANGED), ACTION);
    check(libc.setIds(SYS.setresuid, UNCHANGED, uid, UNCHANGED), ACTION);
    setEffectiveCapabilities(capabilities);
    return action();
  } finally {
    check(libc.setIds(SYS.setresuid, UNCHANGED, 0, UNCHANGED), ACTION);
    setEffectiveCapabilities(2n ** 64n - 1n);
    check(libc.setIds(SYS.setresgid, UNCHANGED, 0, UNCHANGED), ACTION);
  }
}
