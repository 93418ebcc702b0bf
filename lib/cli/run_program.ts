// The one place that tells a user's mistake from a bug, and ends the process.
import { EXIT, Failure } from "../base/errors.ts";
import { log, useJournalFormat } from "../base/output/log.ts";
import { OutputClosed } from "../base/output/output.ts";
import { toText } from "../base/path.ts";
import { SystemError } from "../linux/libc.ts";
import { withNextStep } from "../linux/next_step.ts";
import { inheritedArguments } from "../linux/process/inheritance.ts";
import { stderrIsJournal } from "../systemd/journal_stream.ts";
import { throughLink } from "./links.ts";
import { dispatch, type ProgramLoader } from "./parser.ts";

async function exitCodeOf(loadProgram: ProgramLoader): Promise<number> {
  try {
    if (stderrIsJournal()) useJournalFormat();
    return await dispatch(throughLink(inheritedArguments().map(toText)), loadProgram);
  } catch (error) {
    if (error instanceof OutputClosed) return EXIT.done;
    if (error instanceof Failure) {
      log.error(error instanceof SystemError ? withNextStep(error) : error.message);
      return error.exitCode;
    }
    log.error(`This is a bug in ramcache.\n${error instanceof Error ? error.stack : error}`);
    return EXIT.failed;
  }
}

export async function runProgram(loadProgram: ProgramLoader): Promise<never> {
  Deno.exit(await exitCodeOf(loadProgram));
}
