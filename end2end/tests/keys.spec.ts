import { expect, test } from "../support/fixtures.ts";
import { Connection } from "../support/memcached.ts";

test("keys are found, read, edited and deleted, and stay text", async ({
  ui,
  memdeck,
  servers,
}) => {
  const { page } = ui;
  await memdeck.addNode(await servers.memcached(), { name: "only" });
  const secret = await memdeck.createBucket("shop");
  const client = await Connection.logIn(memdeck.gatewayPort, "shop", secret);
  const [key, json] = ["user:7/a%b<i>größe", '{"z":"<img src=x>","a":[1]}'];
  await client.ask(`set ${key} 42 7200 ${json.length}\r\n${json}`);
  for (let n = 0; n < 30; n++) await client.set(`cart:${n}`, "value");
  const send = async (label: string, text: string): Promise<void> => {
    await page.getByRole("textbox", { name: label }).fill(text);
    await page.keyboard.press("Enter");
  };
  const readings = async (): Promise<number> =>
    (await memdeck.list(`/events?search=${encodeURIComponent("größe")}`)).length;

  await ui.visit("/buckets/shop?view=keys");
  await send("Prefix", "user:");
  await ui.follow(key);
  await expect(ui.card("Look up a key")).toContainText(
    /NodeonlySize27 BTTL(2 h|1 h 5\d min)Flags42/,
  );
  expect(await readings()).toBe(0);
  await ui.press("Show value");
  await expect(ui.code("Value")).toHaveText(json);
  await ui.follow("JSON");
  await expect(ui.code("Value")).toHaveText('{ "z": "<img src=x>", "a": [ 1 ] }');
  await ui.follow("Hex");
  await expect(ui.code("Value")).toContainText("7b22 7a22");
  expect(await readings()).toBe(1);

  await ui.press("Edit value");
  await client.ask(`touch ${key} 470`);
  await ui.submit("Store", { Value: "no", "Written as": "Hex" });
  await ui.refuses("Value", /hex/i);
  await ui.confirm("Store", { Value: "two\nlines", "Written as": "Text" });
  expect(await client.ask(`get ${key}`)).toContain(" 42 9\r\ntwo\nlines\r\n");
  await expect(ui.fact("Size")).toHaveText("9 B");
  await expect(ui.fact("TTL")).toHaveText(/^[67] min$/);
  await ui.press("Delete key");
  await ui.confirm("Delete key");
  await expect(page.getByText("There is no item with this key.")).toBeVisible();
  expect(await client.get(key)).toBeNull();

  await ui.press("Store a value");
  await client.set(key, "theirs");
  await ui.submit("Store", { Value: "mine" });
  await expect(ui.dialog.getByRole("alert")).toContainText("stored with this key meanwhile");
  await ui.confirm("Cancel");
  expect(await client.get(key)).toBe("theirs");

  await client.set("carton", "kept");
  await send("Prefix", "cart:");
  const [search, found] = [ui.card("Search by prefix"), page.locator("td.key")];
  await expect(search).toContainText("Found 30 keys.");
  await expect(found).toHaveCount(25);
  await ui.follow("Next");
  await expect(found).toHaveCount(5);
  await ui.press("Delete these keys");
  await ui.confirm("Delete keys");
  await expect(search).toContainText("Deleted 30 keys.");
  expect([await client.get("cart:3"), await client.get("carton")]).toEqual([null, "kept"]);
});

test("all unmanaged keys are deleted in one confirmed step", async ({ ui, memdeck, servers }) => {
  const nodes = [await servers.memcached(), await servers.memcached()];
  for (const node of nodes) await memdeck.addNode(node);
  const secret = await memdeck.createBucket("shop");
  const client = await Connection.logIn(memdeck.gatewayPort, "shop", secret);
  await client.set("k", "kept");
  const direct = nodes.map((node) => new Connection(node.port));
  for (const connection of direct) await connection.set("k", "gone");

  await ui.visit("/clusters/default");
  await expect(ui.card("Whose memory")).toContainText(/Unmanaged\d+ B in 2 items/);
  await ui.press("Delete unmanaged keys");
  await expect(ui.dialog).toContainText(/found 2 unmanaged keys \(\d+ B\), on 2 nodes/);
  await ui.submit("Delete keys");
  await ui.refuses("Name", /not its name/);
  await ui.confirm("Delete keys", { Name: "default" });
  await expect(ui.card("Whose memory")).toContainText("Deleted 2 keys.");
  const left = await Promise.all([client, ...direct].map((each) => each.get("k")));
  expect(left).toEqual(["kept", null, null]);
});
