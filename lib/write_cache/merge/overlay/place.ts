// The steps of a merge that change names. Each can be repeated from any point: what is still in the
// stage has yet to arrive, and a rename takes it out of the stage as it arrives.
import type { Path } from "../../../base/path.ts";
import { type Fd, O } from "../../../linux/fd.ts";
import {
  inParent,
  makeDirectoryAt,
  namesAt,
  NOT_THERE,
  openBeneath,
  renameAt,
  statIfThere,
  unlinkAt,
} from "../../../linux/files/beneath.ts";
import { fstat, lstat, type Stat } from "../../../linux/files/stat.ts";
import { unless } from "../../../linux/libc.ts";
import { stampOf } from "../../checkpoint/merge_plan.ts";
import type { Tick } from "../../store/context.ts";
import { findByHandle } from "../../store/disk.ts";
import { refusalKeeper } from "../../store/kept.ts";
import { applyMetadata, applyTimes, setProtection } from "../../store/metadata.ts";
import type { Entry } from "../../store/snapshot.ts";
import { freeName } from "../conflicts.ts";
import type { Plan } from "./plan_file.ts";
import { stagedName } from "./stage.ts";

/** Brings renamed directories into the stage: inner ones first, while their paths lead to them. */
export function detachMoved(target: Fd, stage: Fd, { moved }: Plan, tick: Tick): void {
  for (const { index, from } of moved.toSorted((a, b) => b.from.length - a.from.length)) {
    tick();
    const staged = stagedName(index);
    if (statIfThere(stage, staged)) continue;
    unless(
      NOT_THERE,
      () => inParent(target, from, (parent, name) => renameAt(parent, name, stage, staged)),
    );
  }
}

/** Moves all that is staged to its place, and removes what was deleted. */
export class Placement {
  constructor(
    readonly store: Fd,
    readonly stage: Fd,
    readonly target: Fd,
    readonly plan: Plan,
    readonly tick: Tick,
  ) {}

  run(): void {
    for (const handle of this.plan.inPlace.values()) {
      using original = findByHandle(this.target, handle, O.PATH);
      if (original) this.plan.expendable.add(stampOf(fstat(original)));
    }
    const { entries } = this.plan.snapshot;
    this.#protect(false); // an earlier try may have got that far
    for (const [index, entry] of entries.entries()) {
      this.tick();
      const { path, node } = entry;
      if (index > 0) {
        inParent(this.target, path, (parent, name) => this.#placeOne(parent, name, index, entry));
      }
      if (node.kind !== "directory") continue;
      // Before anything arrives in it: a power cut takes the barrier away.
      using directory = openBeneath(this.target, path, O.PATH | O.DIRECTORY);
      applyMetadata(directory, node, refusalKeeper(this.store, entry));
    }
    for (const { path, node } of entries.values().filter(({ node }) => node.kind === "directory")) {
      this.tick();
      using directory = openBeneath(this.target, path, O.PATH | O.DIRECTORY);
      applyTimes(directory, node);
    }
    // The stage now holds only spare names of files that have arrived.
    for (const name of namesAt(this.stage).keys()) {
      this.tick();
      unless(["EISDIR"], () => unlinkAt(this.stage, name));
    }
    this.#protect(true);
  }

  #protect(isOn: boolean): void {
    if (this.plan.aside) return;
    // A directory that holds the store stays open for the store to be removed.
    const entries = this.plan.snapshot.entries.values().drop(this.#holdsStore ? 1 : 0);
    setProtection(this.target, entries, isOn);
  }

  get #holdsStore(): boolean {
    return lstat(".." as Path, this.store).inode === fstat(this.target).inode;
  }

  #placeOne(parent: Fd, name: Path, index: number, { path, node }: Entry): void {
    const staged = statIfThere(this.stage, stagedName(index));
    if (staged) {
      const present = statIfThere(parent, name);
      const replaceable = present && staged.kind !== "directory" && this.#isExpendable(present);
      if (!replaceable) this.#discard(parent, name, path);
      renameAt(this.stage, stagedName(index), parent, name);
    }
    if (node.kind === "whiteout") this.#discard(parent, name, path);
    if (node.kind === "directory" && statIfThere(parent, name)?.kind !== "directory") {
      this.#discard(parent, name, path); // someone was here between a crash and its recovery
      makeDirectoryAt(parent, name);
    }
  }

  #isExpendable(stat: Stat): boolean {
    return stat.kind !== "directory" && this.plan.expendable.has(stampOf(stat));
  }

  #discard(parent: Fd, name: Path, path: Path): void {
    freeName(this, parent, name, path, (stat) => this.#isExpendable(stat));
  }
}
