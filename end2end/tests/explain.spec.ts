import { AxeBuilder } from "@axe-core/playwright";
import type { Page } from "@playwright/test";
import { expect, test } from "../support/fixtures.ts";
import { Connection } from "../support/memcached.ts";
import { keepUp } from "../support/traffic.ts";

const PHONE = { width: 390, height: 900 };

function keys(shape: string, count: number): string[] {
  return Array.from({ length: count }, (_, n) => shape.replace("*", `${n}`));
}

/** The checks of every page, which see these views only without traffic. */
async function fitsAPhone(page: Page): Promise<void> {
  const size = page.viewportSize() ?? PHONE;
  await page.setViewportSize(PHONE);
  const { violations } = await new AxeBuilder({ page }).setLegacyMode().analyze();
  expect(violations.flatMap(({ id, nodes }) => nodes.map(({ html }) => id + html))).toEqual([]);
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(PHONE.width);
  await page.setViewportSize(size);
}

test("an alert on a hit ratio leads to its explanation, of any stretch", async ({
  ui,
  memdeck,
  servers,
}) => {
  const { page } = ui;
  await memdeck.addNode(await servers.memcached());
  const secret = await memdeck.createBucket("shop", { quota_mb: 4 });
  const client = await Connection.logIn(memdeck.gatewayPort, "shop", secret);
  const [users, products] = [keys("user:*:profile", 30), keys("<b>product:*", 90)];
  for (const key of [...users, ...products]) await client.set(key, "x".repeat(100));
  let expiring = false;
  keepUp(servers, async () => {
    if (expiring) for (const key of products) await client.ask(`set ${key} 0 1 1\r\nx`);
    expiring = false;
    await client.ask(`get ${users.join(" ")} ${products.join(" ")}`);
  });
  await memdeck.api("POST", "/alert-rules", {
    name: "Shop misses",
    for_seconds: 0,
    threshold: { scope: "bucket", metric: "hit-ratio", comparison: "below", value: 0.8 },
  });

  const explanation = ui.card("Explanation");
  await ui.visit("/buckets/shop?view=misses&range=1m");
  await expect(ui.row("user:*:profile")).toContainText("100%");
  await ui.goTo("Overview");
  await ui.press("Explain");
  await expect(explanation).toContainText("Nothing stands out. The hit ratio was 100%");
  await expect(explanation).toContainText("the cluster's buckets");
  await expect(explanation.locator(".warning")).toHaveCount(0);
  await ui.press("Close the explanation");
  await expect(explanation).toBeHidden();

  expiring = true;
  const sentence =
    /Down from [\d.]+% to \d+% at \d\d:\d\d UTC \(\d\d:\d\d local time\)\. .* are <b>product:\* keys that expired/;
  await ui.goTo("Alerts");
  await expect(ui.card("Firing")).toContainText(sentence);
  await ui.follow("See the explanation");
  await expect(explanation).toContainText(sentence);
  await expect(explanation.locator("code")).toHaveText("<b>product:*");
  await expect(explanation.getByRole("row").nth(1)).toContainText(/product:\*shopExpired/);
  await expect(explanation).toContainText("Give these keys a longer TTL");
  await expect(ui.card("Causes of misses").getByRole("row").nth(1)).toContainText("Expired");
  await fitsAPhone(page);

  // The first seconds of the stretch lie before the fall.
  const [plot, whole] = [page.locator(".plot"), page.url()];
  for (const key of ["Home", "Enter", "Shift+ArrowRight", "Enter"]) await plot.press(key);
  await expect(page).toHaveURL(/range=11s/);
  await expect(explanation).toContainText(/Nothing stands out|nothing to explain/);

  await ui.visit(whole);
  await expect(explanation).toContainText(sentence);
  await ui.press("Close the explanation");
  const box = (await plot.boundingBox()) ?? { x: 0, y: 0, width: 0 };
  const at = (part: number) => ({ x: box.x + box.width * part, y: box.y + 50 });
  const screen = await page.context().newCDPSession(page);
  for (const [type, touchPoints] of [
    ["touchStart", [at(0.2)]],
    ["touchMove", [at(0.6)]],
    ["touchMove", [at(0.999)]],
    ["touchEnd", []],
  ] as const) {
    await screen.send("Input.dispatchTouchEvent", { type, touchPoints: [...touchPoints] });
  }
  const range = (url: string) => new URL(url).searchParams.get("range");
  await expect.poll(() => range(page.url())).not.toBe(range(whole));
  await ui.press("Explain");
  await expect(explanation).toContainText(sentence);

  await ui.tab("Summary");
  await page.locator('[data-metric="hit_ratio"]').click();
  await ui.press("Explain");
  await ui.follow("See the families of shop");
  await expect(ui.row("<b>product:*")).toContainText(/Expired, \d+/);

  await ui.tab("Top keys");
  await expect(ui.card("Top keys")).toContainText(/Through all gateways \(\d+ \w{3}, /);
  await ui.follow("Show the present");
  await expect(ui.card("Top keys")).toContainText("in the last");
});

test("families take patterns, Capacity plans and exports, and direct clients are sampled", async ({
  ui,
  memdeck,
  servers,
}) => {
  const { page } = ui;
  const node = await servers.memcached();
  const id = await memdeck.addNode(node);
  const secret = await memdeck.createBucket("shop", { quota_mb: 4 });
  const client = await Connection.logIn(memdeck.gatewayPort, "shop", secret);
  const [carts, lists] = [keys("user:*:cart", 20), keys("user:*:list", 20)];
  for (const key of carts) await client.set(key, "x".repeat(100));
  keepUp(servers, () => client.ask(`get ${carts.join(" ")} ${lists.join(" ")}`));
  const direct = new Connection(node.port);
  await direct.set("legacy:7", "direct");
  keepUp(servers, () => direct.get("legacy:7"));
  await ui.visit(`/nodes/${id}?view=direct`);
  await ui.press("Turn on");
  await expect(ui.card("Sampling").locator(".badge")).not.toHaveText("Off");

  await ui.visit("/buckets/shop");
  await expect(ui.fact("Loan")).toHaveText("None");
  await ui.tab("Misses");
  await expect(ui.row("user:*:cart")).toContainText(/100%.*No misses/);
  await expect(ui.row("user:*:list")).toContainText(/stores0%/);
  await ui.press("Edit patterns");
  await ui.submit("Save", { Patterns: "user:*\nuser:*:cart" });
  await ui.refuses("Patterns", /takes all keys of user:\*:cart/);
  await ui.confirm("Save", { Patterns: "user:*" });
  await expect(ui.row("user:*")).toContainText(/Set by its owner.*stores?[45]\d\.\d%/);
  await expect(ui.row("user:*:cart")).toBeHidden();

  await ui.goTo("Capacity");
  await expect(ui.card("When each cluster will be full")).toContainText(/default1 nodeUnknown/);
  await expect(ui.card("One node more or fewer").getByRole("link")).toHaveText("shop");
  await ui.tab("Memory sharing");
  await expect(ui.card("Memory sharing")).toContainText("No other quotas are proposed");
  for (const share_memory of [true, false]) {
    const label = share_memory ? "Turn on" : "Turn off";
    await ui.press(label);
    await ui.confirm(label);
    await expect(ui.card("Memory sharing").locator(".badge")).toHaveText(
      share_memory ? "On" : "Off",
    );
    expect(await memdeck.api("GET", "/clusters/default")).toMatchObject({ share_memory });
  }
  await ui.tab("Tenants' usage");
  await expect(ui.card("Usage by month").getByRole("link", { name: "default" })).toBeVisible();
  expect(await ui.download("Export usage")).toMatch(/tenant.*operations.*\r?\n.*default,/);

  await ui.visit(`/nodes/${id}?view=direct`);
  await expect(ui.card("Hot keys").getByRole("row").nth(1)).toContainText("legacy:7");
  await expect(ui.card("Families").getByRole("row").nth(1)).toContainText("legacy:*");
  await expect(ui.fact("Time watched")).toHaveText(/\d%$/);
  await fitsAPhone(page);
  await ui.press("Turn off");
  await expect(ui.card("Hot keys")).toBeHidden();
});
