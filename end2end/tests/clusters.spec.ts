import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "../support/fixtures.ts";
import { Connection } from "../support/memcached.ts";
import { freePort, HOST, run } from "../support/processes.ts";
import { runSnippet } from "../support/snippets.ts";

test("the switcher keeps to one cluster from page to page", async ({ ui, memdeck, servers }) => {
  const { page } = ui;
  const switcher = page.getByRole("combobox", { name: "Cluster" });
  await memdeck.addNode(await servers.memcached(), { name: "home" });
  await ui.press("Create cluster", page.getByRole("complementary"));
  await ui.submit("Create cluster", { Name: "default" });
  await ui.refuses("Name", /already named/);
  await ui.confirm("Create cluster", { Name: "eu" });
  await expect(switcher).toHaveValue("eu");

  await ui.goTo("Nodes");
  await expect(page.getByText("No nodes yet")).toBeVisible();
  await switcher.selectOption("default");
  await expect(ui.row("home")).toBeVisible();
  await page.goBack();
  await expect(page.getByText("No nodes yet")).toBeVisible();
  await expect(switcher).toHaveValue("eu");

  await ui.goTo("Cluster");
  await ui.press("Delete");
  await ui.confirm("Delete cluster", { Name: "eu" });
  await expect(switcher.getByRole("option")).toHaveText(["default"]);
  await expect(ui.row("home")).toBeVisible();
});

test("the node lists and the discovery port serve direct clients", async ({
  ui,
  memdeck,
  servers,
}) => {
  const nodes = [await servers.memcached(), await servers.memcached()];
  for (const node of nodes) await memdeck.addNode(node);
  const addresses = nodes.map((node) => node.address);
  await ui.goTo("Cluster");
  const list = ui.code("Node list");
  await expect(list).toHaveText(addresses.join(","));
  const read = async (format: string): Promise<string> => {
    await ui.follow(format);
    await expect(ui.card("Direct clients").locator("[aria-current]")).toHaveText(format);
    return list.innerText();
  };

  for (const [language, use] of Object.entries({
    Python: 'cache.set("a", "hello")\nprint(cache.get("a").decode())',
    PHP: "$cache->set('b', 'hello'); echo $cache->get('b');",
    Ruby: "cache.set('c', 'hello'); puts cache.get('c')",
  })) {
    expect(await runSnippet(servers, language, `${await read(language)}\n${use}`)).toBe("hello");
  }
  const java = `import net.spy.memcached.*;
    public class Example { public static void main(String[] args) throws Exception {
      ${await read("Java")}
      cache.set("d", 60, "hello").get(); System.out.println(cache.get("d")); cache.shutdown(); }}`;
  expect(await runSnippet(servers, "Java", java)).toBe("hello");
  const config = join(servers.folder(), "twemproxy.yml");
  writeFileSync(config, await read("twemproxy"));
  await run("nutcracker", ["--test-conf", "--conf-file", config]);
  expect(JSON.parse(await read("mcrouter")).pools.default.servers).toEqual(addresses);

  const port = await freePort();
  await ui.press("Set port");
  await ui.submit("Save", { "Discovery port": memdeck.gatewayPort });
  await ui.refuses("Discovery port", /in use by the gateway's shared port/);
  await ui.confirm("Save", { "Discovery port": port });
  await expect(ui.code("Configuration endpoint")).toHaveText(`${HOST}:${port}`);
  const discovered = await new Connection(port).ask("config get cluster");
  for (const node of nodes) expect(discovered).toContain(`|${node.port}`);
});
