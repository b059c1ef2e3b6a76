// Takes docs/overview.png from the running demo: `npm run screenshots`.

import { join } from "node:path";
import { expect, logIn, test } from "./support/fixtures.ts";
import { PASSWORD, ROOT } from "./support/memdeck.ts";

const CHART_MS = 300_000;

test.use({ viewport: { width: 1440, height: 960 }, timezoneId: "UTC" });

test("the demo's overview, once its chart is full", async ({ page, servers }) => {
  test.setTimeout(2 * CHART_MS);
  const memdeck = await servers.memdeck({ MEMDECK_DEMO: "1", MEMDECK_ADMIN_PASSWORD: PASSWORD });
  await page.goto(memdeck.url);
  await logIn(page);
  const line = page.locator(".chart path.line").first();
  await expect(line).toHaveAttribute("d", /^M 0\.0,/, { timeout: 1.5 * CHART_MS });
  await page.mouse.move(0, 0);
  await page.screenshot({ path: join(ROOT, "docs/overview.png") });
});
