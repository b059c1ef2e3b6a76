import { copyFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, logIn, test } from "../support/fixtures.ts";
import { WITH_ADMIN } from "../support/memdeck.ts";
import { freePort, HOST, run } from "../support/processes.ts";
import { Screen } from "../support/screen.ts";

test("the control servers are listed, and an open page outlasts the leader", async ({
  page,
  servers,
  postgres,
  expectedErrors,
}) => {
  expectedErrors.push(/status of 50[23]|ERR_INCOMPLETE_CHUNKED_ENCODING/);
  const shared = { DATABASE_URL: await postgres.database(), ...WITH_ADMIN };
  const [one, two] = [servers.folder(), servers.folder()];
  const first = await servers.memdeck({ ...shared, MEMDECK_DATA_DIR: one });
  copyFileSync(join(one, "secret.key"), join(two, "secret.key"));
  const second = await servers.memdeck({ ...shared, MEMDECK_DATA_DIR: two });
  await page.goto(`${second.url}/system`);
  await logIn(page);
  const ui = new Screen(page);
  await ui.isLive();
  const rowOf = ({ url }: { url: string }) => ui.row(new URL(url).host);
  await expect(rowOf(first)).toContainText("Leading");
  await expect(rowOf(second)).toContainText("Standing by");

  await first.stop();
  await expect(rowOf(second)).toContainText("Leading");
  await expect(rowOf(first)).toHaveCount(0);
  await ui.isLive();
});

test("under a path prefix, no link, form, asset, feed or call leaves it", async ({
  page,
  servers,
  postgres,
}) => {
  const port = await freePort();
  const base = `http://${HOST}:${port}/ops/deck`;
  const memdeck = await servers.memdeck(
    { DATABASE_URL: await postgres.database(), MEMDECK_PUBLIC_URL: base, ...WITH_ADMIN },
    port,
  );
  // Memdeck answers without the prefix too, where a proxy would not.
  const strays = new Set<string>();
  const note = (url: string) => url.startsWith(base) || url.startsWith("data:") || strays.add(url);
  page.on("request", (request) => note(request.url()));
  const noteLinks = async (): Promise<void> => {
    const links = await page
      .locator("a[href], form[action]")
      .evaluateAll((all) =>
        all.map((it) => (it as HTMLAnchorElement).href ?? (it as HTMLFormElement).action),
      );
    links.forEach(note);
  };
  const ui = new Screen(page);

  await page.goto(`${base}/tenants?sort=-name`);
  await noteLinks();
  await logIn(page);
  await ui.isLive();
  await expect(page).toHaveURL(`${base}/tenants?sort=-name`);
  await ui.goTo("Nodes");
  await ui.press("Add node");
  await ui.submit("Probe", { Address: (await servers.memcached()).address, Name: "only" });
  await ui.confirm("Add node");
  await ui.follow("only");
  await ui.tab("Slabs");
  await noteLinks();
  const secret = await memdeck.createBucket("shop");
  await page.keyboard.press("Control+k");
  await page.keyboard.type("shop\n");
  await expect(page).toHaveURL(`${base}/buckets/shop`);
  await page.reload();
  await ui.isLive();
  await noteLinks();
  expect(await ui.download("Export CSV")).toContain("hits");

  const sections = page.getByRole("navigation", { name: "Console" }).getByRole("link");
  for (const section of await sections.allInnerTexts()) {
    await ui.goTo(section);
    await noteLinks();
  }
  await ui.goTo("Events");
  expect(await ui.download("Export CSV")).toContain("bucket.created");
  await ui.goTo("Users");
  await ui.press("Invite user");
  await ui.submit("Make link", { "User name": "dev" });
  expect(await ui.takeSecret("Link")).toContain(`${base}/join?code=`);

  await ui.goTo("System");
  const report = await ui.download("Download");
  expect(JSON.parse(report).consoles).toMatchObject([{ leads: true }]);
  expect(report).not.toContain(secret);
  const job = await ui.code("Scrape job").innerText();
  expect(job).toContain("metrics_path: /ops/deck/metrics");
  const config = join(servers.folder(), "prometheus.yml");
  writeFileSync(config, `scrape_configs:\n${job}`);
  await run("promtool", ["check", "config", "--syntax-only", config]);
  expect(await ui.download("Alert rules")).toContain("- alert: MemdeckNodeDown");
  expect(JSON.parse(await ui.download("Grafana dashboard")).uid).toBe("memdeck");
  await ui.follow("API reference");
  await expect(page.getByText("List the control servers on this database")).toBeVisible();

  await page.goto(base);
  await ui.isLive();
  await ui.press("Log out", page.getByRole("complementary"));
  await expect(page).toHaveURL(`${base}/login`);
  expect([...strays]).toEqual([]);
});

test("the workers are listed, and a heartbeat is set, seen to arrive and removed", async ({
  ui,
  memdeck,
}) => {
  await ui.goTo("System");
  await expect(ui.row("deliveries")).toContainText("Running");
  const card = ui.card("Heartbeat");
  await ui.press("Set heartbeat");
  await ui.submit("Save", { URL: "nowhere" });
  await ui.refuses("URL", /whole URL/);
  await ui.confirm("Save", { URL: `${memdeck.url}/healthz`, "Seconds between calls": "1" });
  await expect(card).toContainText("Arriving");
  await expect(card).not.toContainText("healthz");

  await ui.press("Remove", card);
  await ui.confirm("Remove");
  await expect(card.getByText("No alert gets out")).toBeVisible();
});
