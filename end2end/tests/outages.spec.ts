import { expect, test } from "../support/fixtures.ts";
import { Connection } from "../support/memcached.ts";

test("with Postgres down the pages say so, and cache traffic goes on", async ({
  ui,
  context,
  memdeck,
  servers,
  postgres,
  expectedErrors,
}) => {
  expectedErrors.push(/status of 503/);
  await memdeck.addNode(await servers.memcached());
  const secret = await memdeck.createBucket("shop");
  await ui.goTo("Tenants");
  await ui.press("Create tenant");

  await postgres.stop();
  await expect(ui.page.getByText(/Postgres is not answering.*figures are old/)).toBeVisible();
  await ui.submit("Create tenant", { Name: "acme" });
  await expect(ui.dialog.getByRole("alert")).toContainText("Postgres is not answering");
  const other = await context.newPage();
  expect((await other.goto(`${memdeck.url}/buckets`))?.status()).toBe(503);
  await expect(other.getByText("Postgres is not answering")).toBeVisible();
  const client = await Connection.logIn(memdeck.gatewayPort, "shop", secret);
  expect([await client.set("key", "value"), await client.get("key")]).toEqual(["STORED", "value"]);

  await postgres.start();
  await expect(other.getByRole("link", { name: "shop" })).toBeVisible();
  await ui.isLive();
  await ui.confirm("Create tenant");
  await expect(ui.row("acme")).toBeVisible();
});

test("a dropped feed is announced, comes back by itself, and leaves a gap", async ({
  ui,
  memdeck,
  servers,
  expectedErrors,
}) => {
  expectedErrors.push(/net::ERR_/);
  await memdeck.addNode(await servers.memcached());
  await ui.goTo("Analytics");
  const line = ui.card("Charts").locator("path.line");
  await expect(line).toHaveAttribute("d", /^M \S+ \S+/);

  await memdeck.stop();
  await expect(ui.notices).toContainText("The live feed has dropped");
  await expect(ui.page.locator(".contact")).toHaveText("Not live");
  await memdeck.start();
  await ui.isLive();
  await expect(ui.notices).toBeEmpty();
  await expect(line).toHaveAttribute("d", /^M.*M/);
});
