// Most of a short command's time goes into loading code. So the commands that run most often each
// have an entry of their own, which the build bundles with only the functions that it can reach.
import { builtModule } from "./lib/base/built_module.ts";
import { throughLink } from "./lib/cli/links.ts";

const [command] = throughLink(Deno.args);
const entry = command === "status" || command === "nocache" ? command : "general";
await import(builtModule(import.meta.resolve(`./lib/cli/entries/${entry}_entry.ts`)));
