// How each snippet of the Connect card is run, and with which releases.

import { existsSync, readFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { ROOT } from "./memdeck.ts";
import { run } from "./processes.ts";
import { RUNNERS, type Runner } from "./snippets.ts";

const TARGET = resolve(ROOT, process.env.CARGO_TARGET_DIR ?? "target");
const PYTHON = join(TARGET, "tools/python-clients/bin/python");
const OS_RELEASE = existsSync("/etc/os-release") ? readFileSync("/etc/os-release", "utf8") : "";

/** The release that is installed. Undefined on a system whose packages the page does not name. */
type Release = () => Promise<string | undefined>;

function fromPip(name: string): Release {
  const program = `from importlib.metadata import version; print(version("${name}"))`;
  return async () => `${name} ${(await run(PYTHON, ["-c", program])).trim()}`;
}

function fromNpm(name: string): Release {
  const manifest = join(ROOT, "end2end/node_modules", name, "package.json");
  return async () => `${name} ${JSON.parse(readFileSync(manifest, "utf8")).version}`;
}

function fromDebian12(name: string, debianName: string): Release {
  return async () => {
    if (!OS_RELEASE.includes("VERSION_CODENAME=bookworm")) return undefined;
    const line = await run("dpkg-query", ["--show", debianName]);
    return `${name} ${line.match(/\d+\.\d+\.\d+/)?.[0]}`;
  };
}

interface Client {
  runner: Runner;
  releases: Release[];
  /** The key that it stores, if that is not `greeting`. */
  key?: string;
}

const pymemcache = fromPip("pymemcache");
const phpMemcached = fromDebian12("php-memcached", "php-memcached");
const dalli = fromDebian12("Dalli", "ruby-dalli");
/** A program that loads a framework's settings, and uses the cache through that framework. */
const application = (file: string): string => join(ROOT, "end2end/support/frameworks", file);

/** By its label on the page. */
export const CLIENTS: Record<string, Client> = {
  Python: { runner: ["example.py", PYTHON], releases: [pymemcache] },
  PHP: { runner: RUNNERS.PHP, releases: [phpMemcached] },
  Java: { runner: RUNNERS.Java, releases: [fromDebian12("spymemcached", "libspymemcached-java")] },
  Node: { runner: RUNNERS.Node, releases: [fromNpm("memjs")] },
  Ruby: { runner: RUNNERS.Ruby, releases: [dalli] },
  Django: {
    runner: ["settings.py", PYTHON, application("use_django.py")],
    releases: [fromPip("Django"), pymemcache],
    key: ":1:greeting",
  },
  Rails: {
    runner: ["production.rb", "ruby", application("use_rails.rb")],
    releases: [fromDebian12("Active Support", "ruby-activesupport"), dalli],
  },
  Laravel: {
    runner: ["cache.php", "php", application("use_laravel.php")],
    releases: [fromDebian12("Illuminate Cache", "php-illuminate-cache"), phpMemcached],
  },
  "PHP sessions": {
    runner: ["php.ini", "php", "-f", application("use_sessions.php"), "-c"],
    releases: [phpMemcached],
    key: "memc.sess.key.greeting",
  },
};
