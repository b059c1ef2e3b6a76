// Child processes, and the ports they listen on.

import { type ChildProcess, execFile, type SpawnOptions, spawn } from "node:child_process";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { connect, createServer } from "node:net";
import { delimiter, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";

export const HOST = "127.0.0.1";
const START_LIMIT_MS = 90_000;

export function findProgram(...names: string[]): string | undefined {
  const folders = (process.env.PATH ?? "").split(delimiter);
  return names.flatMap((name) => folders.map((folder) => join(folder, name))).find(existsSync);
}

/** Runs a program to its end, and returns what it printed. */
export async function run(
  program: string,
  words: string[],
  options: Pick<SpawnOptions, "cwd" | "env" | "uid" | "gid"> = {},
): Promise<string> {
  const env = { ...process.env, ...options.env };
  const limits = { timeout: START_LIMIT_MS, killSignal: "SIGKILL" } as const;
  return (await promisify(execFile)(program, words, { ...options, ...limits, env })).stdout;
}

/** A running server, with all that it has printed. */
export class Child {
  output = "";
  readonly #process: ChildProcess;
  readonly #ended: Promise<unknown>;
  #running = true;

  constructor(program: string, words: string[], options: SpawnOptions = {}) {
    this.#process = spawn(program, words, { ...options, stdio: ["ignore", "pipe", "pipe"] });
    for (const stream of [this.#process.stdout, this.#process.stderr]) {
      stream?.on("data", (chunk) => {
        this.output += chunk;
      });
    }
    this.#ended = once(this.#process, "exit")
      .catch((error) => {
        this.output += error;
      })
      .finally(() => {
        this.#running = false;
      });
  }

  /** Waits until `ready` holds, and fails with the output if the process ends first. */
  async until(ready: () => boolean | Promise<boolean>): Promise<void> {
    const deadline = Date.now() + START_LIMIT_MS;
    while (!(await ready())) {
      if (!this.#running || Date.now() > deadline) {
        throw new Error(`${this.#process.spawnfile} did not start:\n${this.output}`);
      }
      await sleep(25);
    }
  }

  signal(signal: NodeJS.Signals): void {
    this.#process.kill(signal);
  }

  async stop(signal: NodeJS.Signals): Promise<void> {
    this.signal(signal);
    const last = setTimeout(() => this.signal("SIGKILL"), 20_000);
    await this.#ended;
    clearTimeout(last);
  }
}

/**
 * A port that stays free until this worker ends. As in `crates/local`, it lies below the kernel's
 * own range, and is claimed by holding the UDP port of the same number.
 */
export async function freePort(): Promise<number> {
  for (let attempt = 0; attempt < 100; attempt++) {
    const port = 20_000 + Math.floor(Math.random() * 12_000);
    const claim = createSocket("udp4").unref();
    try {
      await once(claim.bind(port, HOST), "listening");
      const trial = createServer();
      await once(trial.listen(port, HOST), "listening");
      await once(trial.close(), "close");
      return port;
    } catch {
      claim.close();
    }
  }
  throw new Error("no port is free");
}

export async function accepts(port: number): Promise<boolean> {
  const socket = connect(port, HOST);
  try {
    await once(socket, "connect");
    return true;
  } catch {
    return false;
  } finally {
    socket.destroy();
  }
}
