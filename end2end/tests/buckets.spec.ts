import { expect, test } from "../support/fixtures.ts";
import { Connection } from "../support/memcached.ts";
import { freePort } from "../support/processes.ts";

test.beforeEach(async ({ memdeck, servers }) => {
  await memdeck.addNode(await servers.memcached());
});

test("bad input gets a message beside its field, and changes nothing", async ({ ui, memdeck }) => {
  await memdeck.api("POST", "/tenants", { name: "acme", quota_mb: 10 });
  await memdeck.createBucket("taken", { tenant: "acme" });
  const before = await memdeck.list("/events");
  const good = { Name: "shop", "Quota in MB": 4, Tenant: "default", "Own port": "", Networks: "" };

  await ui.goTo("Buckets");
  await ui.press("Create bucket");
  for (const [field, value, message, others] of [
    ["Name", "taken", /already named taken/, {}],
    ["Name", "two words", /Use only the letters/, {}],
    ["Quota in MB", "lots", /whole number/, {}],
    ["Quota in MB", "64", /cluster default has room for 63 MB/, {}],
    ["Quota in MB", "10", /tenant acme has room for 9 MB/, { Tenant: "acme" }],
    ["Own port", new URL(memdeck.url).port, /in use by another program/, {}],
    ["Networks", "10.0.0.0/99", /not a network/, { "Own port": await freePort() }],
  ] as const) {
    await ui.submit("Create bucket", { ...good, ...others, [field]: value });
    await ui.refuses(field, message);
    await expect(ui.field(field)).toHaveValue(value);
  }
  await ui.confirm("Cancel");

  await ui.goTo("Tenants");
  await ui.press("Delete", ui.row("acme"));
  await ui.submit("Delete tenant", { Name: "acme" });
  await ui.refuses("Name", /still has a bucket/);
  await ui.confirm("Cancel");
  expect(await memdeck.list("/events")).toEqual(before);
});

test("a tenant is created, edited, flushed and deleted", async ({ ui, memdeck }) => {
  await ui.goTo("Tenants");
  await ui.press("Create tenant");
  await ui.confirm("Create tenant", { Name: "acme" });
  await ui.press("Edit", ui.row("acme"));
  await ui.confirm("Save", { Name: "globex", "Quota in MB": 20 });
  const open = async (name: string, tenant: string): Promise<Connection> => {
    const secret = await memdeck.createBucket(name, { tenant });
    const client = await Connection.logIn(memdeck.gatewayPort, name, secret);
    await client.set("key", name);
    return client;
  };
  const [own, other] = [await open("own", "globex"), await open("other", "default")];
  await expect(ui.row("globex")).toContainText("1 MB of 20 MB");

  await ui.press("Flush", ui.row("globex"));
  await ui.confirm("Flush tenant");
  expect([await own.get("key"), await other.get("key")]).toEqual([null, "other"]);

  await memdeck.api("DELETE", "/buckets/own");
  await ui.press("Delete", ui.row("globex"));
  await ui.confirm("Delete tenant", { Name: "globex" });
  await expect(ui.row("globex")).toHaveCount(0);
});

test("a bucket gets a port for some networks, is flushed and is deleted", async ({
  ui,
  memdeck,
}) => {
  await memdeck.createBucket("shop");
  const port = await freePort();
  await ui.visit("/buckets/shop");
  await ui.press("Edit");
  await ui.confirm("Save", { "Quota in MB": 8, "Own port": port, Networks: "10.0.0.0/8" });
  await expect(ui.fact("Quota")).toHaveText("8 MB");
  await expect(ui.fact("Open to")).toHaveText("10.0.0.0/8");
  expect(await new Connection(port).set("key", "value")).not.toBe("STORED");

  await ui.press("Edit");
  await ui.confirm("Save", { Networks: "10.0.0.0/8, 127.0.0.1" });
  const client = new Connection(port);
  expect(await client.set("key", "value")).toBe("STORED");
  await ui.press("Flush");
  await ui.confirm("Flush bucket");
  expect(await client.get("key")).toBeNull();

  await ui.press("Delete");
  await ui.submit("Delete bucket", { Name: "shoe" });
  await ui.refuses("Name", /not its name/);
  await ui.confirm("Delete bucket", { Name: "shop" });
  await expect(ui.page.getByText("No buckets yet")).toBeVisible();
  await expect.poll(() => client.closed).toBe(true);
});

test("an old secret lasts for its grace period, until it is revoked", async ({ ui, memdeck }) => {
  const logIn = (secret: string) => Connection.logIn(memdeck.gatewayPort, "shop", secret);
  const old = await memdeck.createBucket("shop");
  await ui.visit("/buckets/shop");
  await ui.press("Rotate secret");
  await ui.submit("Rotate secret", { "The old secret ends": "In 1 h" });
  const [withNew, withOld] = [await logIn(await ui.takeSecret()), await logIn(old)];
  await expect(ui.page.getByText("The old secret still logs in")).toBeVisible();

  await ui.press("End the grace period");
  await ui.confirm("Revoke the old secret");
  await expect(ui.page.getByText("The old secret still logs in")).toBeHidden();
  await expect.poll(() => withOld.closed).toBe(true);
  await expect(logIn(old)).rejects.toThrow("refused");
  expect(await withNew.set("key", "value")).toBe("STORED");
});
