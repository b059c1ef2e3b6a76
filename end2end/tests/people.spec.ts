import type { Page } from "@playwright/test";
import { expect, logIn, test } from "../support/fixtures.ts";
import { PASSWORD } from "../support/memdeck.ts";
import { Screen } from "../support/screen.ts";

/** Follows an invitation, which takes the place of the page's login. */
async function join(page: Page, link: string): Promise<void> {
  await page.goto(link);
  await page.getByLabel("Password", { exact: true }).fill(PASSWORD);
  await page.getByLabel("Repeat the password").fill(PASSWORD);
  await page.getByRole("button", { name: "Save and log in" }).click();
  await new Screen(page).isLive();
}

test("an invited user is offered what their role allows, until it changes", async ({
  ui,
  memdeck,
  servers,
}) => {
  const { page } = ui;
  const id = await memdeck.addNode(await servers.memcached());
  await memdeck.api("POST", "/tenants", { name: "acme", quota_mb: 10 });
  await memdeck.createBucket("theirs");
  await ui.goTo("Users");
  await ui.press("Invite user");
  const role = "Tenant admin: manages one tenant's buckets";
  await ui.submit("Make link", { "User name": "dev", Role: role });
  await ui.refuses("Tenant", /needs a tenant/);
  await ui.submit("Make link", { Tenant: "acme" });
  const link = await ui.takeSecret("Link");
  await expect(ui.row("dev")).toContainText("Invited");

  await join(page, link);
  const sections = page.getByRole("navigation", { name: "Console" }).getByRole("link");
  await expect(sections).toHaveText(["Buckets", "Events", "Applications", "Tenant"]);
  await expect(page.getByText("No buckets yet")).toBeVisible();
  await ui.press("Create bucket");
  await expect(ui.field("Own port")).toHaveCount(0);
  await ui.submit("Create bucket", { Name: "shop", "Quota in MB": 11 });
  await ui.refuses("Quota in MB", /acme has room for 10 MB/);
  await ui.submit("Create bucket", { "Quota in MB": 4 });
  await ui.takeSecret();
  await memdeck.api("PATCH", "/buckets/shop", { limits: { connections: 7 }, anonymous: true });
  await expect(ui.fact("Connections")).toHaveText("7");
  await ui.press("Edit");
  await ui.confirm("Save", { "Quota in MB": 5 });
  await ui.press("Set limits");
  await expect(ui.field("Mode").getByRole("option")).toHaveText(["Read and write", "Read-only"]);
  await ui.confirm("Save", { "Default TTL in seconds": 60 });
  expect(await memdeck.api("GET", "/buckets/shop")).toMatchObject({
    tenant: "acme",
    quota_mb: 5,
    anonymous: true,
    limits: { connections: 7, default_ttl_seconds: 60 },
  });

  await memdeck.api("PATCH", "/users/dev", { role: "viewer" });
  await expect(sections).toHaveCount(14);
  const paths = ["/", "/nodes", `/nodes/${id}`, "/buckets", "/buckets/shop", "/clusters/default"];
  for (const path of [
    ...paths,
    "/hosts",
    "/operations",
    "/applications",
    "/tenants",
    "/gateways",
  ]) {
    await ui.visit(path);
    const buttons = page
      .getByRole("main")
      .getByRole("button")
      .filter({ hasNotText: /Copy|Custom|^Explain$/ });
    const changeNothing = path === `/nodes/${id}` ? ["Safe to stop?"] : [];
    expect(await buttons.allInnerTexts(), path).toEqual(changeNothing);
  }
  await page.goto(link);
  await expect(page.getByText("This link is used up")).toBeVisible();
});

