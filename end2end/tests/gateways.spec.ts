import { expect, test } from "../support/fixtures.ts";
import { Connection } from "../support/memcached.ts";

test("a standalone gateway appears, goes out of contact and is forgotten", async ({
  ui,
  memdeck,
  servers,
}) => {
  await memdeck.addNode(await servers.memcached());
  const secret = await memdeck.createBucket("shop");
  await ui.goTo("Gateways");
  await expect(ui.page.getByRole("row", { name: /built in/ })).toContainText("Up to date");
  await ui.press("Create a gateway token");
  await ui.submit("Create token", { Name: "edge" });
  const gateway = await servers.gateway(memdeck.url, await ui.takeSecret("Token"), "edge-1");

  const row = ui.row("edge-1");
  await expect(row).toContainText("Up to date");
  await expect(row).toContainText("by deltas");
  const client = await Connection.logIn(gateway.port, "shop", secret);
  await expect(async () => {
    await client.get("key");
    const figures = [/^\d+\.\d+\.\d+(io_uring|epoll|kqueue)$/, /^[1-9]\d*$/, /^1$/, /^[1-9].*\/s$/, /\d (µs|ms)$/];
    await expect(row.getByRole("cell")).toContainText([...figures, "just now"], { timeout: 300 });
  }).toPass();

  await expect(row).toContainText("of 256 MB");

  await gateway.child.stop("SIGKILL");
  await expect(row).toContainText("Out of contact");
  await ui.goTo("Overview");
  await expect(ui.page.locator(".health")).toContainText("Gateway edge-1 is out of contact");
  await ui.visit("/buckets/shop");
  await ui.press("Flush");
  await ui.confirm("Flush bucket");
  await expect(ui.notices).toContainText("out of contact: edge-1");

  await ui.goTo("Gateways");
  await ui.press("Forget", row);
  await ui.confirm("Forget gateway");
  await expect(row).toHaveCount(0);
});

test("an API token works until it is revoked", async ({ ui, memdeck, request }) => {
  await ui.goTo("API tokens");
  await ui.press("Create token");
  await ui.submit("Create token", { Name: "deploy" });
  const headers = { authorization: `Bearer ${await ui.takeSecret("Token")}` };
  const status = async (): Promise<number> =>
    (await request.get(`${memdeck.url}/api/v1/buckets`, { headers })).status();
  await expect(ui.row("deploy")).toContainText("Never");
  expect(await status()).toBe(200);
  await expect(ui.row("deploy")).toContainText("Just now");

  await ui.press("Revoke", ui.row("deploy"));
  await ui.confirm("Revoke token");
  expect(await status()).toBe(401);
});
