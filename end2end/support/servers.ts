// Starts a test's servers, and stops them all at its end.

import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Memcached } from "./memcached.ts";
import { hasAnnounced, launch, Memdeck } from "./memdeck.ts";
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

  folder(): string {
    const folder = mkdtempSync(join(tmpdir(), "memdeck-test-"));
    this.defer(() => rmSync(folder, { recursive: true }));
    return folder;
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
    const settings = { MEMDECK_DATA_DIR: this.folder(), ...variables };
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
