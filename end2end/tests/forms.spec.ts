import { expect, test } from "../support/fixtures.ts";

test("an old form keeps what someone else has changed since", async ({ ui, memdeck, servers }) => {
  const node = await memdeck.addNode(await servers.memcached(), { name: "one" });
  await memdeck.createBucket("shop");
  await memdeck.api("POST", "/tenants", { name: "acme" });
  /** Saves the open dialog, after someone else has changed the same thing. */
  const overtaken = async (path: string, theirs: object, ours: Record<string, string | number>) => {
    await expect(ui.dialog).toBeVisible();
    await memdeck.api("PATCH", path, theirs);
    await ui.confirm("Save", ours);
  };

  await ui.visit("/buckets/shop");
  await ui.press("Edit");
  const theirs = { application: "web", anonymous: true, networks: ["10.0.0.0/8"] };
  await overtaken("/buckets/shop", theirs, { "Quota in MB": 2 });
  expect(await memdeck.api("GET", "/buckets/shop")).toMatchObject({ ...theirs, quota_mb: 2 });

  await ui.press("Set limits");
  await overtaken("/buckets/shop", { limits: { connections: 7 } }, { "Ops a second": 500 });
  const limits = { connections: 7, ops_per_second: 500 };
  expect(await memdeck.api("GET", "/buckets/shop")).toMatchObject({ limits });

  await ui.visit(`/nodes/${node}`);
  await ui.press("Edit");
  await overtaken(`/nodes/${node}`, { zone: "far" }, { Name: "two" });
  expect(await memdeck.api("GET", `/nodes/${node}`)).toMatchObject({ name: "two", zone: "far" });

  await ui.goTo("Tenants");
  await ui.press("Edit", ui.row("acme"));
  await overtaken("/tenants/acme", { quota_mb: 9 }, {});
  expect(await memdeck.api("GET", "/tenants/acme")).toMatchObject({ quota_mb: 9 });

  await ui.goTo("Cluster");
  await ui.press("Edit", ui.card("Failover"));
  await overtaken("/clusters/default", { auto_failover: false }, {});
  expect(await memdeck.api("GET", "/clusters/default")).toMatchObject({ auto_failover: false });

  const threshold = { scope: "bucket", metric: "errors", comparison: "above", value: 1 };
  const rule = await memdeck.api<{ id: number }>("POST", "/alert-rules", { name: "x1", threshold });
  await ui.visit("/alerts");
  await ui.tab("Rules");
  await ui.press("Edit", ui.row("x1"));
  const raised = { enabled: false, threshold: { ...threshold, value: 5 } };
  await overtaken(`/alert-rules/${rule.id}`, raised, { Name: "x2" });
  const rules = await memdeck.list<{ id: number }>("/alert-rules");
  expect(rules.find(({ id }) => id === rule.id)).toMatchObject({ ...raised, name: "x2" });
});

test("a protected bucket is deleted only once that is turned off", async ({
  ui,
  memdeck,
  servers,
}) => {
  await memdeck.addNode(await servers.memcached());
  await memdeck.createBucket("shop");
  await ui.visit("/buckets/shop");
  await ui.press("Edit");
  await ui.confirm("Save", { "Protect from deletion": true });
  await expect(ui.fact("Deletion")).toHaveText("Protected");
  await ui.press("Delete");
  await expect(ui.dialog).toContainText("shop is protected");
  await ui.confirm("Done");

  await ui.press("Edit");
  await ui.confirm("Save", { "Protect from deletion": false });
  await expect(ui.fact("Deletion")).toHaveText("Allowed");
  await ui.press("Delete");
  await ui.confirm("Delete bucket", { Name: "shop" });
  expect(await memdeck.list("/buckets")).toEqual([]);
});

test("a long list is read whole or refused, and never cut", async ({ ui, servers }) => {
  const { address } = await servers.memcached();
  await ui.goTo("Nodes");
  await ui.press("Import");
  await ui.submit("Probe", { List: `${address}${" ".repeat(300_000)}` });
  await ui.refuses("List", /at most 128 KB/);
  await ui.submit("Probe", { List: `[memcached:children]\n${address}` });
  await ui.refuses("List", /not a node list/);
  await ui.submit("Probe", { List: `${address}\n${address}0000` });
  await expect(ui.dialog.getByRole("row")).toContainText(["Line", /Refused/, /Not probed/]);
  await ui.submit("Probe", { List: `${" ".repeat(120_000)}${address}` });
  await expect(ui.dialog).toContainText("One operation will add 1 node.");
});
