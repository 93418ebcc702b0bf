// What `pin` is asked for, and what comes of it.
import type { Path } from "../base/path.ts";
import type { PinOrigin } from "../protocol/status_file.ts";
import type { Outcome } from "./outcome.ts";
import type { RamDiskUse } from "./ram_disk/ram_disk.ts";
import type { PinRecord } from "./store/records.ts";

export interface PinRequest {
  /** The path is absolute. */
  path: Path;
  origin: PinOrigin;
  areaBytes: number;
  /** Make a copy pin even where an overlay would do. */
  copy?: boolean;
  /** Save nothing. */
  scratch?: boolean;
  /** Subdirectories that stay on the disk, by their paths from the top of the pin. */
  except?: readonly Path[];
  /**
   * The pin's own time between checkpoints. With null, an existing pin goes by the config again.
   */
  intervalSeconds?: number | null;
  /** Files that services which are stopped now had open for writing, and will open again. */
  reopened?: readonly Path[];
}

export interface PinResult {
  /** The path has its symbolic links resolved. */
  path: Path;
  alreadyPinned: boolean;
  /** Only a new pin has this. */
  ram?: RamDiskUse;
  record: PinRecord;
  warnings: string[];
  /** An earlier pin of the same directory had to be recovered first. */
  recovered?: Outcome;
}
