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
  await ui.press("Acknowledge");
  await expect(ui.card("Firing")).toContainText("Acknowledged by admin");
  await expect(sign).toBeHidden();
  await ui.press("Silence");
  await ui.confirm("Silence", { "Silence it for": "4 h" });
  await expect(ui.card("Firing")).toContainText(/Silenced for [34] h/);

  await ui.tab("Channels");
  await expect(ui.card("Deliveries")).toContainText(/To pager\s*Delivered/);
  await ui.tab("Rules");
  await ui.press("Edit", ui.row("Nearly empty"));
  await expect(ui.field("Threshold")).toHaveValue("12.5");
  await ui.confirm("Save", { "Fire when it is": "Above" });
  await ui.tab("Alerts");
  await expect(ui.card("Past")).toContainText("Nearly empty");
  await expect(page.getByText("Nothing is firing")).toBeVisible();
});
