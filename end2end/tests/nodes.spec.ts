import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { expect, test } from "../support/fixtures.ts";
import { Connection } from "../support/memcached.ts";
import { freePort, HOST, run } from "../support/processes.ts";

test("a bad address gets its own message beside the field, and adds nothing", async ({
  ui,
  memdeck,
  servers,
}) => {
  const [known, fresh] = [await servers.memcached(), await servers.memcached()];
  await memdeck.addNode(known, { name: "known" });
  const [closed, silent] = [await freePort(), await freePort()];
  const listener = createServer((socket) => socket.on("error", () => {}).resume());
  servers.defer(() => listener.close());
  await once(listener.listen(silent, HOST), "listening");

  await ui.goTo("Nodes");
  await ui.press("Add node");
  for (const [address, message] of [
    ["", /Enter an address/],
    ["two words", /not a host name/],
    [`${HOST}:${closed}`, /nothing listens there/],
    [`${HOST}:${silent}`, /stays silent/],
    [new URL(memdeck.url).host, /a web server/],
    [`localhost:${known.port}`, /already the node known/],
  ] as const) {
    await ui.submit("Probe", { Address: address });
    await ui.refuses("Address", message);
    await expect(ui.field("Address")).toHaveValue(address);
  }
  await ui.submit("Probe", { Address: fresh.address, Weight: "heavy" });
  await ui.refuses("Weight", /whole number/);
  await ui.submit("Probe", { Weight: 1, Name: "known" });
  await ui.refuses("Name", /already/);
  await ui.submit("Probe", { Name: "free" });
  await ui.submit("Add node", { Name: "known" });
  await ui.refuses("Name", /already/);

  // A changed address must be probed again.
  await ui.field("Address").fill(known.address);
  await expect(ui.dialog.getByRole("button", { name: "Probe" })).toBeVisible();
  await ui.page.keyboard.press("Escape");
  await expect(ui.dialog).toBeHidden();
  expect(await memdeck.list("/clusters/default/nodes")).toHaveLength(1);
});

