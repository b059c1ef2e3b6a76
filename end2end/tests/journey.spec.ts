import { expect, logIn, test } from "../support/fixtures.ts";
import { Connection } from "../support/memcached.ts";
import { PASSWORD } from "../support/memdeck.ts";
import { Screen } from "../support/screen.ts";
import { runSnippet } from "../support/snippets.ts";

test("a newcomer adds a node, creates a bucket, uses it, watches it and removes a node", async ({
  page,
  servers,
}) => {
  // No database and no password: the private Postgres and the one-time link.
  const memdeck = await servers.memdeck({});
  const [first, second] = [await servers.memcached(), await servers.memcached()];
  const ui = new Screen(page);

  await test.step("create the first admin", async () => {
    await page.goto(memdeck.setupLink);
    await page.getByLabel("Password", { exact: true }).fill(PASSWORD);
    await page.getByLabel("Repeat the password").fill(PASSWORD);
    await page.getByRole("button", { name: "Create admin" }).click();
    await ui.isLive();
    await expect(ui.card("First steps")).toBeVisible();
    await expect(page.getByText("This is a demo")).toHaveCount(0);
  });
  let loads = 0;
  page.on("load", () => loads++);

  await test.step("add a node", async () => {
    await ui.press("Add node");
    await ui.submit("Probe", { Address: first.address, Name: "first" });
    await expect(ui.fact("Version", ui.dialog)).toHaveText(/^1\.\d+\.\d+/);
    await expect(ui.fact("Memory", ui.dialog)).toHaveText("64 MB");
    await ui.confirm("Add node");
    await expect(ui.row("first")).toContainText("Active");
    await expect(page.locator(".health")).toContainText("Healthy");
  });

  const secret = await test.step("create a bucket", async () => {
    await ui.press("Create bucket");
    await ui.submit("Create bucket", { Name: "shop", "Quota in MB": 16 });
    const shown = await ui.takeSecret();
    await expect(page.getByRole("heading", { level: 1 })).toHaveText("shop");
    expect(await page.content()).not.toContain(shown);
    return shown;
  });

  await test.step("use it, and watch the charts", async () => {
    // The snippet's own get is the first hit.
    const program = `${await ui.code("Snippet").innerText()}
for n in range(999):
    cache.get("greeting" if n < 699 else "absent")`;
    expect(await runSnippet(servers, "Python", program, secret)).toBe("hello");

    const charts = ui.card("Charts");
    for (const [metric, total] of [
      ["hits", "700 in all"],
      ["misses", "300 in all"],
      ["hit_ratio", "70.0% overall"],
    ] as const) {
      await page.locator(`[data-metric=${metric}]`).click();
      await expect(charts.locator(".legend")).toContainText(total);
      await expect(charts.locator("path.line")).toHaveAttribute("d", /^M \d/);
    }
    await ui.goTo("Overview");
    await expect(ui.card("First steps")).toBeHidden();
    await expect(page.locator("[data-metric=bytes]")).toContainText(/\d+ B.*% of 64 MB/);
    await expect(page.locator("[data-metric=evictions]")).toContainText("0/s");
    await expect(ui.row("first").locator(".sparkline .line")).toHaveAttribute("d", /^M \d/);
    await expect(ui.card("Recent events")).toContainText("Created the bucket shop");
    await expect(ui.card("Traffic")).toContainText(/Hits.*700 in all.*Misses.*300 in all/);
    await expect(ui.card("Busiest buckets")).toContainText("shop");
  });

  await test.step("add another node and remove the first, under one connection", async () => {
    const client = await Connection.logIn(memdeck.gatewayPort, "shop", secret);
    await ui.goTo("Nodes");
    await ui.press("Add node");
    await ui.submit("Probe", { Address: second.address, Name: "second" });
    await ui.confirm("Add node");
    await expect(ui.title).toContainText("Add secondDone");
    await ui.goTo("Nodes");
    await expect(ui.row("second")).toContainText("50.0%");

    await ui.press("Remove", ui.row("first"));
    await expect(ui.dialog).toContainText("128 MB → 64 MB");
    await ui.confirm("Remove node");
    await expect(ui.title).toContainText("Remove firstDone");
    await expect(ui.onMap("first")).toHaveCount(0);
    await first.kill();
    expect(await client.get("greeting")).toBe("hello");
    for (let n = 0; n < 20; n++) {
      expect(await client.set(`key-${n}`, `${n}`)).toBe("STORED");
      expect(await client.get(`key-${n}`)).toBe(`${n}`);
    }
  });

  await test.step("read who did what", async () => {
    await ui.goTo("Events");
    await expect(page.getByRole("row", { name: /Created the bucket shop/ })).toContainText("admin");
    await expect(page.getByRole("row", { name: /Removed the node first/ })).toBeVisible();
  });
  expect(loads, "the page was never reloaded").toBe(0);
});

test("the demo says what it is, has traffic, and offers its spare node", async ({
  page,
  servers,
}) => {
  const memdeck = await servers.memdeck({ MEMDECK_DEMO: "1", MEMDECK_ADMIN_PASSWORD: PASSWORD });
  const ui = new Screen(page);
  await page.goto(memdeck.url);
  await expect(page.getByText("This is a demo")).toBeVisible();
  await logIn(page);
  await expect(page.getByText("A spare node is waiting")).toBeVisible();
  await expect(page.locator(".health")).toContainText("3 of 3 nodes up");
  await expect(page.locator("[data-metric=ops] .figure")).toHaveText(/^[1-9].*\/s$/);

  await ui.press("Add the spare node");
  await ui.submit("Probe");
  await ui.confirm("Add node");
  await expect(ui.title).toContainText("Done", { timeout: 90_000 });
  await ui.goTo("Overview");
  await expect(page.locator(".health")).toContainText("4 of 4 nodes up");
  await expect(page.getByText("A spare node is waiting")).toBeHidden();

  await ui.goTo("Analytics");
  await ui.follow("By node");
  await expect(ui.card("Charts").locator("path.line")).toHaveCount(4);
  const metrics = page.getByRole("navigation", { name: "Metrics" });
  const traffic = ["Ops", "Gets", "Sets", "Hits", "Misses", "Hit ratio", "Updates", "Deletes"];
  const served = ["Connections", "Latency p99", "Errors", "Time-outs"];
  const wire = ["Bytes in", "Bytes out"];
  const ofNodes = [...traffic, "Evictions", "Items", "Memory", ...served, ...wire];
  const show = page.getByRole("combobox", { name: "Show" });
  for (const [name, labels] of Object.entries({
    "The whole cluster": ofNodes,
    Bucket: [...traffic, "Items", "Memory", "Evictions", ...served, "Refused", ...wire],
    Node: ofNodes,
  })) {
    await show.selectOption({
      label: await show.getByRole("option", { name }).first().innerText(),
    });
    await expect(metrics.locator(".label")).toHaveText(labels);
    await expect(metrics.locator(".figure")).toHaveText(labels.map(() => /^\d/));
  }

  await ui.goTo("Buckets");
  await expect(page.getByRole("row").nth(1)).toContainText(/\d\S*\/s[\d.]+%.*\d+ MB$/);
});
