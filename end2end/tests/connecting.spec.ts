import { once } from "node:events";
import { createServer } from "node:net";
import { CLIENTS } from "../support/clients.ts";
import { expect, test } from "../support/fixtures.ts";
import { Connection } from "../support/memcached.ts";
import { freePort, HOST } from "../support/processes.ts";
import { runSnippet } from "../support/snippets.ts";

test.beforeEach(async ({ memdeck, servers }) => {
  await memdeck.addNode(await servers.memcached());
});

test("each snippet runs on both ports with the releases that it names, or says that no test runs it", async ({
  ui,
  memdeck,
  servers,
}) => {
  const port = await freePort();
  const secret = await memdeck.createBucket("shop", { port });
  const bucket = new Connection(port);
  const { snippets } = await memdeck.api<{ snippets: { code: string }[] }>(
    "GET",
    "/buckets/shop/connection",
  );
  await ui.visit("/buckets/shop");
  const card = ui.card("Connect");
  const links = card.getByRole("navigation", { name: /Language|Framework/ }).getByRole("link");
  const labels = await links.allInnerTexts();
  expect(labels).toEqual(expect.arrayContaining(Object.keys(CLIENTS)));

  const shown: string[] = [];
  for (const label of labels) {
    await ui.follow(label);
    await expect(links.and(ui.page.locator("[aria-current]"))).toHaveText(label);
    const client = CLIENTS[label];
    await expect(card).toContainText(client ? "Run by" : "Not run by any test");
    const releases = await Promise.all(client?.releases.map((release) => release()) ?? []);
    if (!client) await expect(card).not.toContainText("Tested with");
    else if (!releases.includes(undefined)) {
      await expect(card).toContainText(`Tested with ${releases.join(", ")}.`);
    }
    for (const [way, shownPort, password] of [
      ["Own port", port, undefined],
      ["Shared port", memdeck.gatewayPort, secret],
    ] as const) {
      await test.step(`${label}, ${way}`, async () => {
        await ui.follow(way);
        await expect(ui.code("Snippet")).toContainText(`${shownPort}`);
        const code = await ui.code("Snippet").innerText();
        shown.push(code);
        if (!client) return;
        expect(await bucket.ask("flush_all")).toBe("OK");
        expect(await runSnippet(servers, client.runner, code, password)).toBe("hello");
        expect(await bucket.get(client.key ?? "greeting")).toContain("hello");
      });
    }
  }
  expect(shown, "the API has the same").toEqual(snippets.map((snippet) => snippet.code));
});

test("a new bucket is offered a free port, and one without is offered it for a client that cannot log in", async ({
  ui,
}) => {
  await ui.goTo("Buckets");
  await ui.press("Create bucket");
  await expect(ui.field("Own port")).toBeVisible();
  const port = Number(await ui.field("Own port").inputValue());
  await ui.submit("Create bucket", { Name: "shop", "Quota in MB": 1 });
  await ui.takeSecret();
  await expect(ui.code("Snippet")).toContainText(`Client(("${HOST}", ${port}))`);
  expect(await new Connection(port).set("key", "value")).toBe("STORED");

  await ui.goTo("Buckets");
  await ui.press("Create bucket");
  const next = Number(await ui.field("Own port").inputValue());
  expect(next).toBeGreaterThan(port);
  await ui.submit("Create bucket", { Name: "blog", "Quota in MB": 1, "Own port": "" });
  await ui.takeSecret();
  await expect(ui.fact("Own port")).toHaveText("None");

  const otherProgram = createServer().unref();
  await once(otherProgram.listen(next, HOST), "listening");
  await ui.follow("Java");
  await expect(ui.code("Snippet")).toContainText("PlainCallbackHandler");
  await expect(ui.card("Connect").getByRole("button", { name: "Give it a port" })).toBeHidden();
  await ui.follow("Django");
  await expect(ui.card("Connect")).toContainText("Django's stock backend cannot log in");
  await ui.press("Give it a port");
  expect(Number(await ui.field("Own port").inputValue())).toBeGreaterThan(next);
  await ui.confirm("Save");
  await expect(ui.code("Snippet")).toContainText("backends.memcached.PyMemcacheCache");
  await expect(ui.card("Connect")).not.toContainText("cannot log in");
  otherProgram.close();
});
