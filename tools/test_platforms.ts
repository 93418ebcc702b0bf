// ./task test:platforms [FILE… [FLAG…]]   the VM tests that take too long for CI
import { installMissing, TO_TEST_PLATFORMS } from "./packages.ts";
import { tool } from "./project.ts";
import { requireVmHost, Suite } from "./suite.ts";

const ON_DEBIAN_12 = [
  "--parallel",
  // These two always run on the machine like a Raspberry Pi, which has Debian 13.
  "--ignore=tests/system/raspberry_pi_test.ts,tests/slow/soak_test.ts",
  "tests/system",
  "tests/slow",
];
const ON_OTHER_KERNELS = [
  "--parallel",
  "tests/system/write_cache_spill_test.ts",
  ...["limited_service", "spill_bound", "keeper_faults", "write_cache_logs", "write_cache_model"]
    .map((it) => `tests/slow/${it}_test.ts`),
];
const THE_REST = ["--parallel", "tests/platforms", "tests/slow"];

await tool(async () => {
  requireVmHost();
  await installMissing(TO_TEST_PLATFORMS);
  const suite = new Suite();
  if (await suite.check("build", [Deno.execPath(), "task", "-q", "build"])) {
    const everything = Deno.args.length === 0;
    await suite.test("other platforms and slow tests", everything ? THE_REST : Deno.args);
    Deno.env.set("VM_PLATFORM", "debian-12");
    if (everything) await suite.test("system tests on Debian 12", ON_DEBIAN_12);
    for (const platform of everything ? ["linux-5.10", "linux-newest"] : []) {
      Deno.env.set("VM_PLATFORM", platform);
      await suite.test(`pins on ${platform}`, ON_OTHER_KERNELS);
    }
  }
  return suite.finish();
});
