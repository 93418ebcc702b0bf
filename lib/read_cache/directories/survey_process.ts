// A survey runs in a child, for the reasons that ../rank/scan_process.ts gives for a scan.
import process from "node:process";
import manifest from "../../../deno.json" with { type: "json" };
import { type Job, runTiedJob, serveJob } from "../../linux/process/job.ts";
import { becomeIdle, offerToOomKiller } from "../../linux/process/priority.ts";
import { bytesFetchedBy } from "../../linux/process/process_files.ts";
import { type Survey, survey, type SurveyRequest } from "./survey.ts";

const SURVEY: Job = {
  name: "survey",
  title: "The survey of directories",
  revision: manifest.version,
};

interface TimedSurvey extends Survey {
  cpuMs: number;
  /** Whether some of it was not cached. */
  hasReadDisk: boolean;
}

/** The child's side. */
export function serveSurvey(): Promise<void> {
  offerToOomKiller("self");
  return serveJob<SurveyRequest, TimedSurvey>(SURVEY, (request) => {
    becomeIdle();
    const [cpuBefore, fetchedBefore] = [process.cpuUsage(), bytesFetchedBy(Deno.pid)];
    const result = survey(request);
    const { user, system } = process.cpuUsage(cpuBefore);
    const hasReadDisk = bytesFetchedBy(Deno.pid) > fetchedBefore;
    return { content: { ...result, cpuMs: (user + system) / 1000, hasReadDisk } };
  });
}

/** Settles only once the child is gone, and so keeps no filesystem busy. Undefined if aborted. */
export async function surveyInChild(
  request: SurveyRequest,
  signal: AbortSignal,
): Promise<TimedSurvey | undefined> {
  try {
    const result = await runTiedJob<TimedSurvey>(SURVEY, { content: request }, { signal });
    return signal.aborted ? undefined : result;
  } catch (error) {
    if (signal.aborted) return undefined;
    throw error;
  }
}
