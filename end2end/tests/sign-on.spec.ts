import { test as base, expect, logIn } from "../support/fixtures.ts";
import { WITH_ADMIN } from "../support/memdeck.ts";
import { freePort } from "../support/processes.ts";
import { CLIENT_ID, CLIENT_SECRET, newKeys, Provider } from "../support/provider.ts";
import { Screen } from "../support/screen.ts";

const test = base.extend<{ provider: Provider; signOn: (path?: string) => Promise<void> }>({
  provider: async ({ servers }, use) => {
    const provider = new Provider(await freePort());
    servers.defer(() => provider.stop());
    await provider.start();
    await use(provider);
  },
  memdeck: async ({ servers, postgres, provider }, use) => {
    const memdeck = await servers.memdeck({
      DATABASE_URL: await postgres.database(),
      MEMDECK_SSO_ISSUER: provider.issuer,
      MEMDECK_SSO_CLIENT_ID: CLIENT_ID,
      MEMDECK_SSO_CLIENT_SECRET: CLIENT_SECRET,
      MEMDECK_SSO_ROLES: 'ops=operator,shop=tenant-admin:shop,staff=viewer,"CN=dev,OU=x"=viewer',
      MEMDECK_SSO_NAME: "Staff login",
      MEMDECK_LOG: "debug",
      ...WITH_ADMIN,
    });
    await use(memdeck);
    expect(memdeck.output).not.toContain(CLIENT_SECRET);
  },
  signOn: async ({ page, context, memdeck }, use) => {
    await use(async (path = "/") => {
      await page.goto("about:blank");
      await context.clearCookies();
      await page.goto(`${memdeck.url}${path}`);
      await page.getByRole("link", { name: "Sign in with Staff login" }).click();
    });
  },
});

test("groups give the role, anew at each sign-on", async ({
  page,
  memdeck,
  provider,
  signOn,
  expectedErrors,
}) => {
  expectedErrors.push(/status of 403/);
  const ui = new Screen(page);
  const addNode = page.getByRole("button", { name: "Add node" }).first();
  provider.claims = { sub: "1", preferred_username: "on-call", groups: ["staff", "ops"] };
  await signOn("/nodes");
  await ui.isLive();
  await expect(page).toHaveURL(`${memdeck.url}/nodes`);
  await expect(addNode).toBeVisible();

  provider.claims = { sub: "1", preferred_username: "on-call" };
  provider.userInfo = { groups: ["staff"] };
  await signOn("/nodes");
  await ui.isLive();
  await expect(addNode).toHaveCount(0);

  // Whoever is called admin at the provider does not become Memdeck's.
  await memdeck.api("POST", "/tenants", { name: "shop", quota_mb: 8 });
  provider.claims = { sub: "2", preferred_username: "admin", groups: ["shop"] };
  await signOn();
  await ui.isLive();
  expect(await memdeck.list("/users")).toMatchObject([
    { name: "admin", role: "admin" },
    { name: "admin-2", role: "tenant-admin", tenant: "shop" },
    { name: "on-call", role: "viewer" },
  ]);

  provider.claims = { sub: "1", preferred_username: "on-call", groups: ["former"] };
  await signOn();
  await expect(page.getByText("None of the user's groups has a role")).toBeVisible();
  expect(await memdeck.list("/events?kind=user.login-failed")).toHaveLength(1);
});

test("groups that a provider leaves out are named as the cause, and a group may have a comma", async ({
  page,
  provider,
  signOn,
  expectedErrors,
}) => {
  expectedErrors.push(/status of 403/);
  const user = { sub: "1", preferred_username: "on-call" };
  for (const [claims, access, words] of [
    [{ _claim_names: { groups: "src1" } }, {}, "as there are too many"],
    [{}, { groups: ["ops"] }, "in the access token only"],
    [{}, {}, "sent no claim groups"],
  ] as const) {
    provider.claims = { ...user, ...claims };
    provider.access = access;
    await signOn();
    await expect(page.getByText(words)).toBeVisible();
  }
  provider.claims = { ...user, groups: ["CN=dev,OU=x"] };
  await signOn();
  await new Screen(page).isLive();
});

test("an answer that proves nothing is refused, and passwords outlast the provider", async ({
  page,
  memdeck,
  provider,
  signOn,
  expectedErrors,
}) => {
  expectedErrors.push(/status of (403|503)/);
  const user = { sub: "1", preferred_username: "on-call", groups: ["ops"] };
  for (const [wrong, words] of [
    [{ aud: "another" }, "for another client"],
    [{ iss: "https://another.test" }, "from another issuer"],
    [{ exp: 1 }, "has expired"],
    [{ nonce: "replayed" }, "for another sign-on"],
  ] as const) {
    provider.claims = { ...user, ...wrong };
    await signOn();
    await expect(page.getByText(words)).toBeVisible();
  }
  provider.claims = user;
  provider.forger = newKeys().privateKey;
  await signOn();
  await expect(page.getByText("none of the provider's keys has signed it")).toBeVisible();
  await page.goto(`${memdeck.url}/sso/callback?code=a&state=made-up`);
  await expect(page.getByText("begun in another browser")).toBeVisible();
  expect(await memdeck.list("/users")).toHaveLength(1);

  provider.stop();
  await page.goto(memdeck.url);
  await logIn(page);
  await new Screen(page).isLive();
});
