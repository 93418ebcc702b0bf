import { programOf } from "../command.ts";
import { nocache } from "../commands/nocache.ts";
import { runProgram } from "../run_program.ts";

await runProgram(() => Promise.resolve(programOf([nocache])));
