import { expect, test } from "../support/fixtures.ts";
import { Connection } from "../support/memcached.ts";

test("a bucket is given away without its secret and keys, and the log says by whom", async ({
  ui,
  memdeck,
  servers,
}) => {
  const { page } = ui;
  await memdeck.addNode(await servers.memcached());
  await memdeck.api("POST", "/tenants", { name: "acme" });
  await memdeck.api("POST", "/clusters", { name: "eu" });
  const old = await memdeck.createBucket("shop");
  await (await Connection.logIn(memdeck.gatewayPort, "shop", old)).set("k", "v");

  await ui.visit("/buckets/shop");
  await ui.press("Edit");
  await ui.submit("Review", { Tenant: "acme" });
  await expect(ui.dialog).toContainText("default could still read and change what acme stores");
  await expect(ui.field("Rotate the secret")).toBeChecked();
  await expect(ui.field("Flush the bucket")).toBeChecked();
  await ui.submit("Save");
  const client = await Connection.logIn(memdeck.gatewayPort, "shop", await ui.takeSecret());
  expect(await client.get("k")).toBeNull();
  const given = "Gave the bucket shop to the tenant acme. It was flushed, and has a new secret.";
  await expect(ui.card("Recent events")).toContainText(given);

  await ui.follow("All events");
  await expect(ui.row(given)).toBeVisible();
  await ui.follow("Showing one subject. Show all");
  await expect(ui.row("Created the tenant acme.")).toBeVisible();
  await expect(ui.row("Created the cluster eu.")).toHaveCount(0);
  await page.getByLabel("Clusters", { exact: true }).selectOption({ label: "All clusters" });
  await expect(ui.row("Created the cluster eu.")).toBeVisible();
  expect(await ui.download("Export CSV")).toContain("Created the cluster eu.");

  const actor = ui.row(given).getByText("By admin");
  await expect(actor).toBeHidden();
  await page.setViewportSize({ width: 390, height: 800 });
  await expect(actor).toBeVisible();
});
