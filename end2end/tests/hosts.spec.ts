import type { Locator } from "@playwright/test";
import { managedProcesses } from "../support/agents.ts";
import { Application } from "../support/application.ts";
import { expect, logIn, test } from "../support/fixtures.ts";
import { Connection } from "../support/memcached.ts";
import { WITH_ADMIN } from "../support/memdeck.ts";
import { Screen } from "../support/screen.ts";
import { keepUp } from "../support/traffic.ts";

function steps(within: Locator): Locator {
  return within.getByRole("list", { name: "Steps" }).getByRole("listitem");
}

test("two hosts join and start four nodes, and a new setting rolls through them under traffic", async ({
  ui,
  memdeck,
  servers,
}) => {
  const { page } = ui;
  const main = page.getByRole("main");
  const stranger = await servers.memcached();
  const join = async (name: string) => {
    await ui.press("Add host");
    await expect(ui.dialog).toContainText("Waiting for the host to join.");
    const agent = await servers.agent(await ui.code("Command").innerText(), name);
    await expect(ui.dialog).toContainText(`${name} has joined.`);
    await ui.confirm("Done");
    await expect(ui.row(name)).toContainText(/Online.* of \d.*1\.\d+\.\d+/);
    return agent;
  };
  await ui.goTo("Hosts");
  await expect(main).toContainText("No hosts yet");
  const [alpha, beta] = [await join("alpha"), await join("beta")];
  const processes = () => [alpha, beta].map(({ folder }) => managedProcesses(folder).length);

  await test.step("start two nodes on each", async () => {
    await ui.press("Add node");
    await ui.submit("Preview");
    await ui.refuses("Address", /Enter an address, or pick a host/);
    await expect(ui.field("alpha")).toHaveAccessibleDescription(/B to spare/);
    await ui.submit("Preview", { alpha: true, "Memory in MB": 4_000_000 });
    await ui.refuses("Memory in MB", /alpha has .* to spare/);
    await ui.submit("Preview", { "Memory in MB": 128, Port: stranger.port });
    await ui.refuses("Port", /in use/);
    await ui.submit("Preview", { beta: true, Port: "", "Nodes on each host": 2, Name: "cache" });
    await expect(ui.dialog.getByRole("row", { name: /0% → 25.0%/ })).toHaveCount(4);
    expect(processes()).toEqual([0, 0]);
    await ui.confirm("Add node");
    await ui.goTo("Nodes");
    await expect(page.getByRole("row", { name: /Active.*of 128 MB/ })).toHaveCount(4);
    expect(processes()).toEqual([2, 2]);
  });

  const application = await test.step("create a bucket, and use it", async () => {
    await ui.goTo("Buckets");
    await ui.press("Create bucket");
    await ui.submit("Create bucket", { Name: "shop", "Quota in MB": 16 });
    const client = await Connection.logIn(memdeck.gatewayPort, "shop", await ui.takeSecret());
    const application = new Application(client);
    await application.start(servers);
    return application;
  });

  await test.step("plan a rolling restart", async () => {
    await ui.goTo("Cluster");
    await ui.press("Rolling restart");
    await expect(ui.field("Threads")).toHaveAccessibleDescription("Now 4");
    await ui.submit("Show plan", { Threads: 65 });
    await ui.refuses("Threads", /from 1 to 64/);
    await ui.submit("Show plan", { Threads: 2, "Seconds to measure": 1 });
    await expect(steps(ui.dialog)).toHaveText(
      [1, 2, 3, 4].map((n) => new RegExp(`^cache-${n}WarmChanges threads from 4 to 2`)),
    );
    await ui.confirm("Start rolling restart");
  });

  await test.step("pause it, and see which node differs", async () => {
    await expect(steps(main).first()).toContainText("Restarted warm.");
    await ui.press("Pause");
    await expect(ui.title).toContainText("Paused");
    await expect(main.getByRole("button", { name: "Throttle" })).toBeHidden();
    await ui.goTo("Cluster");
    await expect(ui.card("Nodes that differ")).toContainText("Its number of threads is");
    await page.locator(".chip").click();
    await ui.press("Resume");
  });

  await test.step("see it end, with every key and no error", async () => {
    await expect(ui.title).toContainText("Done", { timeout: 60_000 });
    await expect(steps(main)).toHaveText([1, 2, 3, 4].map(() => /Restarted warm\./));
    await application.isWhole();
    const nodes = await memdeck.list("/clusters/default/nodes");
    expect(nodes).toMatchObject(
      [1, 2, 3, 4].map(() => ({ facts: { threads: 2 }, differences: [] })),
    );
  });

  await test.step("read a host's figures beside its node's", async () => {
    await ui.follow("cache-1");
    await expect(ui.fact("Threads (-t)")).toHaveText("2");
    const ofHost = page.getByRole("navigation", { name: "Metrics of its host" });
    await expect(ofHost.locator(".figure")).toHaveText(Array(8).fill(/^\d/));
    await ofHost.getByText("CPU").click();
    await expect(ui.card("Charts").locator(".legend")).toHaveText(/^CPU[\d.]+%$/);
    expect(await ui.download("Export CSV")).toMatch(/^.*cpu.*\r?\n\d{4}-/);
    await ui.press("Remove");
    await expect(ui.dialog).toContainText("the agent of alpha stops its memcached");
    await ui.confirm("Remove node");
    await expect.poll(processes).toEqual([1, 2]);
    await application.isWhole();
  });

  await test.step("be offered a memcached that a host had already", async () => {
    await page.keyboard.press("Control+k");
    await ui.field("Name").fill("beta");
    await page.keyboard.press("Enter");
    await expect(ui.card("Nodes").getByRole("row", { name: /Active/ })).toHaveCount(2);
    await page.locator("[data-metric=resident]").click();
    await expect(ui.card("Charts").locator(".legend")).toContainText(/cache-3[\d.]+ MB/);
    await ui.press("Add as node", ui.row(stranger.address));
    await ui.submit("Probe");
    await expect(ui.dialog).toContainText(`memcached answers at ${stranger.address}`);
    await ui.confirm("Cancel");
  });

  await test.step("revoke a host, whose nodes run on", async () => {
    await ui.press("Revoke");
    await ui.confirm("Revoke host");
    await expect(ui.title).toContainText("Revoked");
    await ui.press("Add node");
    await expect(ui.field("beta")).toBeDisabled();
    await expect(ui.field("beta")).toHaveAccessibleDescription(/revoked/);
    await ui.confirm("Cancel");
    await application.isWhole();
    await ui.goTo("Events");
    await main.getByRole("link", { name: /Revoked.*beta/ }).click();
    await expect(ui.title).toContainText("beta");
  });
});

