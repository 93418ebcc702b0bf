import { programOf } from "../command.ts";
import { status } from "../commands/status.ts";
import { runProgram } from "../run_program.ts";

await runProgram(() => Promise.resolve(programOf([status])));
