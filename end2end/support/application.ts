// An application that keeps rewriting its keys, and notes each read that misses or is stale.

import { expect } from "@playwright/test";
import type { Connection } from "./memcached.ts";
import type { Servers } from "./servers.ts";
import { KEYS } from "./stock.ts";
import { keepUp } from "./traffic.ts";

export class Application {
  /** Its servers' connections, which take turns. */
  connections: Connection[];
  readonly #values = new Map<string, string>();
  readonly #faults: string[] = [];
  #rounds = 0;
  #last: Promise<unknown> = Promise.resolve();

  constructor(connection: Connection) {
    this.connections = [connection];
  }

  /** Stores every key, and then writes one and reads all of a stripe until the test ends. */
  async start(servers: Servers): Promise<void> {
    for (let n = 0; n < KEYS; n++) await this.#write(n);
    keepUp(servers, () =>
      this.#inTurn(async () => {
        this.#rounds++;
        await this.#write((this.#rounds * 7) % KEYS);
        const stripe = [...this.#values.keys()].filter(
          (_, n) => n % 30 === (this.#rounds * 7) % 30,
        );
        this.#faults.push(...(await this.#wrong(this.#connection(1), stripe)));
      }),
    );
  }

  /** After some more traffic, no read has been wrong, and `reader` finds every latest value. */
  async isWhole(reader = this.#connection(0)): Promise<void> {
    const goal = this.#rounds + 10;
    await expect.poll(() => this.#rounds).toBeGreaterThan(goal);
    expect(await this.#inTurn(() => this.#wrong(reader, [...this.#values.keys()]))).toEqual([]);
    expect(this.#faults).toEqual([]);
  }

  #connection(offset: number): Connection {
    return this.connections[(this.#rounds + offset) % this.connections.length] as Connection;
  }

  #inTurn<Result>(work: () => Promise<Result>): Promise<Result> {
    const result = this.#last.then(work);
    this.#last = result;
    return result;
  }

  async #write(n: number): Promise<void> {
    const [key, value] = [`item:${n}:name`, `${n}-${this.#rounds}`];
    const reply = await this.#connection(0).set(key, value);
    if (reply !== "STORED") this.#faults.push(`set ${key}: ${reply}`);
    this.#values.set(key, value);
  }

  async #wrong(reader: Connection, keys: string[]): Promise<string[]> {
    const reply = await reader.ask(`get ${keys.join(" ")}`);
    const hits = reply.matchAll(/VALUE (\S+) 0 \d+\r\n(\S+)\r\n/g);
    const found = new Map([...hits].map(([, key, value]) => [key, value]));
    const wrong = keys.filter((key) => found.get(key) !== this.#values.get(key));
    return wrong.map((key) => `${key} is ${found.get(key)}, not ${this.#values.get(key)}`);
  }
}
