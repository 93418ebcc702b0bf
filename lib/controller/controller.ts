// `ramcache run`: one loop that drives the parts, and answers to signals, commands and systemd.
import { Failure } from "../base/errors.ts";
import { display, quote } from "../base/escape.ts";
import { log } from "../base/output/log.ts";
import { join, ROOT } from "../base/path.ts";
import { formatBytes } from "../base/units.ts";
import { Wakeup } from "../base/wakeup.ts";
import type { Locations } from "../config/locations.ts";
import { type Fd, O, open } from "../linux/fd.ts";
import { ensureDirectory } from "../linux/files/fs.ts";
import { hasErrno } from "../linux/libc.ts";
import { MemoryPools } from "../linux/memory/memory_pools.ts";
import { IdleCollector, keepLargeBuffersApart } from "../linux/memory/own_memory.ts";
import { PageOwners } from "../linux/memory/page_owners.ts";
import { SwapShield } from "../linux/memory/swap_shield.ts";
import { isOnBattery } from "../linux/power_supply.ts";
import { canStartBareChild } from "../linux/process/bare_child.ts";
import { setIoPriority } from "../linux/process/priority.ts";
import { requireProgram } from "../linux/process/process.ts";
import { Guard } from "../read_cache/guard/guard.ts";
import { scanInChild } from "../read_cache/rank/scan_process.ts";
import { ReadCache } from "../read_cache/read_cache.ts";
import { notify, watchdogSeconds } from "../systemd/notify.ts";
import { WriteCache } from "../write_cache/auto/scheduler.ts";
import { leavePins } from "../write_cache/auto/shutdown.ts";
import { writeActivity, writeCacheStatus, writeCacheWarnings } from "../write_cache/auto/status.ts";
import { RAM_LAYOUT } from "../write_cache/store/ram_layout.ts";
import { buildStatus } from "./build_status.ts";
import { type Handlers, serveControl } from "./control_server.ts";
import { LiveConfig } from "./live_config.ts";
import { Reporter } from "./reporter.ts";

/** One controller to a runtime directory. The kernel frees the claim when the process ends. */
function claim({ runtimeDirectory }: Locations): Fd {
  let lock: Fd;
  try {
    ensureDirectory(runtimeDirectory);
    lock = open(join(runtimeDirectory, "controller.lock"), O.RDWR | O.CREAT | O.NOFOLLOW);
  } catch (error) {
    if (!hasErrno(error, "EACCES", "EROFS")) throw error;
    throw new Failure(`${error.message}. Run as root, or give a --runtime-dir of your own`);
  }
  if (lock.tryLock("exclusive")) return lock;
  throw new Failure(`Another controller is already running in ${quote(runtimeDirectory)}`);
}

class Controller {
  readonly #wakeup = new Wakeup();
  readonly #guard = new Guard();
  readonly #collector = new IdleCollector();
  /** The guard gives memory back, so it must never have to wait for swap. */
  readonly #swapShield = new SwapShield();
  readonly #cache: ReadCache;
  readonly #writeCache: WriteCache;
  readonly #reporter: Reporter;
  #stopping = false;
  #nextCheckMs = 0;
  #nextReload = Promise.withResolvers<void>();

