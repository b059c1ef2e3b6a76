// The nodes that an agent has started. They outlive it, so a test has to end them itself.

import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";

function read(file: string): string {
  try {
    return readFileSync(file, "utf8");
  } catch {
    // The folder is no agent's, or the process has just ended.
    return "";
  }
}

/** The process ids of those of the agent with this data folder, whose key marks their command line. */
export function managedProcesses(dataFolder: string): number[] {
  const files = readdirSync(dataFolder).map((part) => join(dataFolder, part, "identity.json"));
  const identity = files.map(read).find(Boolean);
  if (!identity) return [];
  const marker = `memdeck-agent=${JSON.parse(identity).key}/`;
  const pids = readdirSync("/proc").filter((name) => /^\d+$/.test(name));
  return pids.filter((pid) => read(`/proc/${pid}/cmdline`).includes(marker)).map(Number);
}

export function killManagedProcesses(dataFolder: string): void {
  for (const pid of managedProcesses(dataFolder)) {
    try {
      process.kill(pid, "SIGKILL");
    } catch {
      // It has just ended.
    }
  }
}
