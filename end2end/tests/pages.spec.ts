import { AxeBuilder } from "@axe-core/playwright";
import { expect, test } from "../support/fixtures.ts";
import { Connection } from "../support/memcached.ts";
import { freePort } from "../support/processes.ts";

const MARKUP = `</script><img src=x onerror="alert(1)">`;

function tabs(path: string, title: string, views: string[]): Record<string, string> {
  return Object.fromEntries(views.map((view) => [`${path}?view=${view}`, title]));
}

for (const [colorScheme, width] of [
  ["light", 1440],
  ["dark", 390],
] as const) {
  test(`every page hydrates, fits and is accessible: ${colorScheme}, ${width} px`, async ({
    ui,
    memdeck,
    servers,
  }) => {
    test.slow();
    const { page } = ui;
    const id = await memdeck.addNode(await servers.memcached(), { name: MARKUP, zone: MARKUP });
    const bucket = "a-bucket-with-a-rather-long-name-as-generated-ones-have";
    const port = await freePort();
    await memdeck.createBucket(bucket, { port });
    // Enough keys that the move below runs for the whole test.
    const client = new Connection(port);
    for (let n = 0; n < 300; n++) await client.set(`key-${n}`, "value");
    const add = [{ address: (await servers.memcached()).address, name: "second" }];
    const { operation_id } = await memdeck.api<{ operation_id: number }>(
      "POST",
      "/clusters/default/rebalances",
      { add, remove: [id], keys_per_second: 1 },
    );
    const { token } = await memdeck.api<{ token: string }>("POST", "/host-tokens", {});
    await servers.agent(`MEMDECK_TOKEN=${token} memdeck agent --console ${memdeck.url}`, MARKUP);
    await expect.poll(() => memdeck.list("/hosts")).toMatchObject([{ id: 1, state: "online" }]);
    await memdeck.api("POST", "/clusters", { name: "eu" });
    const managed = await memdeck.startNode(1, { cluster: "eu", name: "managed" });
    const restart = await memdeck.api<{ operation_id: number }>(
      "POST",
      `/nodes/${managed}/restart`,
    );
    await page.emulateMedia({ colorScheme });
    await page.setViewportSize({ width, height: 900 });
    const origins = new Set<string>();
    page.on("request", (request) => origins.add(new URL(request.url()).origin));
    const check = async (what: string): Promise<void> => {
      const { violations } = await new AxeBuilder({ page }).setLegacyMode().analyze();
      const found = violations.flatMap(({ id, nodes }) => nodes.map(({ html }) => `${id} ${html}`));
      expect.soft(found, what).toEqual([]);
      const drawn = await page.evaluate(() => document.documentElement.scrollWidth);
      expect.soft(drawn, what).toBeLessThanOrEqual(width);
      const cutOff = await page
        .locator(".tabs")
        .evaluateAll((rows) => rows.some((row) => row.scrollWidth > row.clientWidth));
      expect.soft(cutOff, `the tabs of ${what}`).toBe(false);
    };

    for (const [path, title] of Object.entries({
      "/": "Overview",
      "/analytics?split=nodes": "Analytics",
      "/buckets": "Buckets",
      [`/buckets/${bucket}`]: bucket,
      ...tabs(`/buckets/${bucket}`, bucket, [
        "misses",
        "top",
        "sizing",
        "contents",
        "keys&key=key-1",
        "names",
      ]),
      ...tabs(`/nodes/${id}`, MARKUP, ["top", "slabs", "direct", "keys"]),
      ...tabs("/alerts", "Alerts", ["", "rules", "channels"]),
      ...tabs("/capacity", "Capacity", ["", "sharing", "usage"]),
      "/tenants/default": "default",
      [`/applications/${bucket}?compare=day`]: bucket,
      "/clusters/default": "default",
      "/operations": "Operations",
      [`/operations/${operation_id}`]: `Replace ${MARKUP} with second`,
      [`/operations/${restart.operation_id}`]: "Restart managed",
      [`/nodes/${managed}`]: "managed",
      "/hosts": "Hosts",
      "/hosts/1": MARKUP,
      "/events": "Events",
      "/applications": "Applications",
      "/tenants": "Tenants",
      "/users": "Users",
      "/account": "Your account",
      "/gateways": "Gateways",
      "/system": "System",
      "/tokens": "API tokens",
      [`/nodes/${id}`]: MARKUP,
      "/nodes": "Nodes",
    })) {
      await ui.visit(path);
      await expect(page).toHaveTitle(`${title} · Memdeck`);
      await expect(page.getByRole("heading", { level: 1 })).toContainText(title);
      await check(path);
    }
    await page.keyboard.press("Control+k");
    await expect(ui.dialog.getByRole("option").first()).toBeVisible();
    await check("the jump-to box");
    await page.keyboard.press("Escape");
    await ui.press("Add node");
    await ui.submit("Preview");
    await ui.refuses("Address", /Enter an address/);
    await check("a dialog");
    await ui.confirm("Cancel");
    await ui.press("Change nodes");
    await ui.press("Add a node", ui.dialog);
    await page.keyboard.type(`${(await servers.memcached()).address}\n`);
    await expect(ui.dialog.getByRole("table")).toBeVisible();
    await check("a preview");
    await ui.visit("/clusters/eu");
    await ui.press("Rolling restart");
    await ui.submit("Show plan", { "Memory in MB": 100 });
    await expect(ui.dialog.getByRole("list", { name: "Steps" })).toBeVisible();
    await check("a restart's plan");
    expect([...origins]).toEqual([memdeck.url]);
  });
}

