// The catalog says what a pin's log holds: each name, the digest of each page, and where the page lies.
// It is a SQLite file in the RAM area. With it a checkpoint loads only what has changed, and never reads
// the log to add to it. A checkpoint that is killed leaves the catalog as it was. If the catalog is
// lost, the next checkpoint begins a new log.
import { DatabaseSync, type SQLInputValue, type StatementSync } from "node:sqlite";
import { Failure, ignoring, messageOf } from "../../base/errors.ts";
import { type Path, toText } from "../../base/path.ts";
import { removeFile } from "../../linux/files/fs.ts";
import type { DiskDigests, Gap } from "../store/log_format.ts";
import type { LogEnd } from "../store/log_writer.ts";

const SCHEMA = `
  pragma synchronous = off;
  pragma temp_store = memory;
  begin;
  create table if not exists state(json text);

  -- The inodes of the upper layer, for layer.ts.
  create table if not exists inodes(
    inode integer primary key,
    node blob,
    isDirectory integer not null,
    trustedCtimeMs real, -- its ctime, if any later change is sure to give it another
    loggedPath text, -- of a directory
    hasBase integer not null default 0,
    mergeBytes integer not null default 0
  );
  create index if not exists untrusted on inodes(inode) where trustedCtimeMs is null;
  create index if not exists based on inodes(inode) where hasBase;

  -- Their names, and the paths that the log has and the layer has not, for names.ts.
  create table if not exists names(
    parent integer, name text, inode integer not null, isLogged integer not null,
    primary key(parent, name)
  ) without rowid;
  create index if not exists namesOfInode on names(inode);
  create index if not exists unlogged on names(parent, name) where not isLogged;
  create table if not exists removed(path text primary key) without rowid;

  -- The data of regular files, for contents.ts and page_table.ts.
  create table if not exists contents(
    id integer primary key, inode integer unique, base text, size integer, loggedPages integer,
    extents blob
  );
  create table if not exists chunks(
    content integer, chunk integer, pages blob, primary key(content, chunk)
  ) without rowid;

  -- The frames that the log still needs. One of entries has no number, and no pages.
  create table if not exists frames(
    offset integer primary key, length integer, number integer unique, pages integer,
    livePages integer
  );
  commit`;
/** So many rows make the cost of a query small, and take little memory. */
const ROWS_PER_QUERY = 128;
const TABLES = ["inodes", "names", "removed", "contents", "chunks", "frames"];

interface CatalogState {
  /** Undefined until there is a log. */
  end?: LogEnd;
  diskDigests?: DiskDigests;
  epoch?: number;
  gaps: Gap[];
  entriesFrom: number;
  /** How many entries the log has from there on, those that are out of date included. */
  loggedEntries: number;
  /** Running totals, so that no checkpoint has to go through the tables for them. */
  totals: { names: number; inodes: number; inodesToMerge: number; mergeBytes: number };
  lastContent: number;
  lastFrame: number;
  /** In hexadecimal. Nobody who writes to the pin knows it. */
  digestKey: string;
  /** As `takeWrittenBlocks` gave it. */
  traceToken?: string;
  /** The inode up to which bases have been looked at again. */
  recheckedInode: number;
  /** What the last checkpoint wrote to the log. */
  lastBytes: number;
  /** The layer is as it was when it was pinned. */
  isAsPinned?: boolean;
  /** No name has changed since the disk copy was rid of deleted files. */
  hasFreedDeleted?: boolean;
  /** The store's filesystem cannot punch holes. */
  lacksHoles?: boolean;
}

function emptyState(): CatalogState {
  const digestKey = crypto.getRandomValues(new Uint8Array(32)).toHex();
  const counts = { loggedEntries: 0, lastContent: 0, lastFrame: 0, lastBytes: 0 };
  const totals = { names: 0, inodes: 0, inodesToMerge: 0, mergeBytes: 0 };
  return { totals, gaps: [], entriesFrom: 0, recheckedInode: 0, digestKey, ...counts };
}

/** Most likely the RAM area is full. */
export class CatalogFailed extends Failure {}

function guarded<T>(call: () => T): T {
  try {
    return call();
  } catch (error) {
    throw new CatalogFailed(`cannot keep notes in the RAM area: ${messageOf(error)}`);
  }
}

export class LogCatalog implements Disposable {
  /** It is stored at the end of each transaction. */
  state: CatalogState;
  readonly #database: DatabaseSync;
  readonly #statements = new Map<string, StatementSync>();

  /** Without a file, it is empty and ends with this object. */
  constructor(file?: Path) {
    using cleanup = new DisposableStack();
    this.#database = guarded(() => new DatabaseSync(file ? toText(file) : ":memory:"));
    cleanup.use(this);
    guarded(() => this.#database.exec(SCHEMA));
    this.state = this.#storedState();
    cleanup.move();
  }

  #storedState(): CatalogState {
    const json = this.value<string>("select json from state");
    return json === undefined ? emptyState() : JSON.parse(json);
  }

  #prepared(sql: string): StatementSync {
    let statement = this.#statements.get(sql);
    if (!statement) this.#statements.set(sql, statement = this.#database.prepare(sql));
    return statement;
  }

  /** Returns how many rows it changed. */
  run(sql: string, ...values: SQLInputValue[]): number {
    return Number(guarded(() => this.#prepared(sql).run(...values)).changes);
  }

  row<T>(sql: string, ...values: SQLInputValue[]): T | undefined {
    return guarded(() => this.#prepared(sql).get(...values)) as T | undefined;
  }

  rows<T>(sql: string, ...values: SQLInputValue[]): T[] {
    return guarded(() => this.#prepared(sql).all(...values)) as T[];
  }

  /** The first column of the first row. Undefined for null, too. */
  value<T = number>(sql: string, ...values: SQLInputValue[]): T | undefined {
    return Object.values(this.row<object>(sql, ...values) ?? {})[0] ?? undefined;
  }

  /**
   * Any number of rows, a few at a time, so that their tables may change meanwhile. The first
   * parameters of `sql` are the key after which it goes on, and it must be ordered by that key.
   */
  *scan<T>(
    sql: string,
    firstKey: SQLInputValue[],
    keyOf: (row: T) => SQLInputValue[],
    ...values: SQLInputValue[]
  ): Generator<T> {
    for (let key = firstKey;;) {
      const rows = this.rows<T>(`${sql} limit ${ROWS_PER_QUERY}`, ...key, ...values);
      yield* rows;
      if (rows.length < ROWS_PER_QUERY) return;
      key = keyOf(rows.at(-1)!);
    }
  }

  /** If `change` throws, or the process dies, the catalog stays as it was. */
  transaction<T>(change: () => T): T {
    const before = structuredClone(this.state);
    this.run("begin");
    try {
      const result = change();
      this.run("replace into state(rowid, json) values (1, ?)", JSON.stringify(this.state));
      this.run("commit");
      return result;
    } catch (error) {
      this.state = before;
      ignoring(CatalogFailed, () => this.run("rollback")); // some errors have done that already
      throw error;
    }
  }

  /** Forgets the layer and the log. */
  clear(): void {
    for (const table of TABLES) this.run(`delete from ${table}`);
    this.state = { ...emptyState(), lacksHoles: this.state.lacksHoles };
  }

  [Symbol.dispose](): void {
    this.#database.close();
  }
}

export function removeCatalog(file: Path): void {
  for (const path of [file, `${file}-journal` as Path]) removeFile(path);
}
