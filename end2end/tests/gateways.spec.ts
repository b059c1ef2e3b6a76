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
  const client = await Connection.logIn(gateway.port, "shop", secret);
  await expect(async () => {
    await client.get("key");
    const figures = [
      /^\d+\.\d+\.\d+(io_uring|epoll|kqueue)$/,
      /^[1-9]\d*by deltas$/,
      /^1$/,
      /^[1-9].*\/s$/,
      /\d (µs|ms)$/,
    ];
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

test("a gateway shows its admin port and its sockets, and drains before it stops", async ({
  ui,
  memdeck,
  servers,
}) => {
  await memdeck.addNode(await servers.memcached());
  await memdeck.createBucket("shop");
  await ui.goTo("Gateways");
  await ui.press("Create a gateway token");
  await ui.submit("Create token", { Name: "edge" });
  const sockets = servers.folder();
  const flags = ["--admin-listen", "127.0.0.1:0", "--socket-dir", sockets];
  const gateway = await servers.gateway(
    memdeck.url,
    await ui.takeSecret("Token"),
    "edge-1",
    ...flags,
  );

  const row = ui.row("edge-1");
  await expect(row).toContainText(/Health and metrics on 127\.0\.0\.1:[1-9]/);
  await expect(row).toContainText(`Sockets in ${sockets}`);
  const stopped = gateway.child.stop("SIGTERM");
  await expect(row).toContainText("Draining");
  await stopped;
  await expect(row).toContainText("Stopped");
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

test("a routing token comes from its bucket's page, and its client is listed", async ({
  ui,
  memdeck,
  request,
  servers,
}) => {
  await memdeck.addNode(await servers.memcached());
  await memdeck.createBucket("shop");
  await ui.visit("/buckets/shop");
  await ui.follow("Rust");
  await ui.press("Create a routing token");
  await expect(ui.page.getByRole("dialog")).toContainText("an application that you trust");
  await ui.submit("Create token", { Name: "storefront" });
  await expect(ui.code("Code")).toContainText("Cache::connect");
  const environment = await ui.code("Environment").innerText();
  const token = await ui.takeSecret("Token");
  expect(environment).toContain(`memdeck+http://${token}@`);

  const headers = { authorization: `Bearer ${token}` };
  const gateway = { id: "client:1", name: "web-1", version: "0.1.0", address: "" };
  const versions = { installation: "", received: 0, acknowledged: 0, released: 0 };
  const data = { gateway, ...versions, problems: [], leaving: false };
  await ui.goTo("Gateways");
  await expect(async () => {
    await request.post(`${memdeck.url}/api/v1/gateway/follow`, { headers, data });
    await expect(ui.row("web-1")).toContainText("routing client of shop", { timeout: 1000 });
  }).toPass();
  await expect(ui.row("web-1")).toHaveCount(0);

  await ui.goTo("API tokens");
  await expect(ui.row("storefront")).toContainText("Routing client of shop");
});