test("a page comes whole from the server, and a wrong address says so", async ({
  ui,
  memdeck,
  expectedErrors,
}) => {
  expectedErrors.push(/status of 404/);
  await memdeck.api("POST", "/tenants", { name: "acme" });
  const html = await (await ui.page.request.get(`${memdeck.url}/tenants`)).text();
  expect(html).toContain("<title>Tenants · Memdeck</title>");
  expect(html).toMatch(/<td [^>]*><a [^>]*>acme</);
  for (const [path, message] of Object.entries({
    "/nowhere": "There is no page",
    "/buckets/gone": "There is no bucket",
    "/nodes/99": "There is no node",
    "/hosts/99": "There is no host",
    "/?cluster=mars": "There is no cluster",
  })) {
    await ui.visit(path);
    await expect(ui.page.getByRole("main")).toContainText(message);
  }
});

test("a table's order, filter and page are in its URL", async ({ ui, memdeck }) => {
  const { page } = ui;
  for (let n = 1; n <= 30; n++) await memdeck.api("POST", "/tenants", { name: `team-${n}` });
  const names = page.getByRole("row").locator("a.subject");
  await ui.goTo("Tenants");
  await expect(names).toHaveCount(25);
  await ui.follow("Name");
  await expect(names.first()).toHaveText("team-30");
  await page.getByRole("searchbox").pressSequentially("team");
  await ui.follow("Next");
  const last = ["team-5", "team-4", "team-3", "team-2", "team-1"];
  await expect(names).toHaveText(last);

  await page.reload();
  await ui.isLive();
  await expect(names).toHaveText(last);
  await page.getByRole("searchbox").fill("a & ü?");
  await expect(page.getByText("No tenants match")).toBeVisible();
  await expect(page.getByRole("searchbox")).toHaveValue("a & ü?");
});

test("live updates leave a form alone, and the keyboard reaches everything", async ({
  ui,
  memdeck,
  servers,
}) => {
  const { page } = ui;
  const node = await servers.memcached();
  await memdeck.addNode(node);
  await ui.goTo("Tenants");
  const create = page.getByRole("button", { name: "Create tenant" }).first();
  await create.press("Enter");
  await expect(ui.field("Name")).toBeFocused();
  await page.keyboard.type("half");
  await memdeck.api("POST", "/tenants", { name: "meanwhile" });
  await expect(page.locator("td", { hasText: "meanwhile" })).toBeAttached();
  await page.keyboard.type("-typed\n");
  await expect(ui.row("half-typed")).toBeVisible();
  await expect(create).toBeFocused();

  await ui.visit("/analytics?metric=items&range=1m");
  await new Connection(node.port).set("key", "value");
  const plot = page.getByRole("group", { name: /^Chart/ });
  await expect(async () => {
    await plot.press("End");
    await plot.press("ArrowLeft");
    await expect(plot.getByRole("status")).toHaveText(/\d\d:\d\d:\d\dItems1$/, { timeout: 500 });
  }).toPass();
});

test("on a phone the sections are behind a menu", async ({ ui }) => {
  const { page } = ui;
  await page.setViewportSize({ width: 390, height: 844 });
  const sections = page.getByRole("navigation", { name: "Console" });
  await expect(sections).toBeHidden();
  await ui.press("Menu", page.getByRole("complementary"));
  await sections.getByRole("link", { name: "Tenants" }).click();
  await expect(ui.title).toHaveText("Tenants");
  await expect(sections).toBeHidden();
});

test("the chosen theme outlasts a reload", async ({ ui }) => {
  const { page } = ui;
  await ui.press("Switch between light and dark", page.getByRole("complementary"));
  await page.reload();
  await expect(page.locator("html")).toHaveCSS("color-scheme", "dark");
});

test("Ctrl-K jumps to a node, a bucket or a tenant", async ({ ui, memdeck, servers }) => {
  const { page } = ui;
  await memdeck.addNode(await servers.memcached(), { name: "eu-shop-1" });
  await memdeck.api("POST", "/tenants", { name: "shoppers" });
  await memdeck.createBucket("shop", { application: "web" });
  for (const [downs, title] of ["shop", "shoppers", "eu-shop-1"].entries()) {
    await page.keyboard.press("Control+k");
    await ui.field("Name").fill("SHOP");
    await expect(page.getByRole("option").locator("span")).toHaveText([
      "shop",
      "shoppers",
      "eu-shop-1",
    ]);
    for (let n = 0; n < downs; n++) await page.keyboard.press("ArrowDown");
    await page.keyboard.press("Enter");
    await expect(page).toHaveTitle(`${title} · Memdeck`);
  }
});
