// The names in the catalog, and which of them the log lacks. A name belongs to its directory's inode,
// so renaming a directory changes one row. Its paths are worked out later, when no program waits.
import type { Path } from "../../base/path.ts";
import type { Tick } from "../store/context.ts";
import { NODE_CODEC } from "../store/node.ts";
import {
  child,
  type Entry,
  INDEX,
  newNodeTable,
  type Snapshot,
  snapshotOf,
  TOP,
} from "../store/snapshot.ts";
import type { LogCatalog } from "./log_catalog.ts";

/** Stands for the inode of the directory that holds the layers. */
export const LAYERS = 0;

export interface Name {
  parent: number;
  name: Path;
  inode: number;
}

export class Names {
  constructor(readonly catalog: LogCatalog) {}

  inodeAt(parent: number, name: Path): number | undefined {
    return this.catalog.value(
      "select inode from names where parent = ? and name = ?",
      parent,
      name,
    );
  }

  of(inode: number): Name[] {
    return this.catalog.rows("select parent, name, inode from names where inode = ?", inode);
  }

  anyOf(inode: number): Name | undefined {
    return this.catalog.row("select parent, name, inode from names where inode = ?", inode);
  }

  within(parent: number): Generator<Name> {
    const sql = "select parent, name, inode from names where name > ? and parent = ? order by name";
    return this.catalog.scan<Name>(sql, [""], ({ name }) => [name], parent);
  }

  /** Undefined if no names lead to it. While programs move directories, they can form a circle. */
  pathOf(inode: number): Path | undefined {
    const names: Path[] = [];
    for (const seen = new Set<number>(); inode !== LAYERS;) {
      const found = seen.has(inode) ? undefined : this.anyOf(inode);
      if (found === undefined) return undefined;
      seen.add(inode);
      names.push(found.name);
      inode = found.parent;
    }
    return names.reverse().join("/") as Path;
  }

  add({ parent, name, inode }: Name): void {
    this.catalog.run("insert into names values (?, ?, ?, 0)", parent, name, inode);
    this.catalog.state.totals.names++;
  }

  remove({ parent, name }: Name): void {
    const sql = "delete from names where parent = ? and name = ?";
    this.catalog.state.totals.names -= this.catalog.run(sql, parent, name);
    const above = this.#loggedPath(parent);
    if (above === undefined) return;
    this.catalog.run("insert or ignore into removed values (?)", child(above, name));
  }

  noteChanged(inode: number): void {
    this.catalog.run("update names set isLogged = 0 where inode = ? and isLogged", inode);
  }

  #loggedPath(directory: number): Path | undefined {
    if (directory === LAYERS) return TOP;
    return this.catalog.value<Path>("select loggedPath from inodes where inode = ?", directory);
  }

  /** Gives new and moved directories their paths. The log must then get all that lies in them. */
  placeDirectories(directories: Iterable<number>, tick: Tick): void {
    for (const queue = [...directories]; queue.length > 0;) {
      tick();
      const inode = queue.pop()!;
      const found = this.anyOf(inode);
      const above = found && this.#loggedPath(found.parent);
      if (above === undefined) continue; // it has gone, or its turn comes after its parent's
      const [before, path] = [this.#loggedPath(inode), child(above, found!.name)];
      if (path === before) continue;
      const sql = "update inodes set loggedPath = ? where inode = ? and isDirectory";
      if (this.catalog.run(sql, path, inode) === 0) continue;
      if (before !== undefined) {
        this.catalog.run(
          "insert or ignore into removed select ? || '/' || name from names where parent = ?",
          before,
          inode,
        );
        this.catalog.run("update names set isLogged = 0 where parent = ?", inode);
      }
      const inner = this.catalog.rows<Name>(
        "select inode from names cross join inodes using (inode) where parent = ? and isDirectory",
        inode,
      );
      for (const { inode } of inner) queue.push(inode);
    }
  }

  get count(): number {
    return this.catalog.state.totals.names;
  }

  removedPaths(): IteratorObject<Path> {
    const sql = "select path from removed where path > ? order by path";
    return this.catalog.scan<{ path: Path }>(sql, [""], ({ path }) => [path]).map(({ path }) =>
      path
    );
  }

  /** With paths as `nodesOf` gives them. */
  *entries(which: "all" | "not logged"): Generator<Entry> {
    const rows = this.catalog.scan<Name & { node: Uint8Array }>(
      `select parent, name, node from names ${which === "all" ? "" : "indexed by unlogged"}
      cross join inodes using (inode)
      where (parent, name) > (?, ?) ${which === "all" ? "" : "and not isLogged"}
      order by parent, name`,
      [LAYERS, ""],
      ({ parent, name }) => [parent, name],
    );
    let [directory, above] = [LAYERS, TOP];
    for (const { parent, name, node } of rows) {
      if (parent !== directory) [directory, above] = [parent, this.#loggedPath(parent)!];
      const path = child(above, name);
      if (path !== INDEX) yield { path, node: NODE_CODEC.decode(node) };
    }
  }

  noteAllLogged(): void {
    this.catalog.run("update names indexed by unlogged set isLogged = 1 where not isLogged");
    this.catalog.run("delete from removed");
  }

  snapshot(tick: Tick): Snapshot {
    const table = newNodeTable();
    for (const { path, node } of this.entries("all")) {
      tick();
      table.set(path, node);
    }
    return snapshotOf(table);
  }
}
