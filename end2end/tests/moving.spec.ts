import type { Locator } from "@playwright/test";
import { expect, test } from "../support/fixtures.ts";
import { KEYS, stock } from "../support/stock.ts";

/** How much of the page's operation is done, in percent. */
async function done(progress: Locator): Promise<number> {
  return Number(await progress.getByRole("progressbar").getAttribute("aria-valuenow"));
}

test("a node is added with a preview and live progress, then another dies and is failed over", async ({
  ui,
  memdeck,
  servers,
}) => {
  const { page } = ui;
  const { nodes, hits } = await stock(memdeck, servers, { a: "east", b: "west" }, 2);
  const progress = ui.card("Progress");

  await test.step("see what adding it would do", async () => {
    await ui.goTo("Nodes");
    await ui.press("Add node");
    const Address = (await servers.memcached()).address;
    await ui.submit("Probe", { Address, Name: "c", Zone: "north" });
    await expect(ui.dialog.getByRole("row", { name: /^a / })).toContainText("50.0% → 33.3%");
    await expect(ui.dialog.getByRole("row", { name: /^c / })).toContainText("0% → 33.3%");
    await expect(ui.fact("Keys to copy", ui.dialog)).toHaveText(/^about [1-9]/);
    await expect(ui.dialog).toContainText("The data will fit.");
    await ui.submit("Add node", { "Keys a second": 0 });
    await ui.refuses("Keys a second", /from 1 to/);
    expect(await memdeck.list("/clusters/default/nodes")).toHaveLength(2);
    await ui.confirm("Add node", { "Keys a second": 5 });
  });

  await test.step("follow the progress", async () => {
    await expect(ui.title).toContainText("Copying");
    await expect(ui.fact("Throttle")).toHaveText("5/s");
    await expect(ui.fact("Rate")).toHaveText(/^\d.*\/s$/);
    await expect(ui.fact("Time left")).toHaveText(/^\d+ (s|min)$/);
    const bar = await progress.getByRole("progressbar").boundingBox();
    expect(await ui.fact("Keys").boundingBox()).toMatchObject({ x: bar?.x });
    const before = await done(progress);
    await expect.poll(() => done(progress)).toBeGreaterThan(before);
    await expect(ui.card("Data in motion").getByRole("list", { name: "To" })).toHaveText(/^crec/);
    await expect(ui.onMap("c")).toContainText(/Joining.*Receiving/);
    await expect(ui.onMap("a")).toContainText("Sending");
    const plot = page.getByRole("group", { name: /^Chart/ });
    await plot.press("End");
    await expect(plot.getByRole("status")).toContainText("Add c");

    await ui.goTo("Overview");
    await page.locator(".chip").click();
    await ui.press("Throttle");
    await ui.confirm("Set throttle", { "Keys a second": "" });
    await expect(ui.title).toContainText("Done");
    expect(await done(progress)).toBe(100);
    await expect(ui.fact("Keys")).toHaveText(/^([1-9]\S*) of \1$/);
  });

  await test.step("find it on the charts", async () => {
    await expect(ui.card("Traffic").locator(".span text").first()).toHaveText("Add c");
    expect(await hits()).toBe(KEYS);
  });

  await test.step("kill another, and see the failover", async () => {
    await ui.goTo("Cluster");
    await expect(page.getByRole("group", { name: "north" })).toContainText("33.3% of the");
    await expect(ui.card("What it can survive")).toContainText("loses nothing if any one node");
    await nodes.a.kill();
    await expect(ui.onMap("a")).toContainText(/Down.*Share0%.*Failed over/);
    await expect(ui.onMap("b")).toContainText("Share50.0%");
    expect(await hits()).toBe(KEYS);
  });

  await test.step("see it return", async () => {
    await nodes.a.start();
    await expect(ui.onMap("a")).toContainText(/Active.*Share33.3%/, { timeout: 60_000 });
    expect(await hits()).toBe(KEYS);
    await ui.goTo("Operations");
    await expect(page.getByRole("row", { name: /A node returns/ })).toContainText("Done");
    await expect(page.getByRole("row", { name: /Refill missing copies/ })).toBeVisible();
  });
});

