// Runs the programs that the console shows, with the real client libraries.

import { symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT } from "./memdeck.ts";
import { run } from "./processes.ts";
import type { Servers } from "./servers.ts";

/** The name of the file that a snippet is saved as, and the command that is given that name. */
export type Runner = [file: string, program: string, ...words: string[]];

/** For each language, by its label on the page. */
export const RUNNERS = {
  Python: ["example.py", "/usr/bin/python3"],
  PHP: ["example.php", "php"],
  Java: [
    "Example.java",
    "java",
    "-XX:TieredStopAtLevel=1",
    "-cp",
    "/usr/share/java/spymemcached.jar",
  ],
  Node: ["example.mjs", process.execPath],
  Ruby: ["example.rb", "ruby"],
} satisfies Record<string, Runner>;

/** Returns the last line that the program printed. Some clients log before it. */
export async function runSnippet(
  servers: Servers,
  language: string | Runner,
  code: string,
  secret?: string,
): Promise<string | undefined> {
  const known: Record<string, Runner> = RUNNERS;
  const runner = typeof language === "string" ? known[language] : language;
  if (!runner) throw new Error(`nothing runs ${language}`);
  const [file, program, ...words] = runner;
  const cwd = servers.folder();
  symlinkSync(join(ROOT, "end2end/node_modules"), join(cwd, "node_modules"));
  writeFileSync(join(cwd, file), code);
  const output = await run(program, [...words, file], { cwd, env: { MEMCACHED_PASSWORD: secret } });
  return output.trim().split("\n").at(-1);
}
