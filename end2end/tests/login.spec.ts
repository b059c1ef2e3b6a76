import { once } from "node:events";
import { createServer } from "node:http";
import { expect, logIn, test } from "../support/fixtures.ts";
import { PASSWORD } from "../support/memdeck.ts";
import { freePort, HOST } from "../support/processes.ts";
import { Screen } from "../support/screen.ts";

test("a login leads to the page that was asked for, and never off the console", async ({
  page,
  memdeck,
}) => {
  await page.goto(`${memdeck.url}/events?kind=user`);
  await logIn(page, "not the password");
  await expect(page.getByLabel("Password")).toHaveAccessibleDescription(/Wrong user name or pass/);
  await expect(page.getByLabel("User name")).toHaveValue("admin");
  await logIn(page);
  await expect(page).toHaveURL(`${memdeck.url}/events?kind=user`);
  expect(await page.context().cookies()).toMatchObject([{ httpOnly: true, sameSite: "Lax" }]);

  const answer = await page.request.post(`${memdeck.url}/login?next=//elsewhere.invalid`, {
    form: { username: "admin", password: PASSWORD },
    headers: { origin: memdeck.url },
    maxRedirects: 0,
  });
  expect(answer.headers().location).toBe("/missing");
});

test("failed logins are throttled", async ({ page, memdeck, expectedErrors }) => {
  expectedErrors.push(/status of 429/);
  for (let attempt = 0; attempt < 10; attempt++) {
    const form = { username: "admin", password: `guess ${attempt}` };
    await page.request.post(`${memdeck.url}/login`, { form, headers: { origin: memdeck.url } });
  }
  await page.goto(memdeck.url);
  await logIn(page);
  await expect(page.getByRole("alert")).toContainText("Too many failed attempts");
});

test("the first admin's link checks its code and the password, and works once", async ({
  page,
  servers,
  postgres,
}) => {
  const memdeck = await servers.memdeck({ DATABASE_URL: await postgres.database() });
  const choose = async (link: string, password: string, repeat = password): Promise<void> => {
    await page.goto(link);
    await page.getByLabel("Password", { exact: true }).fill(password);
    await page.getByLabel("Repeat the password").fill(repeat);
    await page.getByRole("button", { name: "Create admin" }).click();
  };
  await page.goto(memdeck.url);
  await expect(page.getByText("no default password")).toBeVisible();
  await choose(`${memdeck.url}/setup?code=made-up`, PASSWORD);
  await expect(page.getByRole("alert")).toContainText("link");
  await choose(memdeck.setupLink, "short");
  await expect(page.getByRole("alert")).toContainText("Use 8 to 256 characters");
  await choose(memdeck.setupLink, PASSWORD, `${PASSWORD}!`);
  await expect(page.getByRole("alert")).toContainText("The two passwords differ");
  await choose(memdeck.setupLink, PASSWORD);
  await new Screen(page).isLive();

  await page.goto(memdeck.setupLink);
  await expect(page).toHaveURL(`${memdeck.url}/login`);
});

test("logging out ends the login on the server, and in other tabs", async ({
  ui,
  context,
  memdeck,
  request,
  expectedErrors,
}) => {
  expectedErrors.push(/status of 401/);
  const other = await context.newPage();
  await new Screen(other).visit(`${memdeck.url}/tenants`);
  const cookie = (await context.cookies()).map(({ name, value }) => `${name}=${value}`).join(";");
  const replay = async (): Promise<number> =>
    (await request.get(memdeck.url, { headers: { cookie }, maxRedirects: 0 })).status();
  expect(await replay()).toBe(200);

  await ui.press("Log out", ui.page.getByRole("complementary"));
  await expect(other).toHaveURL(`${memdeck.url}/login?next=%2Ftenants`);
  expect(await replay()).toBe(303);
});

test("a page of another origin cannot use the login", async ({
  ui,
  memdeck,
  servers,
  expectedErrors,
}) => {
  // The 404 is for the icon of the refusal, which is no page.
  expectedErrors.push(/status of 40[34]/);
  const { page } = ui;
  const create = async (origin: string, name: string): Promise<number> => {
    const options = { data: { tenant: { name } }, headers: { origin } };
    return (await page.request.post(`${memdeck.url}/actions/create-tenant`, options)).status();
  };
  // Another port of the same host, to which the browser does send a SameSite cookie.
  const port = await freePort();
  const site = createServer((_, response) => {
    response.setHeader("content-type", "text/html");
    response.end(`<form method="post" action="${memdeck.url}/logout"><button>Go</button></form>`);
  });
  servers.defer(() => site.close().closeAllConnections());
  await once(site.listen(port, HOST), "listening");

  await page.goto(`http://${HOST}:${port}`);
  await page.getByRole("button").click();
  await expect(page.getByText("did not come from the console's own pages")).toBeVisible();
  expect(await create(`http://${HOST}:${port}`, "theirs")).toBe(403);
  expect(await create(memdeck.url, "ours")).toBe(200);
  expect(await memdeck.list("/tenants")).toMatchObject([{ name: "default" }, { name: "ours" }]);
});

test("the content security policy stops a script that is not the console's", async ({
  ui,
  expectedErrors,
}) => {
  expectedErrors.push(/Content Security Policy/);
  const violation = await ui.page.evaluate(
    () =>
      new Promise((resolve) => {
        addEventListener("securitypolicyviolation", (event) => resolve(event.effectiveDirective));
        const script = document.createElement("script");
        script.text = "document.title = 'ran'";
        document.body.append(script);
      }),
  );
  expect(violation).toBe("script-src-elem");
  await expect(ui.page).toHaveTitle("Overview · Memdeck");
});