  constructor(readonly locations: Locations, readonly settings: LiveConfig) {
    this.#cache = new ReadCache(settings.config, locations.stateDirectory, {
      guard: this.#guard,
      memory: new MemoryPools(),
      pageOwners: PageOwners.open(),
      scan: scanInChild,
      isOnBattery,
      wakeup: this.#wakeup,
    });
    this.#writeCache = new WriteCache(locations, settings.config, {
      onChange: () => {
        this.#reporter.invalidate();
        this.#wakeup.wake();
      },
      isScanning: () => this.#cache.report.state === "scanning",
    });
    this.#reporter = new Reporter(locations);
  }

  async run(): Promise<void> {
    this.#listenForSignals();
    await this.#cache.start();
    this.#publish(); // before the socket says that status.json is ours
    try {
      using _control = serveControl(this.locations, this.#handlers());
      notify("READY=1");
      this.#feedWatchdog();
      this.#writeCache.start();
      while (!this.#stopping || this.#writeCache.isWorking) await this.#turn();
    } finally {
      await this.#stop();
    }
  }

  async #turn(): Promise<void> {
    await this.#cache.pingServers();
    const beganMs = performance.now();
    const checking = beganMs >= this.#nextCheckMs;
    if (checking) await this.#check();
    const sleepMs = this.#cache.advance();
    const tookMs = performance.now() - beganMs;
    const { state, lockedBytes, directoryBytes } = this.#cache.report;
    this.#collector.setIdle(state === "steady");
    this.#reporter.noteDirectories(directoryBytes);
    if (checking || this.#reporter.isOutdated(state, lockedBytes)) this.#publish();
    if (checking) {
      this.#reporter.publishMetrics();
      this.#collector.afterCheck(tookMs);
      this.#swapShield.renew();
    }
    await this.#wakeup.sleep(Math.min(sleepMs, this.#nextCheckMs - performance.now()));
  }

  async #check(): Promise<void> {
    if (this.settings.reload()) {
      log.info("Reloaded the config");
      this.#cache.configure(this.settings.config);
    }
    // The time is set before the `await` below, so that a SIGHUP during the check is not
    // overwritten.
    this.#nextCheckMs = performance.now() + this.settings.config.check_interval_seconds * 1000;
    this.#writeCache.refresh(this.settings.config);
    // A `reload` is answered after the check, so that the asker's next request cannot overtake it.
    const reload = this.#nextReload;
    this.#nextReload = Promise.withResolvers();
    await this.#cache.check();
    reload.resolve();
  }

  #publish(): void {
    const warnings = [
      ...this.settings.warnings,
      ...this.#cache.report.warnings,
      ...writeCacheWarnings(this.#writeCache),
    ];
    const status = buildStatus(this.#cache.report, writeCacheStatus(this.#writeCache), warnings);
    this.#reporter.publish(status, warnings);
  }

  #handlers(): Handlers {
    const cache = this.#cache;
    return {
      release: async ({ path }) => {
        await cache.releases.release(path);
        if (path !== ROOT) log.info(`Released ${quote(path)} until \`ramcache resume\``);
        this.#publish();
      },
      resume: () => {
        cache.releases.resume();
        this.#publish();
      },
      hibernation: async ({ isHibernating }) => {
        cache.checkPower(); // a laptop may wake without its charger
        await cache.releases.setHibernating(isHibernating);
        this.#publish();
      },
      suspend: ({ path }, hungUp) => {
        this.#writeCache.suspend(path, hungUp);
        return cache.releases.suspend(path, hungUp);
      },
      writes: () => {
        this.#writeCache.refresh();
        this.#publish();
        return writeActivity(this.#writeCache);
      },
      wear: ({ seconds }) => {
        const { meter, isAvailable } = this.#writeCache;
        meter.catchUp();
        return isAvailable ? meter.answer(seconds) : null;
      },
      unlockTemporarily: ({ identities }, hungUp) =>
        cache.releases.unlockTemporarily(identities, hungUp),
      ping: () => {},
      ramLayout: () => RAM_LAYOUT,
      reload: async () => {
        this.#nextCheckMs = 0;
        this.#wakeup.wake();
        await this.#nextReload.promise;
        return { file: this.settings.file ?? null };
      },
      explain: ({ path }) => cache.report.explain(path),
      directories: () => cache.report.lockedDirectories(),
      history: ({ first }) => cache.historyPage(first),
      forget: ({ path }) => cache.forget(path),
    };
  }

  #listenForSignals(): void {
    const on = (signal: Deno.Signal, note: () => void) =>
      Deno.addSignalListener(signal, () => {
        note();
        this.#wakeup.wake();
      });
    on("SIGHUP", () => this.#nextCheckMs = 0);
    for (const signal of ["SIGINT", "SIGTERM"] as const) {
      on(signal, () => {
        this.#stopping = true;
        this.#writeCache.stopScheduling();
      });
    }
  }

  /** systemd hears from us only while both this thread and the guard's are running. */
  #feedWatchdog(): void {
    const seconds = watchdogSeconds();
    if (seconds === undefined) return;
    let lastHeartbeat = -1;
    setInterval(() => {
      const { heartbeat } = this.#guard;
      if (heartbeat !== lastHeartbeat) notify("WATCHDOG=1");
      lastHeartbeat = heartbeat;
    }, seconds * 1000 / 4);
  }

  async #stop(): Promise<void> {
    notify("STOPPING=1");
    log.endProgress();
    const { lockedBytes } = this.#cache.report;
    this.#writeCache.stop();
    await this.#cache.stop();
    this.#reporter.withdraw();
    const isSaved = await leavePins(this.#writeCache);
    log.info(`Stopped, and released ${formatBytes(lockedBytes)}`);
    if (!isSaved) throw new Failure("Some writes are only in RAM. Run `ramcache sync`");
  }
}

export async function runController(locations: Locations): Promise<void> {
  const settings = new LiveConfig(locations);
  if (!canStartBareChild()) requireProgram("vmtouch");
  using _claim = claim(locations);
  Deno.chdir("/"); // or we would keep the caller's filesystem busy
  keepLargeBuffersApart();
  setIoPriority("lowest");
  log.info(
    `Started with ${settings.file === undefined ? "the default settings" : display(settings.file)}`,
  );
  await new Controller(locations, settings).run();
}