test("several nodes change in one operation, and one is replaced, with no key lost", async ({
  ui,
  memdeck,
  servers,
}) => {
  const { nodes, hits } = await stock(memdeck, servers, { a: null, b: null });
  const [c, d] = [await servers.memcached(), await servers.memcached()];
  const field = (row: string, label: string): Locator =>
    ui.dialog.getByRole("group", { name: row, exact: true }).getByLabel(label);
  await ui.goTo("Cluster");
  await ui.press("Change nodes");
  await ui.submit("Preview");
  await expect(ui.dialog.getByRole("alert")).toContainText("Nothing would change");

  await field("a", "Remove").check();
  await field("b", "Weight").fill("0");
  // The first new row stays blank, so the entries' places differ from the rows'.
  await ui.press("Add a node", ui.dialog);
  await ui.press("Add a node", ui.dialog);
  await field("New node 2", "Name").fill("c");
  await field("New node 2", "Address").fill(c.address);
  await ui.submit("Preview");
  await expect(field("b", "Weight")).toHaveAccessibleDescription(/from 1 to/);
  await field("b", "Weight").fill("3");
  await field("New node 2", "Address").fill(nodes.b.address);
  await ui.submit("Preview");
  await expect(field("New node 2", "Address")).toHaveAccessibleDescription(/already the node b/);
  await field("New node 2", "Address").fill(c.address);
  await ui.submit("Preview");
  await expect(ui.dialog.getByRole("row")).toContainText(["50.0% → 0%", "→ 75.0%", "→ 25.0%"]);
  await ui.confirm("Apply changes");
  await expect(ui.onMap("c")).toContainText(/Active.*Share25.0%/);
  await expect(ui.onMap("a")).toHaveCount(0);
  await nodes.a.kill();
  expect(await hits()).toBe(KEYS);

  await ui.follow("b");
  await ui.press("Replace");
  await expect(ui.field("Weight")).toHaveValue("3");
  await ui.submit("Probe", { Address: d.address, Name: "d" });
  await ui.confirm("Replace node");
  await expect(ui.title).toContainText("Done");
  await expect(ui.onMap("d")).toContainText("Share75.0%");
  await expect(ui.page.getByRole("list", { name: "From" }).locator(".subject")).toHaveText("b");
  await nodes.b.kill();
  expect(await hits()).toBe(KEYS);
});

test("a change queues behind one that is cancelled, and copying is no traffic", async ({
  ui,
  memdeck,
  servers,
}) => {
  const { hits } = await stock(memdeck, servers, { a: null, b: null });
  await ui.goTo("Nodes");
  await ui.press("Remove", ui.row("a"));
  await ui.confirm("Remove node", { "Keys a second": 1 });
  await expect(ui.onMap("a")).toContainText(/Draining.*Sending 50.0%/);
  const removal = ui.page.url();

  await ui.goTo("Nodes");
  await ui.press("Add node");
  await ui.submit("Probe", { Address: (await servers.memcached()).address, Name: "c" });
  await expect(ui.dialog).toContainText("It will wait for 1 operation ahead of it.");
  await ui.confirm("Add node");
  await expect(ui.card("Progress").locator("[aria-current]")).toHaveText("Queued");

  await ui.visit(removal);
  await ui.press("Cancel");
  await ui.confirm("Cancel operation");
  await expect(ui.title).toContainText("Cancelled");
  await expect(ui.onMap("a")).toContainText(/Active.*Share33.3%/);
  expect(await hits()).toBe(KEYS);
  // Two operations have read and written keys, and none of that passes for an application's.
  await expect(ui.card("Traffic").locator(".legend small")).toHaveText(
    [KEYS, 0, KEYS].map((total) => `${total} in all`),
  );
  await ui.goTo("Operations");
  await expect(ui.page.getByRole("row")).toContainText([/Add c.*Done/, /Remove a.*Cancelled/]);
});

test("an operation whose new node dies says why it failed", async ({ ui, memdeck, servers }) => {
  const { hits } = await stock(memdeck, servers, { a: null, b: null });
  const c = await servers.memcached();
  await ui.goTo("Nodes");
  await ui.press("Add node");
  await ui.submit("Probe", { Address: c.address, Name: "c" });
  await ui.confirm("Add node", { "Keys a second": 1 });
  await expect(ui.title).toContainText("Copying");

  await c.kill();
  await expect(ui.title).toContainText("Failed");
  await expect(ui.page.locator(".callout.error")).toContainText(/\bc\b/);
  await expect(ui.page.getByRole("button", { name: "Throttle" })).toBeHidden();
  expect(await hits()).toBe(KEYS);
  await ui.visit("/events?kind=operation");
  await ui.page.getByRole("link", { name: /“Add c” failed/ }).click();
  await expect(ui.title).toContainText("Add cFailed");
});

