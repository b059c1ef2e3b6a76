import { expect, test } from "../support/fixtures.ts";
import { Connection } from "../support/memcached.ts";
import { keepUp } from "../support/traffic.ts";

test("top keys, a finding and a capture name the busy keys", async ({ ui, memdeck, servers }) => {
  const { page } = ui;
  const node = await servers.memcached();
  const id = await memdeck.addNode(node, { name: "only" });
  const secret = await memdeck.createBucket("shop");
  const client = await Connection.logIn(memdeck.gatewayPort, "shop", secret);
  await client.set("hot<b>", "x");
  await client.set("large", "x".repeat(5120));
  keepUp(servers, () => client.ask(`get ${"hot<b> ".repeat(40)}${"absent ".repeat(8)}large`));

  const first = (card: string) => ui.card(card).getByRole("row").nth(1);
  await ui.goTo("Analytics");
  await expect(first("Top keys")).toContainText("hot<b>shop · only");
  await ui.visit("/buckets/shop");
  await ui.tab("Top keys");
  await ui.follow("Most missed");
  await expect(first("Top keys")).toContainText("absent");
  await ui.follow("Largest");
  await expect(first("Top keys")).toContainText(/large.*5 KB$/);
  await ui.follow("large");
  await expect(ui.fact("Size")).toHaveText("5 KB");

  await ui.goTo("Overview");
  const finding = ui.card("Findings").getByRole("listitem").filter({ hasText: "hot<b>" });
  await finding.getByRole("link").click({ timeout: 90_000 });
  await expect(page).toHaveURL(/\/buckets\/shop$/);
  await expect(ui.card("Hot keys").getByRole("button", { name: "Coalesce gets" })).toBeVisible();
  await ui.visit(`/nodes/${id}?view=top`);
  await expect(first("Top keys")).toContainText("hot<b>");

  const direct = new Connection(node.port);
  await direct.set("größe", "direct");
  keepUp(servers, () => direct.get("größe"));
  await ui.press("Start a capture");
  await ui.confirm("Start", { Seconds: 60 });
  await expect(first("Capture")).toContainText("größe");
  await ui.press("Stop");
  await expect(ui.card("Capture")).toContainText("This capture began");
  await ui.follow("größe");
  await ui.press("Show value");
  await expect(ui.code("Value")).toHaveText("direct");

  await ui.tab("Slabs");
  await expect(ui.card("Slab classes").getByRole("row").last()).toContainText(/^5\.\d+ KB/);
});

test("sizing waits for traffic, then applies a quota in one click", async ({
  ui,
  memdeck,
  servers,
}) => {
  await memdeck.addNode(await servers.memcached());
  const secret = await memdeck.createBucket("shop", { quota_mb: 4 });
  await ui.visit("/buckets/shop?view=sizing");
  await expect(ui.page.getByText("No prediction yet")).toBeVisible();

  const client = await Connection.logIn(memdeck.gatewayPort, "shop", secret);
  const keys = Array.from({ length: 900 }, (_, n) => `${n % 3 ? "user" : "cart"}:${n}`);
  for (const key of keys) await client.set(key, "x".repeat(100));
  keepUp(servers, () => client.ask(`get ${keys.join(" ")}`));
  const double = ui.page.getByRole("listitem", { name: "Double: 8 MB" });
  await expect(double).toContainText("100%", { timeout: 90_000 });
  await ui.press("Apply", double);
  await expect(ui.page.getByRole("listitem", { name: "Today: 8 MB" })).toBeVisible();
  expect(await memdeck.api("GET", "/buckets/shop")).toMatchObject({ quota_mb: 8 });

  await ui.tab("Contents");
  await expect(ui.row("user:")).toContainText("600");
  await expect(ui.row("Never expires")).toContainText("900");
});

test("cached names show which caching pays, and notifications and coalescing have switches", async ({
  ui,
  memdeck,
  servers,
}) => {
  await memdeck.addNode(await servers.memcached());
  const secret = await memdeck.createBucket("shop");
  await ui.visit("/buckets/shop");
  for (const notifications of [true, false]) {
    await ui.press(notifications ? "Turn on" : "Turn off");
    await expect(ui.card("Notifications").locator(".badge")).toHaveText(
      notifications ? "On" : "Off",
    );
    expect(await memdeck.api("GET", "/buckets/shop")).toMatchObject({ notifications });
  }

  const hotKeys = ui.card("Hot keys");
  const client = await Connection.logIn(memdeck.gatewayPort, "shop", secret);
  await ui.press("Coalesce gets");
  await expect(ui.page.getByText("Coalescing is on for shop.")).toBeVisible();
  await expect(hotKeys.locator(".badge")).toHaveText("On");
  expect(await client.ask("get hot hot hot hot")).toBe("END");
  await expect(ui.fact("Coalesced", hotKeys)).toHaveText("3");
  await ui.press("Stop coalescing");
  await expect(hotKeys.locator(".badge")).toHaveText("Off");

  await ui.tab("Cached names");
  await expect(ui.page.getByText("No names in this time")).toBeVisible();
  // As memdeck-client reports: local hits, hits, misses, and the microseconds of all loads.
  expect(await client.ask("cached search<b> 60 30 10 250000")).toBe("OK");
  const cells = ui.row("search<b>").getByRole("cell");
  await expect(cells).toHaveText(["search<b>", "90.0%", "60", "30", "10", "25 ms", "2.25 s"]);
});
