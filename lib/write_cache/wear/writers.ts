// Who a process that writes is, in the terms that its owner would use.
import { containerOf } from "../../linux/process/containers.ts";
import { describeProcess } from "../../linux/process/process_tree.ts";
import type { Writer } from "../../protocol/wear.ts";
import { serviceOf } from "../../systemd/restart_plan.ts";

/** A build starts more processes than are worth a look. */
const MAX_LOOKUPS_PER_TURN = 16;
const MAX_KNOWN = 256;
/** A pid may be given to another process, though hardly within this time. */
const KNOWN_FOR_MS = 300_000;

function describe(pid: number): Writer | undefined {
  const process = describeProcess(pid);
  if (process === undefined) return undefined;
  const container = containerOf(pid);
  if (container) return { kind: "container", name: container.name };
  const service = serviceOf(pid);
  return service ? { kind: "service", name: service } : { kind: "program", name: process.name };
}

export class Writers {
  readonly #known = new Map<number, Writer | undefined>();
  #sinceMs = 0;
  #lookups = 0;

  beginTurn(): void {
    this.#lookups = 0;
    if (this.#known.size < MAX_KNOWN && performance.now() - this.#sinceMs < KNOWN_FOR_MS) return;
    this.#known.clear();
    this.#sinceMs = performance.now();
  }

  /** Undefined for a process that has ended. */
  of(pid: number): Writer | undefined {
    if (!this.#known.has(pid) && this.#lookups < MAX_LOOKUPS_PER_TURN) {
      const writer = describe(pid);
      this.#known.set(pid, writer);
      if (writer) this.#lookups++;
    }
    return this.#known.get(pid);
  }
}
