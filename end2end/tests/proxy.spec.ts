import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, logIn, test } from "../support/fixtures.ts";
import { Connection } from "../support/memcached.ts";
import { ROOT, WITH_ADMIN } from "../support/memdeck.ts";
import { accepts, Child, findProgram, freePort, HOST, run } from "../support/processes.ts";
import { Screen } from "../support/screen.ts";
import type { Servers } from "../support/servers.ts";

/** nginx calls from here, so that it can be told from the browser. */
const PROXY = "127.0.0.2";

/** Runs nginx with the manual's configuration, and gives its certificate's file. */
async function nginx(servers: Servers, port: number, upstream: string): Promise<string> {
  const folder = servers.folder();
  const request = `req -x509 -newkey rsa:2048 -nodes -subj /CN=test -out ops.pem -keyout ops.key
    -addext subjectAltName=IP:${HOST} -addext basicConstraints=CA:FALSE`;
  await run("openssl", request.split(/\s+/), { cwd: folder });
  const manual = readFileSync(join(ROOT, "docs/guides/serve-over-https.md"), "utf8");
  const site = (manual.match(/```nginx\n(.*?)```/s)?.[1] ?? "")
    .replace("listen 443", `listen ${HOST}:${port}`)
    .replaceAll("/etc/ssl/private", folder)
    .replace("http://127.0.0.1:8080", upstream);
  const scratch = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
  // With buffers this large, a feed that nginx buffered would not arrive.
  const config = `daemon off; master_process off; pid nginx.pid; events {}
    http { access_log off; ${scratch.map((name) => `${name}_temp_path ${name};`).join(" ")}
      proxy_bind ${PROXY}; proxy_buffer_size 16m; proxy_buffers 4 16m; ${site} }`;
  writeFileSync(join(folder, "nginx.conf"), config);
  const program = findProgram("nginx") ?? "/usr/sbin/nginx";
  const child = new Child(program, ["-p", folder, "-c", "nginx.conf", "-e", "stderr"]);
  servers.defer(() => child.stop("SIGTERM"));
  await child.until(() => accepts(port));
  return join(folder, "ops.pem");
}

test.use({ ignoreHTTPSErrors: true, extraHTTPHeaders: { "x-forwarded-for": "192.0.2.7" } });

test("pages, feeds and a gateway work through nginx, set up as the manual says", async ({
  page,
  context,
  servers,
  postgres,
}) => {
  const port = await freePort();
  const base = `https://${HOST}:${port}/memdeck`;
  const memdeck = await servers.memdeck({
    DATABASE_URL: await postgres.database(),
    MEMDECK_PUBLIC_URL: base,
    MEMDECK_TRUSTED_PROXIES: PROXY,
    ...WITH_ADMIN,
  });
  const certificate = await nginx(servers, port, memdeck.url);
  const ui = new Screen(page);

  await page.goto(base);
  await logIn(page);
  await ui.isLive();
  expect(await context.cookies()).toMatchObject([
    { path: "/memdeck", secure: true, httpOnly: true },
  ]);
  // It is neither the proxy's address nor the one that the browser claimed.
  expect(await memdeck.list("/events?kind=user.logged-in")).toMatchObject([{ source: HOST }]);
  expect(await memdeck.api("GET", "/openapi.json")).toMatchObject({
    servers: [{ url: "/memdeck/api/v1" }],
  });

  await ui.goTo("Nodes");
  await ui.press("Add node");
  await ui.submit("Probe", { Address: (await servers.memcached()).address });
  await ui.confirm("Add node");
  await ui.goTo("Buckets");
  const secret = await memdeck.createBucket("shop");
  await expect(ui.row("shop")).toBeVisible();

  const token = WITH_ADMIN.MEMDECK_ADMIN_TOKEN;
  const gateway = await servers.gateway(base, token, "far", "--console-ca", certificate);
  const client = await Connection.logIn(gateway.port, "shop", secret);
  await expect.poll(() => client.set("k", "v")).toBe("STORED");
  await memdeck.api("POST", "/buckets/shop/flush");
  expect(await client.get("k")).toBeNull();
});
