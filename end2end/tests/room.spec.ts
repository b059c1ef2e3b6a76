import { expect, test } from "../support/fixtures.ts";
import { Connection } from "../support/memcached.ts";

test("dialogs count what nodes hold already, and health counts the copies", async ({
  ui,
  memdeck,
  servers,
}) => {
  const value = "v".repeat(100_000);
  await memdeck.addNode(await servers.memcached());
  const secret = await memdeck.createBucket("shop", { copies: 2 });
  const client = await Connection.logIn(memdeck.gatewayPort, "shop", secret);
  for (let n = 0; n < 20; n++) await client.set(`key-${n}`, value);
  await ui.goTo("Overview");
  await expect(ui.page.locator(".health")).toContainText(/Degraded.*Some keys lack their copies/);

  const full = await servers.memcached("-m", "16");
  const direct = new Connection(full.port);
  for (let n = 0; n < 200; n++) await direct.set(`direct-${n}`, value);
  await ui.goTo("Nodes");
  await ui.press("Import");
  await ui.submit("Probe", { List: full.address });
  await expect(ui.dialog).toContainText(/The data will not fit on .* evict about/);
  await ui.confirm("Import nodes");
  await expect(ui.title).toContainText("Add");

  await expect(async () => {
    await ui.visit("/buckets");
    await ui.press("Create bucket");
    await expect(ui.field("Quota in MB")).toHaveAccessibleDescription(
      /About 0 MB fit without evictions. Unmanaged keys take 1\d MB/,
      { timeout: 1000 },
    );
  }).toPass();
});

test("a node's page shows its memory and its flash apart", async ({ ui, memdeck, servers }) => {
  await memdeck.addNode(await servers.memcached("-o", `ext_path=${servers.folder()}/flash:512M`));
  await ui.visit("/nodes/1");
  await expect(ui.fact("Memory", ui.card("Facts"))).toContainText("of 64 MB");
  await expect(ui.fact("Flash")).toContainText("0 B of 512 MB");
});
