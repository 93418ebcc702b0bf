import { loadProgram } from "../command_tree.ts";
import { runProgram } from "../run_program.ts";

await runProgram(loadProgram);
