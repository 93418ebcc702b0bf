import type { CommandSpec } from "./command.ts";

type Loaders = Readonly<Record<string, () => Promise<CommandSpec>>>;

/** As `--help` lists them. Each is loaded only when it is run. */
const GROUPS: Readonly<Record<string, Loaders>> = {
  "See what it does": {
    status: async () => (await import("./commands/status.ts")).status,
    explain: async () => (await import("./commands/explain.ts")).explain,
    plan: async () => (await import("./commands/plan.ts")).plan,
    bench: async () => (await import("./commands/bench.ts")).bench,
  },
  "Faster reads": {
    keep: async () => (await import("./commands/keep.ts")).keep,
    release: async () => (await import("./commands/release.ts")).release,
    resume: async () => (await import("./commands/resume.ts")).resume,
    forget: async () => (await import("./commands/forget.ts")).forget,
  },
  "Fewer writes": {
    wear: async () => (await import("./commands/wear.ts")).wear,
    pin: async () => (await import("./commands/pin.ts")).pin,
    unpin: async () => (await import("./commands/unpin.ts")).unpin,
    sync: async () => (await import("./commands/sync.ts")).sync,
    recover: async () => (await import("./commands/recover.ts")).recover,
  },
  "Backups and copies": {
    nocache: async () => (await import("./commands/nocache.ts")).nocache,
    cachestats: async () => (await import("./commands/cachestats.ts")).cachestats,
    cachedel: async () => (await import("./commands/cachedel.ts")).cachedel,
  },
  "Setting up": {
    install: async () => (await import("./commands/install.ts")).install,
    uninstall: async () => (await import("./commands/uninstall.ts")).uninstall,
    config: async () => (await import("./commands/config.ts")).config,
    migrate: async () => (await import("./commands/migrate.ts")).migrate,
    doctor: async () => (await import("./commands/doctor.ts")).doctor,
    run: async () => (await import("./commands/run.ts")).run,
    completions: async () => (await import("./commands/completions.ts")).completions,
  },
};

/**
 * ramcache itself starts `internal-child`. Units and the package's scripts name the other commands,
 * and go on doing so after an upgrade has replaced the executable, so those names cannot change.
 */
const INTERNAL: Loaders = {
  "internal-child": async () => (await import("./commands/child_internal.ts")).child,
  "internal-start-pins": async () => (await import("./commands/pins_internal.ts")).pinsAtBoot,
  "internal-stop-pins": async () => (await import("./commands/pins_internal.ts")).pinsAtShutdown,
  "internal-before-hibernation": async () =>
    (await import("./commands/hibernation_internal.ts")).beforeHibernation,
  "internal-after-hibernation": async () =>
    (await import("./commands/hibernation_internal.ts")).afterHibernation,
  "internal-keep": async () => (await import("./commands/keeper_internal.ts")).keep,
  "internal-package-set-up": async () =>
    (await import("./commands/package_internal.ts")).setUpPackage,
  "internal-package-removal": async () =>
    (await import("./commands/package_internal.ts")).preparePackageRemoval,
};

export const COMMANDS: Loaders = Object.assign({}, ...Object.values(GROUPS), INTERNAL);

export async function loadCommand(name: string): Promise<CommandSpec> {
  const group = Object.keys(GROUPS).find((title) => name in GROUPS[title]!);
  return { ...await COMMANDS[name]!(), group };
}