test("a node is added with TLS and a login", async ({ ui, memdeck, servers }) => {
  const cwd = servers.folder();
  const certify = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=node
    -addext subjectAltName=IP:${HOST} -addext basicConstraints=critical,CA:FALSE
    -keyout key.pem -out cert.pem`;
  await run("openssl", certify.split(/\s+/), { cwd });
  writeFileSync(join(cwd, "logins"), "memdeck:open-sesame\n");
  const files = `ssl_chain_cert=${cwd}/cert.pem,ssl_key=${cwd}/key.pem`;
  const node = await servers.memcached("-Z", "-o", files, "-Y", join(cwd, "logins"));

  await ui.press("Add node");
  await ui.submit("Probe", { Address: node.address, Name: "safe", "Connect with TLS": true });
  await ui.refuses("Address", /certificate/);
  await ui.submit("Probe", { "CA certificate": "not PEM" });
  await ui.refuses("CA certificate", /PEM/);
  await ui.submit("Probe", { "CA certificate": readFileSync(join(cwd, "cert.pem"), "utf8") });
  await ui.refuses("User name", /asks for a login/);
  await ui.submit("Probe", { "User name": "memdeck", Password: "wrong" });
  await ui.refuses("Password", /refused the login/);
  await ui.submit("Probe", { Password: "open-sesame" });
  await ui.confirm("Add node");

  await ui.follow("safe");
  await expect(ui.fact("Reached with")).toHaveText("TLS, a login");
  await ui.page.reload();
  expect(await ui.page.content()).not.toContain("open-sesame");
  const secret = await memdeck.createBucket("shop");
  const client = await Connection.logIn(memdeck.gatewayPort, "shop", secret);
  expect(await client.set("key", "value")).toBe("STORED");
});

test("a node's page edits it, keeps its memory limit, and shows it go down and return", async ({
  ui,
  memdeck,
  servers,
}) => {
  const node = await servers.memcached();
  const id = await memdeck.addNode(node, { name: "old" });
  await memdeck.addNode(await servers.memcached(), { name: "other" });
  const { title } = ui;
  const stats = (): Promise<string> => new Connection(node.port).ask("stats");
  await ui.visit(`/nodes/${id}`);
  await expect(ui.fact("Version")).toHaveText(/^1\.\d+\.\d+/);
  await expect(ui.fact("Uptime")).toHaveText(/^\d+ (s|min)$/);
  await expect(ui.fact("Connections")).toHaveText(/^[1-9]\d* of 1\.02k$/);
  await ui.page.getByRole("searchbox").fill("maxc");
  await expect(ui.row("maxconns")).toContainText("1024");

  await ui.press("Edit");
  await ui.submit("Preview", { Name: "new", Zone: "rack 7", Weight: 0 });
  await ui.refuses("Weight", /from 1 to/);
  await ui.submit("Preview", { Weight: 3 });
  await expect(ui.dialog).toContainText("50.0% → 75.0%");
  await ui.confirm("Save");
  await expect(title).toContainText("new");
  await expect(ui.fact("Zone")).toHaveText("rack 7");
  await expect(ui.fact("Share of the keys")).toHaveText("75.0%");

  await ui.press("Set memory limit");
  await ui.submit("Set limit", { "Memory limit in MB": 1 });
  await ui.refuses("Memory limit in MB", /from 8 to/);
  await ui.confirm("Set limit", { "Memory limit in MB": 96 });
  expect(await stats()).toContain(`limit_maxbytes ${96 << 20}`);

  await node.kill();
  await expect(title).toContainText("Down");
  await expect(ui.fact("Uptime")).toHaveText("–");
  await ui.goTo("Overview");
  await expect(ui.page.locator(".health")).toContainText(/Degraded.*new is down/);
  await node.start();
  await expect(ui.page.locator(".health")).toContainText("Healthy");
  await expect.poll(stats).toContain(`limit_maxbytes ${96 << 20}`);

  await ui.visit("/events?kind=node");
  for (const event of [/new is down/, /new is up again/, /new restarted/]) {
    await expect(ui.page.getByRole("row", { name: event })).toBeVisible();
  }
});

test("a list of nodes is probed row by row, and a file imports as it was saved", async ({
  ui,
  memdeck,
  servers,
}) => {
  const [one, two] = [await servers.memcached(), await servers.memcached()];
  await ui.goTo("Nodes");
  await ui.press("Import");
  await ui.submit("Probe", { List: `\n${one.address}\n${HOST}:${await freePort()}` });
  const rows = ui.dialog.getByRole("row");
  await expect(rows).toContainText(["Line", /^3.*Refused/, /^2.*Ready/]);
  await ui.submit("Import nodes");
  await expect(ui.dialog.getByRole("alert")).toBeVisible();
  expect(await memdeck.list("/clusters/default/nodes")).toEqual([]);

  const csv = `\ufeffAddress;Name\r\n${one.address};größe\r\n${two.address};two\r\n`;
  const buffer = Buffer.from(csv, "utf16le");
  await ui.field("Or a file").setInputFiles({ name: "nodes.csv", mimeType: "text/csv", buffer });
  await ui.submit("Probe", { List: "" });
  await expect(rows).toContainText(["Line", /größe.*Ready/, /two.*Ready/]);
  await ui.confirm("Import nodes");
  await expect(ui.row("größe")).toContainText("Active");

  await ui.goTo("Cluster");
  await ui.press("Set name");
  await ui.submit("Save", { "DNS name": "two words" });
  await ui.refuses("DNS name", /./);
  await ui.confirm("Save", { "DNS name": `localhost:${one.port}` });
  await expect(ui.fact("Follows")).toHaveText(`localhost:${one.port}`);
});

test("a node that lacks what its cluster has is only monitored, and the preview says why", async ({
  ui,
  memdeck,
  servers,
}) => {
  await memdeck.addNode(await servers.memcached(), { name: "stock" });
  await memdeck.createBucket("shop");
  const node = await servers.memcached("-X");

  await ui.goTo("Nodes");
  await ui.press("Add node");
  await ui.submit("Probe", { Address: node.address, Name: "mute" });
  await expect(ui.dialog).toContainText(/mute gets no slots.*without -X/);
  await ui.confirm("Add node");

  await ui.visit("/nodes/2");
  await expect(ui.page.getByText(/monitored, but gets no slots.*without -X/)).toBeVisible();
  await expect(ui.page.getByRole("button", { name: "Fail over" })).toHaveCount(0);
});
