// A throwaway Postgres, which a test may stop and start again.

import { chownSync, existsSync, mkdtempSync, readdirSync, realpathSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { Child, findProgram, run } from "./processes.ts";

/** Where Debian keeps each version, off PATH. */
const SHELF = "/usr/lib/postgresql";

function program(name: string): string {
  const initdb = findProgram("initdb");
  if (initdb) return join(dirname(realpathSync(initdb)), name);
  if (!existsSync(SHELF)) throw new Error("Install Postgres, and put its initdb on PATH.");
  return join(SHELF, `${Math.max(...readdirSync(SHELF).map(Number))}`, "bin", name);
}

export class Postgres {
  readonly #folder = mkdtempSync(join(tmpdir(), "memdeck-postgres-"));
  // Postgres refuses to run as root.
  readonly #owner = process.getuid?.() === 0 ? { uid: 65534, gid: 65534 } : undefined;
  readonly #options = { cwd: this.#folder, ...this.#owner };
  #child?: Child;
  #databases = 0;

  async create(): Promise<void> {
    if (this.#owner) chownSync(this.#folder, this.#owner.uid, this.#owner.gid);
    const words = ["--username=memdeck", "--auth=trust", "--encoding=UTF8", "--locale=C"];
    await run(program("initdb"), ["-D", this.#folder, "--no-sync", ...words], this.#options);
    await this.start();
  }

  /** Does nothing if it runs. */
  async start(): Promise<void> {
    if (this.#child) return;
    const settings = ["listen_addresses=", "fsync=off", "shared_buffers=16MB", "lc_messages=C"];
    const words = ["-D", this.#folder, "-k", this.#folder, "-p", "5432"];
    words.push(...settings.flatMap((setting) => ["-c", setting]));
    const child = new Child(program("postgres"), words, this.#options);
    this.#child = child;
    await child.until(() => child.output.includes("ready to accept connections"));
  }

  async stop(): Promise<void> {
    await this.#child?.stop("SIGINT");
    this.#child = undefined;
  }

  async remove(): Promise<void> {
    await this.stop();
    rmSync(this.#folder, { recursive: true });
  }

  /** The URL of a new, empty database. */
  async database(): Promise<string> {
    await this.start();
    const name = `test_${++this.#databases}`;
    await run(program("createdb"), ["-h", this.#folder, "-p", "5432", "-U", "memdeck", name]);
    return `postgres://memdeck@localhost:5432/${name}?sslmode=disable&host=${this.#folder}`;
  }
}