test("users are managed, and the audit log shows and exports it", async ({
  ui,
  memdeck,
  expectedErrors,
}) => {
  expectedErrors.push(/status of 401/);
  const { page } = ui;
  await memdeck.api("POST", "/users", { name: "dev", role: "viewer" });
  await ui.goTo("Users");
  await ui.press("Disable", ui.row("admin"));
  await ui.submit("Disable user");
  await expect(ui.dialog.getByRole("alert")).toContainText("the last admin");
  await ui.confirm("Cancel");
  await ui.press("Edit", ui.row("dev"));
  await ui.confirm("Save", { Role: "Operator: manages nodes and buckets" });
  await ui.press("Disable", ui.row("dev"));
  await ui.confirm("Disable user");
  await expect(ui.row("dev")).toContainText(/Operator\s*Disabled/);
  await ui.press("Enable", ui.row("dev"));
  await ui.confirm("Enable user");
  await ui.press("New link", ui.row("dev"));
  await ui.submit("Make link");
  expect(await ui.takeSecret("Link")).toContain(`${memdeck.url}/join?code=`);
  await ui.press("Delete", ui.row("dev"));
  await ui.confirm("Delete user", { Name: "dev" });

  await ui.goTo("API tokens");
  await ui.press("Create token");
  const role = "Tenant viewer: sees one tenant's buckets";
  const token = { Name: "=1+1", Role: role, Tenant: "default", Expires: "In 7 days" };
  await ui.submit("Create token", token);
  await ui.takeSecret("Token");
  await expect(ui.row("=1+1")).toContainText(/Tenant viewer of default(\d+ \w{3} \d{4}){2}Never/);

  await page.getByTitle("Your account").click();
  await ui.press("Change password");
  const fresh = "a newer password";
  const twice = { "New password": fresh, "Repeat the new password": fresh };
  await ui.submit("Change password", { "Present password": "a guess", ...twice });
  await ui.refuses("Present password", /not your present password/);
  await ui.confirm("Change password", { "Present password": PASSWORD });
  await ui.press("Sign out everywhere");
  await ui.submit("Sign out everywhere");
  await logIn(page, fresh);
  await ui.isLive();

  await ui.goTo("Events");
  const deletion = ui.row("Deleted the user dev.");
  await expect(deletion).toContainText(/role was operator.*admin\s*127\.0\.0\.1/);
  const hoursAway = (hours: number): Promise<string> =>
    page.evaluate((hours) => {
      const minutes = hours * 60 - new Date().getTimezoneOffset();
      return new Date(Date.now() + minutes * 60_000).toISOString().slice(0, 16);
    }, hours);
  await ui.press("Time");
  await ui.confirm("Show", { From: await hoursAway(1) });
  await expect(page.getByText("No events match")).toBeVisible();
  await ui.press("Time");
  await ui.confirm("Show", { From: await hoursAway(-1), Until: await hoursAway(1) });
  await expect(deletion).toBeVisible();

  await page.getByRole("searchbox").fill("1+1");
  await expect(deletion).toHaveCount(0);
  const lines = (await ui.download("Export CSV")).trim().split("\n");
  expect(lines).toHaveLength(2);
  expect(lines[1]).toContain("admin,127.0.0.1,token.created,info,,'=1+1,");
  await ui.goTo("Users");
});

test("a tenant sees how an adoption stands, but neither its servers nor its buttons", async ({
  ui,
  memdeck,
  servers,
}) => {
  const { page } = ui;
  await memdeck.addNode(await servers.memcached());
  const old = await servers.memcached("-o", "no_lru_crawler", "-X");
  await memdeck.createBucket("shop", { adopt: { servers: [old.address], hashing: "dalli" } });
  await ui.visit("/buckets/shop");
  await ui.press("Flush");
  await expect(ui.dialog).toContainText("cannot list all its keys");
  await ui.confirm("Done");
  await ui.press("Take over");
  await ui.submit("Take over", { "Warming time in seconds": -1 });
  await ui.refuses("Warming time in seconds", /from 0/);
  await ui.confirm("Take over", { "Warming time in seconds": 600 });
  await expect(page.getByRole("main")).toContainText("those that are read are copied");

  await ui.goTo("Users");
  await ui.press("Invite user");
  const role = "Tenant admin: manages one tenant's buckets";
  await ui.submit("Make link", { "User name": "dev", Role: role, Tenant: "default" });
  await join(page, await ui.takeSecret("Link"));
  await expect(page.getByRole("button", { name: "Adopt existing servers" })).toHaveCount(0);
  await ui.visit("/buckets/shop");
  await expect(ui.card("Adoption").locator("[aria-current=step] b")).toHaveText("Take over");
  await expect(ui.card("Operation")).toContainText("Take over the keys of the bucket shop");
  for (const card of ["Adoption", "Operation"]) {
    await expect(ui.card(card).getByRole("button")).toHaveCount(0);
  }
  expect(await page.content()).not.toContain(old.address);
});
