import { Application } from "../support/application.ts";
import { expect, test } from "../support/fixtures.ts";
import { Connection } from "../support/memcached.ts";
import { freePort } from "../support/processes.ts";

test("a bucket keeps its keys with other copies, in another cluster and in its copy", async ({
  ui,
  memdeck,
  servers,
}) => {
  const home = [await servers.memcached(), await servers.memcached()];
  for (const node of home) await memdeck.addNode(node);
  await memdeck.api("POST", "/clusters", { name: "eu" });
  for (let n = 0; n < 2; n++) await memdeck.addNode(await servers.memcached(), {}, "eu");
  const port = await freePort();
  const secret = await memdeck.createBucket("shop", { port });
  const client = await Connection.logIn(memdeck.gatewayPort, "shop", secret);
  const large = "x".repeat(300_000);
  for (const key of ["large-1", "large-2"]) await client.set(key, large);
  const application = new Application(new Connection(port));
  await application.start(servers);

  await ui.visit("/buckets/shop");
  await expect(ui.fact("Items")).toHaveText("602");
  await ui.press("Edit");
  await ui.submit("Review", { Copies: "2" });
  await expect(ui.dialog).toContainText("need their memory twice");
  await expect(ui.dialog).toContainText("Unless the quota is at least 2 MB");
  await ui.confirm("Save", { "Quota in MB": 4 });
  await expect(ui.fact("Copies")).toHaveText("2");
  await memdeck.hasMoved("shop");
  await application.isWhole();

  await ui.press("Edit");
  await ui.submit("Review", { Cluster: "eu" });
  await expect(ui.dialog).toContainText("Its port and its secret stay the same");
  await ui.confirm("Save");
  await expect(ui.page.getByRole("main")).toContainText("in the cluster eu");
  await memdeck.hasMoved("shop");
  for (const node of home) await node.kill();
  await application.isWhole(client);

  await ui.press("Copy into a new bucket");
  await expect(ui.field("Cluster")).toHaveValue("eu");
  await ui.submit("Create bucket", { Name: "staging", Copies: "1" });
  const login = await ui.takeSecret();
  await expect(ui.title).toContainText("staging");
  await memdeck.hasMoved("staging");
  await expect(ui.fact("Items")).toHaveText("602");
  const twin = await Connection.logIn(memdeck.gatewayPort, "staging", login);
  expect(await twin.get("large-1")).toBe(large);
  await twin.set("large-1", "its own");
  expect(await client.get("large-1")).toBe(large);
  await application.isWhole();

  await ui.goTo("Operations");
  await expect(ui.row("Move the bucket shop to eu")).toContainText(/A bucket moves.*Done/);
  await ui.follow("Copy the bucket shop into staging");
  await expect(ui.fact("Lost")).toHaveText("0");
  await expect(ui.card("Data in motion")).toBeHidden();
});

test("a move shows on its bucket's page and in the list, and can be cancelled there", async ({
  ui,
  memdeck,
  servers,
}) => {
  await memdeck.addNode(await servers.memcached());
  // A cluster without nodes holds the move up.
  await memdeck.api("POST", "/clusters", { name: "eu" });
  await memdeck.api("PATCH", "/clusters/eu", { overcommit: true });
  const secret = await memdeck.createBucket("shop");
  const client = await Connection.logIn(memdeck.gatewayPort, "shop", secret);
  await client.set("key", "value");
  await memdeck.api("PATCH", "/buckets/shop", { cluster: "eu" });

  await ui.goTo("Buckets");
  await expect(ui.row("shop")).toContainText("Moving keys");
  await ui.follow("shop");
  await expect(ui.card("Operation")).toContainText(/Move the bucket shop to eu.*Held up/);
  await expect(ui.page.getByRole("main")).toContainText("Waiting for a node");
  await ui.press("Cancel", ui.card("Operation"));
  await expect(ui.dialog).toContainText("keeps the cluster and the copies that it had");
  await ui.confirm("Cancel operation");
  await expect(ui.page.getByRole("main")).toContainText("in the cluster default");
  await expect(ui.card("Operation")).toBeHidden();
  expect(await client.get("key")).toBe("value");
});
