// What the boot-time unit runs.
import { EXIT } from "../../base/errors.ts";
import { START_PINS_COMMAND, STOP_PINS_COMMAND } from "../../systemd/pin_units.ts";
import { startPins, stopPins } from "../../write_cache/auto/boot.ts";
import type { CommandSpec } from "../command.ts";

export const pinsAtBoot: CommandSpec = {
  name: START_PINS_COMMAND,
  summary: "recover, and make the pins that the config asks for",
  internal: true,
  run: ({ locations }) => startPins(locations),
};

export const pinsAtShutdown: CommandSpec = {
  name: STOP_PINS_COMMAND,
  summary: "write every pin back",
  internal: true,
  run: async ({ locations }) => await stopPins(locations) ? EXIT.done : EXIT.failed,
};
