// The controller scans in a child process. An idle-priority thread could stall the memory guard by
// holding a lock that they share; a child shares none, can be stopped at once, and takes its garbage
// with it.
//
// An inventory's memory is attached to each message: to the request what the controller keeps of the
// last scan, and to the answer the result.
import manifest from "../../../deno.json" with { type: "json" };
import { type Job, type ReadAttachment, runTiedJob, serveJob } from "../../linux/process/job.ts";
import { becomeIdle, offerToOomKiller } from "../../linux/process/priority.ts";
import { Inventory } from "../scan/inventory.ts";
import { type Scan, scan, type ScanRequest } from "./scan_and_rank.ts";

const SCAN: Job = { name: "scan", title: "The scan", revision: manifest.version };

/** `rows` has the length of each table of the attached inventory. */
type Request = { rows: number[]; request: ScanRequest };
type Answer = { rows: number[] } & Omit<Scan, "inventory" | "order">;

function rowsOf({ tables }: Inventory): number[] {
  return tables.map((table) => table.length);
}

function sections({ tables }: Inventory): Uint8Array<ArrayBuffer>[] {
  return tables.flatMap((table) => table.sections());
}

async function readInventory(rows: number[], readAttachment: ReadAttachment): Promise<Inventory> {
  const inventory = new Inventory();
  inventory.tables.forEach((table, i) => table.append(rows[i]));
  for (const section of sections(inventory)) await readAttachment(section);
  return inventory;
}

/** The child's side. */
export function serveScan(): Promise<void> {
  offerToOomKiller("self");
  return serveJob<Request, Answer>(SCAN, async ({ rows, request }, parent) => {
    const kept = await readInventory(rows, parent.readAttachment);
    becomeIdle();
    const { inventory, order, ...rest } = scan(request, kept, parent.report);
    return {
      content: { rows: rowsOf(inventory), ...rest },
      attachments: [...sections(inventory), new Uint8Array(order.buffer)],
    };
  });
}

/** Settles only once the child is gone, and so keeps no filesystem busy. */
export function scanInChild(
  request: ScanRequest,
  kept: Inventory,
  signal: AbortSignal,
  onProgress: (files: number) => void,
): Promise<Scan> {
  const content: Request = { rows: rowsOf(kept), request };
  return runTiedJob<Answer, Scan>(SCAN, { content, attachments: sections(kept) }, {
    signal,
    onProgress,
    async receive({ rows, ...rest }, readAttachment) {
      const inventory = await readInventory(rows, readAttachment);
      const order = new Uint32Array(inventory.fileCount);
      await readAttachment(new Uint8Array(order.buffer));
      return { inventory, order, ...rest };
    },
  });
}
