// profile-sync-daemon runs for one user. Its settings name browsers, and it finds their profiles.
import { Failure, ignoring } from "../../base/errors.ts";
import { isWithin, join, normalize, type Path, toPath } from "../../base/path.ts";
import { exists } from "../../linux/files/fs.ts";
import { parseVariables } from "./shell_settings.ts";
import { readToolFile, type Tool, type ToolSettings } from "./tool.ts";

const FILE_IN_HOME = "/.config/psd/psd.conf";

/** Where in a home directory these browsers have a profiles.ini, which lists their profiles. */
const PROFILE_LISTS = new Map([
  ["firefox", [".mozilla/firefox", ".config/mozilla/firefox"]],
  ["firefox-trunk", [".mozilla/firefox-trunk"]],
  ["icecat", [".mozilla/icecat"]],
  ["librewolf", [".librewolf"]],
  ["palemoon", [".moonchild productions/pale moon"]],
  ["seamonkey", [".mozilla/seamonkey"]],
]);
/** The one profile of any other browser is .config/NAME, unless it is listed here. */
const PROFILES = new Map([
  ["brave", ".config/BraveSoftware/Brave-Browser"],
  ["luakit", ".local/share/luakit"],
  ["otter-browser", ".config/otter"],
  ["qutebrowser", ".local/share/qutebrowser"],
  ["surf", ".surf"],
]);
/** Without BROWSERS, it takes all that it has a description of. These are the usual ones. */
const USUAL_BROWSERS = [
  ...PROFILE_LISTS.keys(),
  ...PROFILES.keys(),
  ...["chromium", "chromium-dev", "epiphany", "falkon", "midori", "opera", "opera-beta"],
  ...["google-chrome", "google-chrome-beta", "google-chrome-unstable"],
  ...["opera-developer", "vivaldi", "vivaldi-snapshot"],
];

function usualPlaceOf(browser: string): string {
  return PROFILE_LISTS.get(browser)?.[0] ?? PROFILES.get(browser) ?? `.config/${browser}`;
}

function listedProfiles(directory: Path): Path[] {
  const list = ignoring(Failure, () => readToolFile(join(directory, "profiles.ini"))) ?? "";
  return [...list.matchAll(/^Path=(.+)$/gim)]
    .map(([, path]) => path!.startsWith("/") ? path as Path : join(directory, path!));
}

function profilesOf(browser: string, home: Path): Path[] {
  const profiles = PROFILE_LISTS.get(browser)?.flatMap((it) => listedProfiles(join(home, it))) ??
    [join(home, usualPlaceOf(browser))];
  return profiles.map(normalize).filter((path) => ignoring(Failure, () => exists(path)));
}

function addProfiles(settings: ToolSettings, named: readonly string[], home: Path): void {
  for (const browser of named.length > 0 ? named : USUAL_BROWSERS) {
    const profiles = profilesOf(browser, home);
    if (profiles.length === 0 && named.length > 0) {
      settings.omit(browser, `it has no profile in ~/${usualPlaceOf(browser)}`);
    }
    // The user can write these files, and must not get to choose what else root pins.
    for (const path of profiles) {
      if (path !== home && isWithin(path, home)) settings.pins.push(path);
      else settings.omit(path, "it is outside the home directory, so pin it yourself");
    }
  }
}

export const PROFILE_SYNC_DAEMON: Tool = {
  name: "profile-sync-daemon",
  files: [toPath(`/home/*${FILE_IN_HOME}`)],
  fileName: /\bpsd\b|profile-sync/i,
  content: /^[ \t#]*(BROWSERS|USE_SUSPSYNC)=/m,
  turnOff: "close the browsers, run `systemctl --user disable --now psd.service` as that user, " +
    "and reboot",
  saves: "once an hour",
  parse: (text, file) =>
    parseVariables(text, [
      [/^(VOLATILE|USE_OVERLAYFS)$/, "a pin has a RAM disk and an overlay of its own"],
      [/^(USE_BACKUPS|BACKUP_LIMIT)$/, "after a crash, the last checkpoint is recovered"],
      [/^USE_SUSPSYNC$/, "ramcache always checkpoints before sleep"],
    ], (take, settings) => {
      const named = take("BROWSERS")?.join(" ").split(/[ \t\n]+/).filter(Boolean) ?? [];
      if (file.endsWith(FILE_IN_HOME)) {
        return addProfiles(settings, named, file.slice(0, -FILE_IN_HOME.length) as Path);
      }
      const places = named.map((browser) => `~/${usualPlaceOf(browser)}`).join(" and ");
      settings.omit(
        named.length > 0 ? named.join(", ") : "The browsers' profiles",
        `the file is not at ~${FILE_IN_HOME}, so their user is unknown. Name that one, or give ` +
          `${places || "each profile"} to \`sudo ramcache pin --save\``,
      );
    }),
};
