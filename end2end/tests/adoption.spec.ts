import { Application } from "../support/application.ts";
import { expect, test } from "../support/fixtures.ts";
import { Connection, type Memcached } from "../support/memcached.ts";
import type { Servers } from "../support/servers.ts";
import { KEYS } from "../support/stock.ts";

async function threeServers(servers: Servers): Promise<Memcached[]> {
  return [await servers.memcached(), await servers.memcached(), await servers.memcached()];
}

async function itemsOn(pool: Memcached[]): Promise<number> {
  const stats = await Promise.all(pool.map(({ port }) => new Connection(port).ask("stats")));
  return stats.reduce((sum, text) => sum + Number(text.match(/curr_items (\d+)/)?.[1]), 0);
}

test("a twemproxy pool is adopted under traffic, with no miss and nothing stale", async ({
  ui,
  memdeck,
  servers,
}) => {
  test.slow();
  await memdeck.addNode(await servers.memcached());
  const pool = await threeServers(servers);
  const twemproxy = await servers.twemproxy(pool);
  const direct = new Connection(twemproxy.port);
  const application = new Application(direct);
  await application.start(servers);
  const [card, operation] = [ui.card("Adoption"), ui.card("Operation")];
  const step = card.locator("[aria-current=step] b");
  const warning = /Direct writes are still arriving/;

  await ui.press("Adopt existing servers");
  await ui.submit("Look", { Servers: twemproxy.config });
  await expect(ui.dialog).toContainText("twemproxy, ketama with fnv1a_64");
  await expect(ui.fact("Keys explained", ui.dialog)).toHaveText("100%");
  await expect(ui.fact("Keys", ui.dialog)).toHaveText(`${KEYS}`);
  for (const { address } of pool) await expect(ui.dialog.getByRole("table")).toContainText(address);
  await ui.submit("Continue");
  await expect(ui.field("Quota in MB")).toHaveValue("1");
  await ui.submit("Create bucket", { Name: "shop" });
  const gateway = await Connection.logIn(memdeck.gatewayPort, "shop", await ui.takeSecret());

  application.connections = [direct, gateway];
  await expect(step).toHaveText("Share");
  for (const figure of ["Direct reads", "Direct writes", "From gateways"]) {
    await expect(ui.fact(figure)).toHaveText(/^[1-9].*\/s$/);
  }
  await expect(card).toContainText("no quota, no copies and no failover");
  await expect(ui.fact("Items")).toContainText(`${KEYS} keys`);
  await application.isWhole(gateway);
  for (const [button, words] of [
    ["Take over", warning],
    ["Flush", /deletes all adopted keys from the old servers/],
    ["Delete", /stay on the old servers/],
  ] as const) {
    await ui.press(button);
    await expect(ui.dialog).toContainText(words);
    await ui.confirm("Cancel");
  }
  await ui.goTo("Buckets");
  await expect(ui.row("shop")).toContainText(/Adopting.*On old servers/);
  await ui.follow("shop");

  // A take-over that is too early keeps its warning, and is taken back.
  await ui.press("Take over");
  await ui.confirm("Take over", { "Keys a second": 1 });
  await expect(step).toHaveText("Take over");
  await expect(ui.fact("Keys", operation)).toHaveText(/^[1-9]\d* of/);
  await expect(card).toContainText(warning);
  await ui.press("Go back");
  await expect(step).toHaveText("Share");
  await expect(operation).toBeHidden();

  application.connections = [gateway];
  await expect(ui.fact("Direct reads")).toHaveText("0/s");
  await expect(ui.fact("Direct writes")).toHaveText("0/s");
  // The last direct writes can show again until they have left the window that is measured.
  await expect(async () => {
    await ui.page.keyboard.press("Escape");
    await ui.press("Take over");
    await expect(ui.field("Keys a second")).toBeVisible();
    expect(await ui.dialog.innerText()).not.toContain("Direct writes are");
  }).toPass();
  await ui.confirm("Take over", { "Keys a second": 5 });
  await expect(ui.fact("Keys", operation)).toHaveText(/^[1-9]\d* of/);
  await ui.press("Pause", operation);
  await expect(operation.locator(".badge")).toHaveText("Paused");
  await application.isWhole();
  await ui.press("Resume", operation);
  await ui.press("Throttle", operation);
  await ui.confirm("Set throttle", { "Keys a second": "" });
  await expect(step).toHaveText("Finish");
  await expect(operation).toBeHidden();
  await application.isWhole();

  await ui.press("Go back");
  await expect(step).toHaveText("Share");
  await memdeck.hasMoved("shop");
  await application.isWhole(direct);

  await ui.press("Take over");
  await ui.confirm("Take over");
  await expect(step).toHaveText("Finish");
  await expect(ui.fact("Items")).toHaveText(`${KEYS}`);
  await ui.press("Finish");
  await expect(ui.field("Delete the old keys")).not.toBeChecked();
  expect(await itemsOn(pool)).toBe(KEYS);
  await ui.confirm("Finish", { "Delete the old keys": true });
  await expect(card).toBeHidden();
  await memdeck.hasMoved("shop");
  expect(await itemsOn(pool)).toBe(0);
  await application.isWhole();

  await ui.goTo("Operations");
  await expect(ui.page.getByText("A step of an adoption")).toHaveCount(6);
  await ui.follow("Finish the adoption by the bucket shop, and delete its old keys");
  await expect(ui.fact("Old keys deleted")).toHaveText(`${KEYS} of ${KEYS}`);
});

test("if no hashing explains the keys, the look says so and leads no further", async ({
  ui,
  memdeck,
  servers,
}) => {
  const pool = await threeServers(servers);
  for (const [place, node] of pool.entries()) {
    await memdeck.addNode(node);
    const client = new Connection(node.port);
    for (let n = place; n < KEYS; n += pool.length) await client.set(`item:${n}`, "value");
  }
  await ui.goTo("Buckets");
  await ui.press("Adopt existing servers");
  await ui.submit("Look");
  await ui.refuses("Servers", /server/);
  await ui.press("Use this cluster's nodes", ui.dialog);
  await expect(ui.field("Servers")).toHaveValue(pool.map(({ address }) => address).join("\n"));
  await ui.submit("Look");
  await expect(ui.dialog).toContainText("No hashing fits");
  await expect(ui.dialog.locator("footer button")).toHaveText(["Cancel", "Look"]);
  await ui.confirm("Cancel");
  expect(await memdeck.list("/buckets")).toEqual([]);
});
