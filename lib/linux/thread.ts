import { builtModule } from "../base/built_module.ts";

/** Starts a module named `*_thread.ts` on a thread of its own. Pass `import.meta.resolve("./…")`. */
export function startThread(moduleUrl: string): Worker {
  return new Worker(builtModule(moduleUrl), { type: "module" });
}
