/** The one hidden command of the processes that ramcache starts of itself. */
export const CHILD_COMMAND = "internal-child";
/** lib/cli/commands/child_internal.ts says what each one runs. */
export type ChildName =
  | "scan"
  | "survey"
  | "pin-task"
  | "forward-calls"
  | "answer-file-calls"
  | "release-cgroup";