test("Remove now skips the copying, and the last node needs a confirmation", async ({
  ui,
  memdeck,
  servers,
}) => {
  const { hits } = await stock(memdeck, servers, { a: null, b: null });
  await ui.goTo("Nodes");
  await ui.press("Remove", ui.row("a"));
  await expect(ui.fact("Share that moves", ui.dialog)).toHaveText("50.0%");
  await ui.field("Remove now").check();
  await expect(ui.dialog).toContainText(/shop will lose about \d+ keys/);
  const foretold = Number(/lose about (\d+)/.exec(await ui.dialog.innerText())?.[1]);
  await ui.confirm("Remove node");
  await expect(ui.title).toContainText("Keys lost");
  const left = await hits();
  expect(left / KEYS).toBeCloseTo(0.5, 0.5);
  await expect(ui.fact("Lost")).toHaveText(`${KEYS - left}`);
  await expect(ui.page.locator(".callout.warning")).toContainText("% of the bucket shop");
  await ui.goTo("Overview");
  await expect(ui.card("Recent events").getByText("% of the bucket shop")).toHaveCount(1);
  await ui.goTo("Nodes");
  await expect(ui.row("b")).toBeVisible();
  await expect(ui.row("a")).toHaveCount(0);
  expect(left).toBe(KEYS - foretold);

  await ui.press("Remove", ui.row("b"));
  await expect(ui.dialog).toContainText("This leaves no node.");
  await ui.submit("Remove node");
  await ui.refuses("Leave the buckets without a node", /last node/);
  expect(await memdeck.list("/clusters/default/nodes")).toHaveLength(1);
  await ui.confirm("Remove node", { "Leave the buckets without a node": true });
  await expect(ui.page.locator(".callout.warning")).toContainText(`${left} keys were lost: 100%`);
  await ui.goTo("Nodes");
  await expect(ui.page.getByText("No nodes yet")).toBeVisible();
});

test("a new weight is a move like any other, which can be paused, and a phone shows its whole title", async ({
  ui,
  memdeck,
  servers,
}) => {
  const name = "cache-17.eu-west.example.com";
  const { hits } = await stock(memdeck, servers, { [name]: null, b: null });
  await ui.goTo("Nodes");
  await ui.press("Edit", ui.row(name));
  await ui.submit("Preview", { Weight: 3 });
  await ui.confirm("Save", { "Keys a second": 1 });
  await expect(ui.title).toContainText("Copying");
  await expect(ui.fact("Throttle")).toHaveText("1/s");

  await ui.press("Pause");
  await expect(ui.title).toContainText("Paused");
  await ui.press("Throttle");
  await ui.confirm("Set throttle", { "Keys a second": "" });
  await ui.goTo("Overview");
  await expect(ui.page.locator(".chip")).toContainText("Paused");
  await ui.page.locator(".chip").click();
  await ui.press("Resume");
  await expect(ui.title).toContainText("Done");
  await expect(ui.fact("Lost")).toHaveText("0");
  expect(await hits()).toBe(KEYS);

  await ui.goTo("Operations");
  await ui.page.setViewportSize({ width: 390, height: 800 });
  const title = ui.page.getByRole("link", { name: `Give ${name} the weight 3` });
  await expect(title).toBeInViewport({ ratio: 1 });
  expect(await title.evaluate((link) => link.scrollWidth - link.clientWidth)).toBe(0);
});

test("a gateway out of contact holds up a move until it is forgotten", async ({
  ui,
  memdeck,
  servers,
}) => {
  const { hits } = await stock(memdeck, servers, { a: null, b: null });
  const { token } = await memdeck.api<{ token: string }>("POST", "/tokens", {
    name: "edge",
    role: "gateway",
  });
  const gateway = await servers.gateway(memdeck.url, token, "edge-1");
  await ui.goTo("Gateways");
  await expect(ui.row("edge-1")).toContainText("Up to date");
  await gateway.child.stop("SIGKILL");
  await expect(ui.row("edge-1")).toContainText("Out of contact");

  await ui.goTo("Nodes");
  await ui.press("Remove", ui.row("a"));
  await ui.confirm("Remove node");
  await expect(ui.title).toContainText("Held up");
  await ui.goTo("Gateways");
  await expect(ui.page.getByText(/Remove a is held up.*edge-1/)).toBeVisible();
  await ui.follow("Remove a");
  await ui.press("Forget");
  await expect(ui.dialog).toContainText("stale");
  await ui.confirm("Forget gateway");
  await expect(ui.title).toContainText("Done");
  expect(await hits()).toBe(KEYS);
});
