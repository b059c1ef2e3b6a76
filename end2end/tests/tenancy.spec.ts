import { expect, test } from "../support/fixtures.ts";
import { Connection } from "../support/memcached.ts";
import { freePort } from "../support/processes.ts";

test("memory is counted, and a lower quota says first what goes", async ({
  ui,
  memdeck,
  servers,
}) => {
  const node = await servers.memcached();
  const id = await memdeck.addNode(node, { name: "cache" });
  const port = await freePort();
  await memdeck.createBucket("shop", { port, quota_mb: 8 });
  const client = new Connection(port);
  for (let n = 0; n < 40; n++) await client.set(`key-${n}`, "x".repeat(100_000));
  await new Connection(node.port).set("direct-key", "value");

  for (const path of ["/clusters/default", `/nodes/${id}`]) {
    await ui.visit(path);
    await expect(ui.card("Whose memory")).toContainText(/In buckets3\.8\d MB in 40 items/);
    await expect(ui.card("Whose memory")).toContainText(/Unmanaged\d+ B in 1 item/);
  }
  await ui.goTo("Tenants");
  await expect(ui.row("default")).toContainText(/3\.8\d MB of 8 MB/);

  await ui.visit("/buckets/shop");
  await ui.press("Edit");
  await ui.submit("Save", { "Quota in MB": 2 });
  await expect(ui.fact("Items that go", ui.dialog)).toHaveText("About 20 of 40");
  expect(await memdeck.api("GET", "/buckets/shop")).toMatchObject({ quota_mb: 8 });
  await ui.confirm("Lower quota");
  await expect(ui.fact("In use")).toHaveText(/^1\.\d+ MB of 2 MB$/);
  await expect(ui.fact("Evicted for its quota")).toHaveText(/^2\d$/);

  await ui.goTo("Cluster");
  await ui.press("Overcommit");
  await ui.confirm("Save", { "Allow overcommit": true });
  await memdeck.createBucket("large", { quota_mb: 200 });
  await memdeck.api("POST", "/clusters", { name: "locked" });
  await memdeck.addNode(await servers.memcached("-X"), { name: "mute" }, "locked");
  await memdeck.createBucket("unguarded", { cluster: "locked" });
  await ui.goTo("Overview");
  await expect(ui.page.getByText("add up to 202 MB, and the nodes have 64 MB")).toBeVisible();
  await ui.visit("/?cluster=locked");
  await expect(ui.page.getByText("mute: Quotas cannot be enforced")).toBeVisible();
});

test("limits are set on a bucket's page, which counts what they refuse", async ({
  ui,
  memdeck,
  servers,
}) => {
  await memdeck.addNode(await servers.memcached());
  const port = await freePort();
  await memdeck.createBucket("shop", { port });
  const client = new Connection(port);
  await ui.visit("/buckets/shop");
  await ui.press("Set limits");
  await ui.submit("Save", { "Default TTL in seconds": 120, "Longest TTL in seconds": 60 });
  await ui.refuses("Default TTL in seconds", /from 1 to 60/);
  await ui.confirm("Save", { "Default TTL in seconds": 30, "Largest value in bytes": 10 });
  await expect(ui.fact("Longest TTL")).toHaveText("1 min");
  expect(await client.set("key", "short")).toBe("STORED");
  expect(await client.set("other", "far too long a value")).toMatch(/too large/);

  await ui.press("Set limits");
  await ui.confirm("Save", { Mode: "Read-only" });
  await expect(ui.title).toContainText("Read-only");
  for (const key of ["a", "b"]) expect(await client.set(key, "value")).toMatch(/ERROR/);
  await expect(ui.card("Refusals").getByRole("definition")).toHaveText(["0", "0", "1", "2", "0"]);
});

test("buckets are sorted, filtered and paged, and an application is flushed", async ({
  ui,
  memdeck,
  servers,
}) => {
  const { page } = ui;
  await memdeck.addNode(await servers.memcached());
  await memdeck.api("POST", "/tenants", { name: "acme" });
  for (let n = 1; n <= 27; n++) await memdeck.createBucket(`cache-${n}`);
  const clients: Connection[] = [];
  for (const [name, tenant, application] of [
    ["one", "acme", "web"],
    ["two", "default", "web"],
    ["three", "acme", "mail"],
  ] as const) {
    const secret = await memdeck.createBucket(name, { tenant, application });
    const client = await Connection.logIn(memdeck.gatewayPort, name, secret);
    await client.set("key", name);
    clients.push(client);
  }

  const names = page.getByRole("row").locator("a.subject");
  await ui.goTo("Buckets");
  await expect(names).toHaveCount(25);
  await ui.follow("Next");
  await expect(names).toHaveText(["cache-26", "cache-27", "one", "three", "two"]);
  for (const [column, first] of Object.entries({
    Tenant: "one",
    Application: "cache-1",
    Items: "one",
    Copies: "cache-1",
    Memory: "three",
    Evictions: "cache-1",
    Name: "cache-1",
  })) {
    await ui.follow(column);
    await expect(names.first(), column).toHaveText(first);
  }
  for (const column of ["Ops", "Hit ratio"]) {
    await ui.follow(column);
    await expect(async () => {
      for (let n = 0; n < 5; n++) await clients[1]?.get("key");
      await expect(names.first()).toHaveText("two", { timeout: 500 });
    }).toPass();
  }
  await page.getByRole("searchbox").pressSequentially("mail");
  await expect(names).toHaveText(["three"]);

  await ui.goTo("Applications");
  for (const [column, first] of Object.entries({ Items: "web", Memory: "web", Name: "cache-1" })) {
    await ui.follow(column);
    await expect(names.first(), column).toHaveText(first);
  }
  await page.getByRole("searchbox").fill("web");
  await expect(ui.row("web")).toContainText(/2 buckets.*acme, default.* of 2 MB/);
  await ui.press("Flush", ui.row("web"));
  await expect(ui.fact("Items", ui.dialog)).toHaveText("2");
  await ui.confirm("Flush application");
  expect(await Promise.all(clients.map((each) => each.get("key")))).toEqual([null, null, "three"]);
  await ui.follow("web");
  await expect(names).toHaveText(["one", "two"]);
});
