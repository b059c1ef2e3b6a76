import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { expect, test } from "../support/fixtures.ts";
import { freePort, HOST } from "../support/processes.ts";

test("a rule's alert shows in the shell, is delivered, acknowledged and silenced", async ({
  ui,
  memdeck,
  servers,
}) => {
  const { page } = ui;
  const [port, received] = [await freePort(), [] as string[]];
  const receiver = createServer(async (request, response) => {
    received.push(await text(request));
    response.end();
  });
  await once(receiver.listen(port, HOST), "listening");
  servers.defer(() => receiver.close().closeAllConnections());
  const node = await servers.memcached();
  await memdeck.addNode(node, { name: "only" });

  await ui.goTo("Alerts");
  await ui.tab("Channels");
  await ui.press("Add e-mail");
  await ui.submit("Add channel", {
    Name: "mail",
    To: "nobody",
    From: "memdeck@example.com",
    "Mail server": HOST,
    Port: await freePort(),
    On: false,
  });
  await ui.refuses("To", /address/);
  await ui.confirm("Add channel", { To: "oncall@example.com" });
  await ui.press("Send a test", ui.row("mail"));
  await expect(ui.notices.locator(".error")).toBeVisible();
  await ui.press("Add webhook");
  await ui.submit("Add channel", { Name: "pager", URL: `http://${HOST}:${port}/hook` });
  expect(await ui.takeSecret()).not.toBe("");
  await ui.press("Send a test", ui.row("pager"));
  await expect(ui.notices).toContainText("The test was delivered.");
  expect(received).not.toEqual([]);

  await ui.tab("Rules");
  await ui.press("Create rule");
  await ui.submit("Create rule", {
    Name: "Nearly empty",
    Watch: "Nodes",
    Figure: "Memory used, in %",
    Threshold: "150",
    "For seconds": 0,
  });
  await ui.refuses("Threshold", /from 0 to 100/);
  await ui.confirm("Create rule", { Threshold: "12.5" });
  await expect(ui.row("Nearly empty")).toContainText("memory use of any node is below 12.5%");

  const sign = page.getByRole("navigation", { name: "Console" }).locator(".count");
  await expect(sign).toHaveText("1 firing");
  await ui.tab("Alerts");
  await expect(ui.card("Firing")).toContainText("Nearly empty");
  await expect.poll(() => received.join()).toContain("Nearly empty");
  await page.getByRole("button", { name: "Acknowledge" }).press("Enter");
  await expect(ui.card("Firing")).toContainText("Acknowledged by admin");
  await expect(sign).toBeHidden();
  await expect(page.getByRole("button", { name: "Silence", exact: true })).toBeFocused();
  await page.keyboard.press("Enter");
  await ui.confirm("Silence", { "Silence it for": "4 h" });
  await expect(ui.card("Firing")).toContainText(/Acknowledged by admin\s*Silenced for [34] h/);
  await expect(page.getByRole("button", { name: "Silence", exact: true })).toBeHidden();

  await ui.tab("Channels");
  await expect(ui.card("Deliveries")).toContainText(/To pager\s*Delivered/);
  await ui.tab("Rules");
  await ui.press("Edit", ui.row("Nearly empty"));
  await expect(ui.field("Threshold")).toHaveValue("12.5");
  await ui.submit("Save", { Threshold: ".5", "For seconds": "" });
  await ui.refuses("For seconds", /whole number/);
  await ui.confirm("Save", { "For seconds": 0 });
  await expect(ui.row("Nearly empty")).toContainText("below 0.5%");
  await expect(ui.row("Nearly empty")).toContainText("1 silence");
  await ui.press("Edit", ui.row("Nearly empty"));
  await ui.confirm("Save", { "Fire when it is": "Above" });
  await ui.tab("Alerts");
  await expect(ui.card("Past")).toContainText(
    /Nearly empty.*Acknowledged by admin · Silenced for.*No recovery/,
  );
  await expect(page.getByText("Nothing is firing")).toBeVisible();

  await ui.follow("“Nearly empty” for the node only");
  await expect(page.getByRole("main")).toContainText(
    "“Nearly empty” is silenced for the node only",
  );
  await ui.goTo("Alerts");
  await ui.press("Lift", ui.card("Silences"));
  await expect(page.getByText("Nothing is silenced.")).toBeVisible();
  await expect(ui.card("Silences")).toBeFocused();
});

test("a silence shows on the page of its bucket, cluster or gateway, and is lifted there", async ({
  ui,
  memdeck,
  servers,
}) => {
  const { page } = ui;
  type Listed = { id: number; kind: string };
  const silence = async (kind: string) => {
    const find = async () => (await memdeck.list<Listed>("/alerts")).find((it) => it.kind === kind);
    await expect.poll(find).toBeDefined();
    await memdeck.api("POST", `/alerts/${(await find())?.id}/silence`, { seconds: 86_400 });
  };
  const rules = await memdeck.list<Listed>("/alert-rules");
  const change = (kind: string, fields: object) =>
    memdeck.api("PATCH", `/alert-rules/${rules.find((it) => it.kind === kind)?.id}`, fields);
  await change("bucket-created", { severity: "warning" });
  await change("gateway-out-of-contact", { for_seconds: 0 });
  await memdeck.addNode(await servers.memcached());
  await memdeck.createBucket("shop");
  const threshold = { scope: "cluster", metric: "memory", comparison: "below", value: 0.5 };
  await memdeck.api("POST", "/alert-rules", { name: "Roomy", for_seconds: 0, threshold });
  // A gateway that calls once, and never again.
  const gateway = { id: "edge", name: "edge", version: "1", address: `${HOST}:1` };
  const position = { installation: "", received: 0, acknowledged: 0, released: 0, problems: [] };
  await memdeck.api("POST", "/gateway/follow", { gateway, ...position, leaving: false });
  for (const kind of ["bucket-created", "threshold", "gateway-out-of-contact"]) await silence(kind);

  for (const [path, subject] of [
    ["/buckets/shop", "bucket shop"],
    ["/clusters/default", "cluster default"],
    ["/gateways", "gateway edge"],
  ] as const) {
    await ui.visit(path);
    const notice = page.getByText("is silenced for");
    await expect(notice).toContainText(`the ${subject}. Nobody is told of it for another`);
    await ui.press("Lift the silence");
    await expect(notice).toBeHidden();
  }
  expect(await memdeck.list("/silences")).toEqual([]);

  // Acknowledging an alert about a moment takes its row away.
  await ui.visit("/alerts");
  const created = ui.card("Firing").getByRole("row").filter({ hasText: "Bucket created" });
  await created.getByRole("button", { name: "Acknowledge" }).press("Enter");
  await expect(created).toBeHidden();
  await expect(ui.card("Firing")).toBeFocused();
  await expect(ui.card("Past")).toContainText("Acknowledged by admin");
});
