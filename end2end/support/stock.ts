// A cluster whose bucket `shop` holds keys, for tests that move them.

import { expect } from "@playwright/test";
import { Connection, type Memcached } from "./memcached.ts";
import type { Memdeck } from "./memdeck.ts";
import type { Servers } from "./servers.ts";

/** Below 1000, so that the pages show it exactly. */
export const KEYS = 600;

interface Stock<Name extends string> {
  nodes: Record<Name, Memcached>;
  /** Reads every key, always on the same connection, and counts those that are still there. */
  hits: () => Promise<number>;
}

/** `zones` names the nodes, each with its zone. */
export async function stock<Name extends string>(
  memdeck: Memdeck,
  servers: Servers,
  zones: Record<Name, string | null>,
  copies = 1,
): Promise<Stock<Name>> {
  const nodes = {} as Record<Name, Memcached>;
  for (const name of Object.keys(zones) as Name[]) {
    nodes[name] = await servers.memcached();
    await memdeck.addNode(nodes[name], { name, zone: zones[name] });
  }
  const secret = await memdeck.createBucket("shop", { copies });
  const client = await Connection.logIn(memdeck.gatewayPort, "shop", secret);
  const keys = Array.from({ length: KEYS }, (_, n) => `key-${n}`);
  const replies = new Set<string>();
  for (const key of keys) replies.add(await client.set(key, `of-${key}`));
  expect([...replies]).toEqual(["STORED"]);

  const hits = async (): Promise<number> => {
    const reply = await client.ask(`get ${keys.join(" ")}`);
    expect(reply).toMatch(/END$/);
    return [...reply.matchAll(/VALUE (\S+) 0 \d+\r\nof-\1\r\n/g)].length;
  };
  return { nodes, hits };
}
