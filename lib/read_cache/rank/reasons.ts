// Why a file has its rank, as the end of "It ranks 12 of 300, because …".
import type { Reason } from "../../protocol/status_file.ts";
import type { Doubt } from "../usage/history.ts";
import { isMostlyWritten, type Use } from "../usage/score.ts";
import { type RankRules, reasonOf } from "./tiers.ts";
import { bandOf } from "./use_tiers.ts";

const BY_CLASS: Record<Exclude<Reason, "used" | "priority">, string> = {
  programs: "libraries, executables and loader data come first",
  runtimes: "application runtimes come after libraries and executables",
  desktop: "browser and desktop start-up files come after application runtimes",
  other: "smaller files come first",
  last: "documentation, logs, trash, version control, archives and media come last",
};

export const DOUBTS: Record<Doubt, string> = {
  bypassed: "programs open it but read nothing through the cache, as with O_DIRECT, " +
    "so a lock gains nothing",
  hidden: "this kernel hides reads of locked pages, so its next use has to show what is read of it",
};

function whyNotUsed(use: Use | undefined): string {
  if (use === undefined) return "it has not been seen in use";
  return isMostlyWritten(use) ? "it is mostly written" : "it has been used too little to count";
}

export function describeReason(
  tier: number,
  policy: RankRules["policy"],
  use: Use | undefined,
): string {
  const reason = reasonOf(tier);
  if (reason === "priority") return "it is in priority_paths";
  if (reason === "used") {
    return `it has been used ${bandOf(tier)} (score ${(use?.reads ?? 0).toFixed(1)})`;
  }
  return policy === "smallest" ? BY_CLASS.other : `${whyNotUsed(use)}, and ${BY_CLASS[reason]}`;
}
