import { defineConfig } from "@playwright/test";
import { findProgram } from "./support/processes.ts";

export default defineConfig({
  // Every test has servers of its own. The limits are for a busy machine with two cores.
  fullyParallel: true,
  workers: 2,
  timeout: 180_000,
  expect: { timeout: 30_000 },
  forbidOnly: true,
  reporter: "list",
  use: {
    actionTimeout: 30_000,
    viewport: { width: 1440, height: 900 },
    // Far from the server's UTC, so that a time that hydrates wrongly shows.
    timezoneId: "Asia/Kolkata",
    screenshot: "only-on-failure",
    // Without one on PATH, Playwright uses its own.
    launchOptions: { executablePath: findProgram("chromium", "chromium-browser", "google-chrome") },
  },
  projects: [
    { name: "tests", testDir: "tests" },
    { name: "screenshots", testMatch: "screenshots.ts" },
  ],
});
