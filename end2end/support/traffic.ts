// Requests that go on in the background until a test ends.

import { setTimeout as sleep } from "node:timers/promises";
import type { Servers } from "./servers.ts";

const PAUSE_MS = 20;

export function keepUp(servers: Servers, round: () => Promise<unknown>): void {
  let running = true;
  const done = (async () => {
    while (running) {
      await round();
      await sleep(PAUSE_MS);
    }
  })();
  servers.defer(() => {
    running = false;
    return done;
  });
}
