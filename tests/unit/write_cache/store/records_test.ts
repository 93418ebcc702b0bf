import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { removeRecord } from "../../../../lib/write_cache/store/records.ts";
import { test } from "../../../support/rig.ts";

test("a record is removed with the drafts that kills have left of it, and with no others", (rig) => {
  const [ours, other] = ["a", "b"].map((digit) => digit.repeat(16));
  const directory = rig.mkdir("state/pins");
  for (const name of [`${ours}.json`, `.${ours}.json.7.tmp`, `.${other}.json.8.tmp`]) {
    Deno.writeTextFileSync(`${directory}/${name}`, "");
  }
  removeRecord({ stateDirectory: rig.path("state") }, ours);
  assert.deepEqual(readdirSync(directory), [`.${other}.json.8.tmp`]);
});
