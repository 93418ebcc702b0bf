import assert from "node:assert/strict";
import fc from "fast-check";
import { isWithin, overlaps } from "../../../../lib/base/path.ts";
import { describeChoice } from "../../../../lib/cli/views/choice_view.ts";
import { choose, MAX_PINS } from "../../../../lib/write_cache/auto/choice.ts";
import { whyRuledOut } from "../../../../lib/write_cache/auto/ruled_out.ts";
import { perDay, plus } from "../../../../lib/write_cache/wear/amounts.ts";

const MEASURED = { seconds: 180, endSecond: 180, intervalSeconds: 300 };
const ROOM = { pins: MAX_PINS, ramBytes: 100, pinnedWear: new Map(), examine: () => 1 };

/** It is written in every turn of the three minutes, unless `more` says otherwise. */
function place(path, more = {}) {
  const wear = { bytes: 0, flushes: 0, newBytes: 0, syncs: 0, turns: 36, writers: [], files: [] };
  const own = { path, ...wear, firstSecond: 0, lastSecond: 180, ...more };
  return { disk: "card", ...own, parts: [own] };
}

const DATABASE = place("/db", { bytes: 6e6, flushes: 360, syncs: 270 });
const picksOf = (all, room = {}) =>
  choose(all, MEASURED, { ...ROOM, ...room }).picks.map(({ path }) => path);

Deno.test("a log that rides on a database's commits is picked too, and a rare writer is not", () => {
  const log = place("/log", { bytes: 1e5, flushes: 2, newBytes: 2e4 });
  const rare = place("/rare", { bytes: 5e4, flushes: 3, turns: 2 });
  assert.deepEqual(picksOf([rare, log, DATABASE]), ["/db", "/log"]);
});

Deno.test("a download, a burst and a writer that has stopped are not picked", () => {
  const download = place("/download", { bytes: 5e8, flushes: 36, newBytes: 5e8 });
  const burst = place("/burst", { bytes: 5e7, flushes: 900, turns: 4, lastSecond: 20 });
  const stopped = { ...DATABASE, path: "/stopped", firstSecond: -900, lastSecond: -300 };
  const { picks, left } = choose([download, burst, stopped, DATABASE], MEASURED, ROOM);
  assert.deepEqual(picks.map(({ path }) => path), ["/db"]);
  assert.deepEqual(left.map(({ path }) => path), ["/download"]);
});

Deno.test("a burst is left out of what a disk is said to be given a day", () => {
  const outlook = (...all) => {
    const measurement = { ...MEASURED, disks: [{ disk: "card", total: plus(...all) }] };
    const lines = describeChoice(choose(all, MEASURED, ROOM), measurement, 300);
    return lines.slice(lines.findIndex((line) => line.includes("is given")));
  };
  const burst = place("/burst", { bytes: 300 * 2 ** 20, flushes: 900, turns: 4, lastSecond: 20 });
  const [usual] = outlook(DATABASE);
  assert.match(usual, /^card is given 2.7 GiB/);
  assert.deepEqual(outlook(DATABASE, burst), [usual, "That leaves out 300 MiB of one-off writes."]);
});

Deno.test("a pin takes in what is below it, unless a part of that is refused", () => {
  const [outer, inner] = [place("/app"), { ...DATABASE, path: "/app/db" }];
  const [pick, other] = choose([inner, outer], MEASURED, ROOM).picks;
  assert.deepEqual([pick.path, pick.flushes, other], ["/app", 360, undefined]);
  assert.deepEqual(picksOf([inner, outer, place("/app/mail", { refusal: "mail" })]), ["/app/db"]);
});

Deno.test("what does not fit in RAM leaves room for the next", () => {
  const examine = (path) => path === "/db" ? 101 : 60;
  assert.deepEqual(picksOf([DATABASE, place("/a"), place("/b")], { examine }), ["/a"]);
});

const places = fc.uniqueArray(
  fc.record({
    path: fc.array(fc.constantFrom("/a", "/b", "/c"), { minLength: 1, maxLength: 3 })
      .map((names) => names.join("")),
    flushes: fc.oneof(fc.nat(40), fc.nat(4000)),
    turns: fc.nat(36),
    newBytes: fc.constantFrom(0, 1e4, 1e9),
    refusal: fc.constantFrom(undefined, undefined, undefined, "no"),
  }),
  { selector: ({ path }) => path, maxLength: 14 },
).map((all) =>
  all.map((it) => {
    const flushes = Math.max(it.flushes, it.turns);
    return place(it.path, { ...it, flushes, bytes: flushes * 16384 + it.newBytes });
  })
);

Deno.test("picks are apart, few, within RAM, hold nothing refused, and ignore the order", () => {
  fc.assert(
    fc.property(places, fc.nat(12), (all, ramBytes) => {
      const picks = picksOf(all, { ramBytes });
      assert.ok(picks.length <= Math.min(MAX_PINS, ramBytes));
      for (const pick of picks) {
        assert.equal(picks.filter((other) => overlaps(pick, other)).length, 1);
        const inside = all.filter(({ path }) => isWithin(path, pick));
        assert.ok(inside.every(({ refusal, newBytes }) => !refusal && newBytes < 1e9));
      }
      assert.equal(picksOf(all.toReversed(), { ramBytes }).length, picks.length);
    }),
    { seed: 22, numRuns: 500 },
  );
});

Deno.test("a second run over the same writers picks nothing", () => {
  fc.assert(
    fc.property(places, (all) => {
      const { picks } = choose(all, MEASURED, ROOM);
      const rest = all.filter(({ path }) => !picks.some((pick) => overlaps(pick.path, path)));
      const pinnedWear = new Map(picks.length ? [["card", perDay(plus(...picks), 180)]] : []);
      assert.deepEqual(picksOf(rest, { pins: MAX_PINS - picks.length, pinnedWear }), []);
    }),
    { seed: 22, numRuns: 500 },
  );
});

Deno.test("what others rely on, and what a pin makes worse, is ruled out", () => {
  const by = (kind, name) => ({ writers: [{ kind, name }] });
  for (
    const [path, reason, more, inside = []] of [
      ["/var/lib/dpkg", /package/],
      ["/var/cache/apt", /package/],
      ["/var/spool/exim4", /mail/],
      ["/srv/queue", /mail/, by("service", "postfix@-.service")],
      ["/var/lib/rancher", /cluster/],
      ["/opt/store", /cluster/, {}, ["/opt/store/member/wal"]],
      [`/var/lib/docker/overlay2/${"0".repeat(64)}`, /container/],
      ["/home/pi/Documents/tax", /documents/, by("service", "x.service")],
      ["/home/pi/thesis", /documents/, by("program", "vim")],
      ["/srv/share", /documents/, by("service", "smbd.service")],
      ["/var/lib/transmission", /downloads/, {}, ["/var/lib/transmission/downloads"]],
      ["/srv/camera", /recordings/, { files: ["door.mp4"] }],
      ["/home/pi", /share/],
      ["/home/pi/.config", /share/],
      ["/tmp/build", /temporary/],
      ["/var/log", /^fine/, by("service", "exim4.service"), ["/var/log/ceph"]],
      ["/var/lib/postgresql", /^fine/],
      ["/home/pi/homeassistant", /^fine/, by("container", "homeassistant")],
      ["/var/lib/docker/volumes/db/_data", /^fine/],
    ]
  ) assert.match(whyRuledOut(place(path, more), inside, ["/tmp"]) ?? "fine", reason, path);
});
