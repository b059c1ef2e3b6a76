import { expect, test } from "../support/fixtures.ts";
import { Connection } from "../support/memcached.ts";
import { keepUp } from "../support/traffic.ts";

test("a tenant's charts share a cursor, mark events, zoom, compare and export", async ({
  ui,
  memdeck,
  servers,
}) => {
  const { page } = ui;
  await memdeck.addNode(await servers.memcached());
  await memdeck.api("POST", "/tenants", { name: "acme" });
  const secret = await memdeck.createBucket("shop", { tenant: "acme", application: "web" });
  const client = await Connection.logIn(memdeck.gatewayPort, "shop", secret);
  for (let n = 0; n < 7; n++) await client.set(`key-${n}`, "value");
  await memdeck.api("POST", "/buckets/shop/flush");
  keepUp(servers, () => client.get("absent"));

  const [legend, plot] = [page.locator(".legend"), page.getByRole("group", { name: /^Chart/ })];
  const tile = (metric: string) => page.locator(`[data-metric=${metric}] .figure`);
  await ui.visit("/applications/web?metric=sets");
  await expect(legend).toContainText("7 in all");
  await ui.goTo("Tenants");
  await ui.follow("acme");
  await ui.follow("1m");
  await tile("latency_p99").click();
  await expect(legend).toContainText(/p50[\d.]+ [µm]s.*p99[\d.]+ [µm]s.*p99\.9[\d.]+ [µm]s/);
  await tile("sets").click();
  await expect(legend).toContainText("7 in all");

  // Fixed at its end, the chart stands still under the pointer.
  const until = Math.ceil(Date.now() / 1000);
  await ui.visit(`/tenants/acme?metric=sets&range=3m&until=${until}`);
  const mark = await page.locator(".happened path").last().boundingBox();
  const box = await plot.boundingBox();
  if (!mark || !box) throw new Error("the chart or its mark is not drawn");
  const y = box.y + box.height / 2;
  await page.mouse.move(mark.x + mark.width / 2, y);
  await expect(plot.getByRole("status")).toContainText("Flushed the bucket shop");
  await expect(tile("gets")).toHaveText(/\/s$/);
  await page.mouse.move(box.x + 1, y);
  await expect(tile("gets")).toHaveText("–");

  await page.mouse.move(box.x + box.width / 3, y);
  await page.mouse.down();
  await page.mouse.move(box.x + box.width + 20, y, { steps: 3 });
  await page.mouse.up();
  await expect(page).toHaveURL(new RegExp(`range=2m&until=${until}`));
  const clock = (offset: number) => new Date((until + offset) * 1000).toISOString().slice(11, 19);
  const period = page.getByTitle("Back to now");
  await expect(period).toContainText(clock(19_800));
  await ui.follow("UTC");
  await expect(period).toContainText(clock(0));

  const [head = [], ...rows] = (await ui.download("Export CSV"))
    .trim()
    .split(/\r?\n/)
    .map((line) => line.split(","));
  expect(rows.reduce((sum, row) => sum + Number(row[head.indexOf("sets")]), 0)).toBe(7);

  // Seen from tomorrow, these sets are yesterday's.
  const tomorrow = (offset: number) =>
    new Date((until + 86_400 + offset) * 1000).toISOString().slice(0, 16);
  await ui.press("Custom");
  await ui.submit("Show", { From: tomorrow(120), Until: tomorrow(-180) });
  await ui.refuses("Until", /after the first/);
  await ui.confirm("Show", { From: tomorrow(-180), Until: tomorrow(120) });
  await ui.follow("Yesterday");
  await expect(legend).toContainText(/Sets, a day before.*7 in all/);
  await ui.follow("1y");
  await expect(period).toBeHidden();
  await expect(page).toHaveURL(/\?compare=day&metric=sets&range=365d&tz=utc$/);
});

test("the overview's tiles keep the time range", async ({ ui, memdeck, servers, page }) => {
  await memdeck.addNode(await servers.memcached());
  await ui.visit("/?range=1h");
  for (const metric of ["ops", "bytes"]) {
    await expect(page.locator(`a[data-metric=${metric}]`)).toHaveAttribute("href", /range=1h/);
  }
});

test("a node's page outlives it, and on a phone a tile brings its chart into view", async ({
  ui,
  memdeck,
  servers,
  page,
}) => {
  await memdeck.addNode(await servers.memcached());
  const id = await memdeck.addNode(await servers.memcached(), { name: "leaver" });
  await page.setViewportSize({ width: 390, height: 844 });
  await ui.visit(`/nodes/${id}?range=6h`);
  await expect(page.locator("[data-metric=connections] .figure")).toHaveText(/^\d/);
  await memdeck.api("DELETE", `/nodes/${id}`);
  await expect(page.getByRole("heading", { level: 1 })).toHaveText(/leaver\s*Removed/);

  const [chart, tile] = [ui.card("Charts"), page.locator("[data-metric=bytes_out]")];
  await tile.scrollIntoViewIfNeeded();
  await expect(chart.locator(".plot")).not.toBeInViewport();
  await tile.click();
  await expect(chart.getByRole("heading")).toHaveText("Bytes out");
  await expect(chart.locator(".plot")).toBeInViewport({ ratio: 1 });
  await expect(chart.locator(".legend")).toContainText("in all");

  await ui.visit("/analytics?until=1000000000&range=1d&tz=utc");
  await expect(page.getByTitle("Back to now")).toHaveText("8 Sep 2001, 01:00 – 9 Sep 2001, 02:00");
  await page.getByRole("combobox", { name: "Show" }).selectOption({ label: "Removed node leaver" });
  await expect(page).toHaveURL(new RegExp(`node=${id}`));
});
