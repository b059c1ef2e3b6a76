// What a test can ask for. Any error or warning in the browser's console fails it.

import { test as base, expect, type Page } from "@playwright/test";
import { type Memdeck, PASSWORD, WITH_ADMIN } from "./memdeck.ts";
import { Postgres } from "./postgres.ts";
import { Screen } from "./screen.ts";
import { Servers } from "./servers.ts";

interface Fixtures {
  servers: Servers;
  /** An empty installation with the user `admin`. */
  memdeck: Memdeck;
  /** The overview of `memdeck`, logged in. */
  ui: Screen;
  /** Add the patterns of the browser's complaints that a test brings about on purpose. */
  expectedErrors: RegExp[];
}

export async function logIn(page: Page, password = PASSWORD): Promise<void> {
  await page.getByLabel("User name").fill("admin");
  await page.getByLabel("Password").fill(password);
  await page.getByRole("button", { name: "Log in" }).click();
}

export const test = base.extend<Fixtures, { postgres: Postgres }>({
  postgres: [
    // biome-ignore lint/correctness/noEmptyPattern: Playwright reads a fixture's needs from it
    async ({}, use) => {
      const postgres = new Postgres();
      try {
        await postgres.create();
        await use(postgres);
      } finally {
        await postgres.remove();
      }
    },
    { scope: "worker" },
  ],

  // biome-ignore lint/correctness/noEmptyPattern: as above
  servers: async ({}, use, info) => {
    const servers = new Servers();
    await use(servers);
    await servers.stop();
    for (const { output } of servers.consoles) {
      if (info.status !== info.expectedStatus) console.log(output);
      expect(output).not.toContain("panicked");
    }
  },

  memdeck: async ({ servers, postgres }, use) => {
    await use(await servers.memdeck({ DATABASE_URL: await postgres.database(), ...WITH_ADMIN }));
  },

  // It needs `servers` so that it ends first: a page would complain of their going.
  expectedErrors: [
    async ({ context, servers: _ }, use) => {
      const errors: string[] = [];
      context.on("weberror", (error) => errors.push(`${error.error().stack}`));
      context.on("console", (message) => {
        if (["error", "warning"].includes(message.type())) errors.push(message.text());
      });
      const expected: RegExp[] = [];
      await use(expected);
      context.removeAllListeners("console");
      expect(errors.filter((error) => !expected.some((known) => known.test(error)))).toEqual([]);
    },
    { auto: true },
  ],

  ui: async ({ page, memdeck }, use) => {
    await page.goto(memdeck.url);
    await logIn(page);
    const ui = new Screen(page);
    await ui.isLive();
    await use(ui);
  },
});

export { expect };
