import type { CommandSpec } from "./command.ts";

/** In the order of `--help`. Loading them all would nearly double the time that one takes to start. */
export const COMMANDS: Readonly<Record<string, () => Promise<CommandSpec>>> = {
  // The read cache
  run: async () => (await import("./run.ts")).run,
  plan: async () => (await import("./plan.ts")).plan,
  status: async () => (await import("./status.ts")).status,
  explain: async () => (await import("./explain.ts")).explain,
  release: async () => (await import("./release.ts")).release,
  resume: async () => (await import("./resume.ts")).resume,
  forget: async () => (await import("./forget.ts")).forget,
  bench: async () => (await import("./bench.ts")).bench,
  config: async () => (await import("./config.ts")).config,

  // The write cache
  pin: async () => (await import("./pin.ts")).pin,
  unpin: async () => (await import("./unpin.ts")).unpin,
  sync: async () => (await import("./sync.ts")).sync,
  recover: async () => (await import("./recover.ts")).recover,

  // Keeping out of the cache
  nocache: async () => (await import("./nocache.ts")).nocache,
  cachestats: async () => (await import("./cachestats.ts")).cachestats,
  cachedel: async () => (await import("./cachedel.ts")).cachedel,

  // Setting up
  install: async () => (await import("./install.ts")).install,
  uninstall: async () => (await import("./uninstall.ts")).uninstall,
  doctor: async () => (await import("./doctor.ts")).doctor,
  completions: async () => (await import("./completions.ts")).completions,

  // Started by ramcache itself
  "internal-scan": async () => (await import("./scan_internal.ts")).scanForController,
  "internal-pin-task": async () => (await import("./pins_internal.ts")).pinTask,
  "internal-start-pins": async () => (await import("./pins_internal.ts")).pinsAtBoot,
  "internal-stop-pins": async () => (await import("./pins_internal.ts")).pinsAtShutdown,
  "answer-file-calls": async () => (await import("./nocache_internal.ts")).answerCalls,
  "release-cgroup": async () => (await import("./nocache_internal.ts")).releaseCgroup,
};

/** The tree of commands: all of it, unless `only` names one. */
export async function loadProgram(only: string = ""): Promise<CommandSpec> {
  const names = Object.hasOwn(COMMANDS, only) ? [only] : Object.keys(COMMANDS);
  return {
    name: "ramcache",
    summary: "make slow storage feel fast by spending spare RAM well",
    subcommands: await Promise.all(names.map((name) => COMMANDS[name]!())),
  };
}
