// Starts a test's servers, and stops them all at its end.

import { chmodSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, dirname, join } from "node:path";
import { killManagedProcesses } from "./agents.ts";
import { Memcached } from "./memcached.ts";
import { BINARY, hasAnnounced, launch, Memdeck } from "./memdeck.ts";
import { accepts, Child, freePort, HOST } from "./processes.ts";

export class Servers {
  readonly consoles: Memdeck[] = [];
  readonly #cleanups: (() => unknown)[] = [];

  /** Runs `cleanup` at the end, before the cleanups of whatever started earlier. */
  defer(cleanup: () => unknown): void {
    this.#cleanups.unshift(cleanup);
  }

  async stop(): Promise<void> {
    for (const cleanup of this.#cleanups) await cleanup();
  }

  folder(parent = tmpdir()): string {
    const folder = mkdtempSync(join(parent, "memdeck-test-"));
    this.defer(() => rmSync(folder, { recursive: true }));
    return folder;
  }

  /** An agent's folders. Its nodes are killed at the end, after the agent and before those go. */
  #agentFolders(): { data: string; memory: string } {
    const [data, memory] = [this.folder(), this.folder("/dev/shm")];
    // memcached may run as another user.
    chmodSync(memory, 0o711);
    this.defer(() => killManagedProcesses(data));
    return { data, memory };
  }

  /** Runs the command that the Hosts page gives, as if on a machine of this name. */
  async agent(command: string, name: string): Promise<{ child: Child; folder: string }> {
    const PATH = [dirname(BINARY), process.env.PATH].join(delimiter);
    const { data, memory } = this.#agentFolders();
    const env = { PATH, MEMDECK_NAME: name, MEMDECK_DATA_DIR: data, MEMDECK_MEMORY_DIR: memory };
    const child = new Child("env", command.split(" "), { env });
    this.defer(() => child.stop("SIGKILL"));
    await child.until(() => hasAnnounced(child));
    return { child, folder: data };
  }

  async memcached(...words: string[]): Promise<Memcached> {
    const node = new Memcached(await freePort(), words);
    this.defer(() => node.kill());
    await node.start();
    return node;
  }

  /** A twemproxy before `pool`, and the text of its file. */
  async twemproxy(pool: Memcached[]): Promise<{ port: number; config: string }> {
    const [port, statsPort] = [await freePort(), await freePort()];
    const config = [
      "shop:",
      `  listen: ${HOST}:${port}`,
      "  hash: fnv1a_64",
      "  distribution: ketama",
      "  servers:",
      ...pool.map(({ address }, n) => `    - ${address}:${n + 1} cache-${n}`),
      "",
    ].join("\n");
    const file = join(this.folder(), "twemproxy.yml");
    writeFileSync(file, config);
    const stats = ["--stats-addr", HOST, "--stats-port", `${statsPort}`];
    const child = new Child("nutcracker", ["--conf-file", file, ...stats]);
    this.defer(() => child.stop("SIGKILL"));
    await child.until(() => accepts(port));
    return { port, config };
  }

  async memdeck(variables: Record<string, string>, port?: number): Promise<Memdeck> {
    const { data, memory } = this.#agentFolders();
    const settings = { MEMDECK_DATA_DIR: data, MEMDECK_AGENT_MEMORY_DIR: memory, ...variables };
    const memdeck = new Memdeck(port ?? (await freePort()), await freePort(), settings);
    this.consoles.push(memdeck);
    this.defer(() => memdeck.stop());
    await memdeck.start();
    return memdeck;
  }

  /** A standalone gateway. */
  async gateway(
    url: string,
    token: string,
    name: string,
    ...flags: string[]
  ): Promise<{ child: Child; port: number }> {
    const port = await freePort();
    const words = ["gateway", "--console", url, "--listen", `${HOST}:${port}`, "--name", name];
    const child = launch([...words, ...flags], {
      MEMDECK_TOKEN: token,
      MEMDECK_DATA_DIR: this.folder(),
    });
    this.defer(() => child.stop("SIGKILL"));
    await child.until(() => hasAnnounced(child));
    return { child, port };
  }
}
