import { expect, test } from "../support/fixtures.ts";
import { KEYS, stock } from "../support/stock.ts";

test("a node that is stopped in maintenance is no trouble, and returns with its share", async ({
  ui,
  memdeck,
  servers,
}) => {
  const { nodes, hits } = await stock(memdeck, servers, { a: null, b: null });
  const main = ui.page.getByRole("main");
  await ui.card("Nodes").getByRole("link", { name: "a", exact: true }).click();
  await ui.press("Start maintenance");
  await expect(ui.dialog).toContainText("The data will fit.");
  await ui.confirm("Start maintenance");
  await expect(main).toContainText("so it can be stopped");
  await nodes.a.kill();
  await expect(main.locator(".callout")).toHaveText([/in maintenance, and does not answer/]);
  await ui.goTo("Overview");
  await expect(ui.page.locator(".health")).toContainText("Healthy1 of 2 nodes in maintenance");
  await ui.goTo("Cluster");
  await expect(ui.onMap("a")).toContainText(/Maintenance.*No slots, and stopped/);
  await expect(main.locator(":is(.badge, .callout):is(.warning, .error):visible")).toHaveCount(0);

  await ui.onMap("a").getByRole("link").click();
  await ui.press("End maintenance");
  await ui.submit("End maintenance");
  await expect(ui.dialog.getByRole("alert")).toContainText("a cannot leave maintenance");
  await nodes.a.start();
  await ui.confirm("End maintenance");
  await expect(ui.title).toContainText("Active");
  expect(await hits()).toBe(KEYS);
});

test("with automatic failover off, a node is failed over and rejoined by hand", async ({
  ui,
  memdeck,
  servers,
}) => {
  const { nodes, hits } = await stock(memdeck, servers, { a: null, b: null, c: null }, 2);
  await ui.goTo("Cluster");
  await ui.press("Edit", ui.card("Failover"));
  await ui.submit("Save", { "Automatic failover": false, "Seconds until a node is down": 1 });
  await ui.refuses("Seconds until a node is down", /from 3 to 3600/);
  await ui.confirm("Save", { "Seconds until a node is down": 4 });
  await expect(ui.card("Failover")).toContainText(/Off.*4 s/);

  await nodes.a.kill();
  await expect(ui.onMap("a")).toContainText(/Down.*Share33.3%.*Not failed over/);
  await expect(ui.card("What it can survive")).toContainText("a is down and still has its slots");
  await ui.onMap("b").getByRole("link").click();
  for (const [button, way] of [
    ["Safe to stop?", "Done"],
    ["Fail over", "Cancel"],
  ] as const) {
    await ui.press(button);
    await expect(ui.dialog).toContainText(/not safe to stop.*shop will lose about \d+ keys/);
    await ui.confirm(way);
  }
  await ui.goTo("Cluster");
  await ui.onMap("a").getByRole("link").click();
  await ui.press("Fail over");
  await expect(ui.dialog).toContainText("No key will be lost.");
  await ui.confirm("Fail over");
  await expect(ui.fact("Share of the keys")).toHaveText("0%");
  expect(await hits()).toBe(KEYS);

  await ui.press("Rejoin");
  await ui.submit("Rejoin");
  await expect(ui.dialog.getByRole("alert")).toContainText("does not answer");
  await nodes.a.start();
  await expect(ui.page.getByText("stays out until you have it rejoin")).toBeVisible();
  await ui.confirm("Rejoin");
  await expect(ui.fact("Share of the keys")).toHaveText("33.3%");
  await expect(ui.title).toContainText("Active");
  expect(await hits()).toBe(KEYS);
});

test("a bucket's copies are chosen and changed, and the cluster says what it survives", async ({
  ui,
  memdeck,
  servers,
}) => {
  const { hits } = await stock(memdeck, servers, { a: "east", b: "west" });
  const survival = ui.card("What it can survive");
  await ui.goTo("Cluster");
  await expect(survival).toContainText("shop has one copy: losing a node loses about 50%");

  await ui.visit("/buckets/shop");
  await ui.press("Edit");
  await ui.confirm("Save", { "Quota in MB": 4 });
  expect(await hits()).toBe(KEYS);
  await ui.press("Edit");
  await ui.submit("Review", { Copies: "2" });
  await expect(ui.dialog).toContainText("The bucket keeps its keys");
  await ui.confirm("Save");
  await expect(ui.fact("Copies")).toHaveText("2");
  await memdeck.hasMoved("shop");
  expect(await hits()).toBe(KEYS);

  await ui.goTo("Buckets");
  await ui.press("Create bucket");
  await ui.submit("Create bucket", {
    Name: "rates",
    "Quota in MB": 1,
    Copies: "One on every node",
  });
  await ui.takeSecret();
  await expect(ui.fact("Copies")).toHaveText("One on every node");
  await ui.goTo("Cluster");
  await expect(survival).toContainText(
    "shop loses nothing if any one node, or any one zone, fails",
  );
});
