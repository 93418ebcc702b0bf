import assert from "node:assert/strict";
import { offerToPin } from "../../../../lib/cli/commands/install.ts";
import { chart, describeWear } from "../../../../lib/cli/views/wear_view.ts";
import { parseHealth } from "../../../../lib/linux/mounts/disk_counters.ts";
import { causeOfSwap, causesOfMount } from "../../../../lib/write_cache/wear/causes.ts";
import { placeOf } from "../../../../lib/write_cache/wear/places.ts";

Deno.test("a place is all of an application's data, and never half of a database", () => {
  const owners = { "/opt/app": 120, "/opt/app/data": 120, "/home/pi": 1000, "/home/pi/x": 1000 };
  const surroundings = {
    mountPoint: "/",
    ownerOf: (directory) => owners[directory] ?? 0,
    has: (directory, name) => `${directory}/${name}` === "/srv/pg/PG_VERSION",
  };
  for (
    const [directory, place] of Object.entries({
      "/var/log/journal/0a1b": "/var/log",
      "/var/logs": "/var/logs",
      "/var/lib/postgresql/17/main/pg_wal": "/var/lib/postgresql",
      "/var/lib/private/app/db": "/var/lib/private/app",
      "/var/lib/docker/volumes/db/_data/var/log": "/var/lib/docker/volumes/db/_data",
      "/srv/pg/base/5": "/srv/pg",
      "/srv/metrics/wal": "/srv/metrics",
      "/opt/app/data": "/opt/app",
      "/home/pi/x": "/home/pi/x",
    })
  ) assert.equal(placeOf(directory, surroundings), place);
  const onItsOwnDisk = { ...surroundings, mountPoint: "/var/lib/app/data" };
  assert.equal(placeOf("/var/lib/app/data/x", onItsOwnDisk), "/var/lib/app/data");
});

Deno.test("a cause is named only where it applies, with a command that can be pasted", () => {
  const causes = (...options) =>
    causesOfMount({ type: "ext4", point: "/my disk", options, filesystemOptions: [] }, true);
  assert.deepEqual(causes("noatime", "commit=600"), []);
  assert.match(causes("lazytime")[0].change, /^sudo mount -o remount,commit=60 '\/my disk',/);
  assert.match(causes("commit=60")[0].problem, /access time, every time/);
  assert.match(
    causeOfSwap("/var/swap", true).change,
    /swapoff \/var\/swap.*disable dphys-swapfile/,
  );
});

Deno.test("an eMMC's own estimate is shown, and none is made up", () => {
  assert.equal(parseHealth("", ""), undefined);
  assert.equal(parseHealth("0x00 0x00", "0x00"), undefined);
  const none = { bytes_per_day: 0, flushes_per_day: 0 };
  const shown = (health) => {
    const disk = { name: "mmcblk0", medium: "SD card or eMMC", health, total: none, days: [] };
    return describeWear({ seconds: 60, disks: [disk] }).join("\n");
  };
  assert.match(shown(parseHealth("0x01 0x03", "0x01")), /20 to 30% of its life is used$/m);
  assert.match(
    shown(parseHealth("0x0b 0x01", "0x02")),
    /past its rated life, and 80% of its spare/,
  );
});

Deno.test("the chart compares days by their rate, and marks those that were not watched", () => {
  const days = [{ date: "a", seconds: 86400, bytes: 7168 }, {
    date: "c",
    seconds: 43200,
    bytes: 512,
  }];
  assert.deepEqual(chart(days, ["a", "b", "c"]), ["█·▂  up to 7.0 KiB a day"]);
});

Deno.test("install offers pin --auto on a card or a stick only", () => {
  for (const medium of ["SD card or eMMC", "USB drive"]) {
    assert.match(offerToPin([medium]), /--auto/);
  }
  assert.doesNotMatch(offerToPin(["NVMe drive"]), /--auto/);
});