test("one click starts the first nodes, which are maintained, resized and restarted", async ({
  page,
  servers,
  postgres,
}) => {
  const variables = { DATABASE_URL: await postgres.database(), MEMDECK_AGENT: "1", ...WITH_ADMIN };
  const memdeck = await servers.memdeck(variables);
  const [ui, main] = [new Screen(page), page.getByRole("main")];
  await page.goto(memdeck.url);
  await logIn(page);
  await ui.press("Start three nodes");
  await expect(page.locator(".health")).toContainText("3 of 3 nodes up");
  const secret = await memdeck.createBucket("shop");
  const application = new Application(await Connection.logIn(memdeck.gatewayPort, "shop", secret));
  await application.start(servers);
  await ui.card("Nodes").locator("a.subject").first().click();

  await test.step("put one in maintenance", async () => {
    await ui.press("Start maintenance");
    await expect(ui.dialog).toContainText(/33.\d% → 0%.*The data will fit/);
    await ui.confirm("Start maintenance");
    await expect(main).toContainText("so it can be stopped");
    await expect(ui.title.locator(".badge.neutral")).toHaveText("Maintenance");
  });

  await test.step("see its agent mend a crash", async () => {
    const pid = Number(await ui.fact("Process id").innerText());
    expect(managedProcesses(memdeck.folder)).toContain(pid);
    process.kill(pid, "SIGKILL");
    await expect(ui.fact("Crashes")).toHaveText("1");
    await expect(ui.code("Last output")).toContainText(/clean cache.*clean cache/s);
    await expect(ui.card("Process")).toContainText(/Last failure: .*killed by SIGKILL/);
    await expect(ui.fact("State")).toHaveText("Running");
    await ui.goTo("Overview");
    await expect(page.locator(".health")).toContainText("Healthy1 of 3 nodes in maintenance");
    await page.goBack();
    await ui.press("End maintenance");
    await ui.confirm("End maintenance");
    await expect(ui.title).toContainText("Active");
  });

  await test.step("change its memory", async () => {
    await ui.press("Change memory");
    await ui.submit("Show plan", { "Memory in MB": 4_000_000 });
    await ui.refuses("Memory in MB", /to spare/);
    await ui.submit("Show plan", { "Memory in MB": 100 });
    await expect(steps(ui.dialog)).toContainText(/Drained.*memory from \d+ MB to 100 MB.*discards/);
    await ui.confirm("Restart node");
    await expect(ui.title).toContainText("Done");
    await expect(ui.card("Map")).toContainText("of 100 MB");
    await application.isWhole();
  });

  await test.step("see a rolling restart stop by itself as the hit ratio falls", async () => {
    const reader = await Connection.logIn(memdeck.gatewayPort, "shop", secret);
    const absent = Array.from({ length: 100 }, (_, n) => `absent-${n}`).join(" ");
    await ui.goTo("Cluster");
    await ui.press("Rolling restart");
    await ui.submit("Show plan", { "Seconds to measure": 2 });
    await ui.confirm("Start rolling restart");
    keepUp(servers, () => reader.ask(`get ${absent}`));
    await expect(ui.title).toContainText("Stopped by itself");
    await expect(main.locator(".callout")).toContainText(/hit ratio/);
    await ui.press("Cancel");
    await ui.confirm("Cancel operation");
    await expect(ui.title).toContainText("Cancelled");
    await application.isWhole();
  });
});
