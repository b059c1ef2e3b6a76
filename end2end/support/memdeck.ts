// The binary under test, and its REST API for setting a scene.

import { resolve } from "node:path";
import { expect } from "@playwright/test";
import type { Memcached } from "./memcached.ts";
import { Child, HOST } from "./processes.ts";

export const ROOT = resolve(import.meta.dirname, "../..");
export const PASSWORD = "correct horse battery";
const TOKEN = "a-token-for-the-browser-tests-only";
export const BINARY = process.env.MEMDECK_BIN ?? resolve(ROOT, "target/debug/memdeck");

/** The variables that create the user `admin` and an admin's token. */
export const WITH_ADMIN = { MEMDECK_ADMIN_PASSWORD: PASSWORD, MEMDECK_ADMIN_TOKEN: TOKEN };

/** Starts `memdeck` with none of this shell's settings. */
export function launch(words: string[], variables: Record<string, string>): Child {
  return new Child(BINARY, words, { env: { PATH: process.env.PATH, ...variables } });
}

export function hasAnnounced(child: Child): boolean {
  return /is ready\.\n.*\n\n/s.test(child.output);
}

/** One `memdeck serve`, which keeps its ports and its data over a restart. */
export class Memdeck {
  readonly url: string;
  readonly gatewayPort: number;
  readonly #variables: Record<string, string>;
  #child?: Child;

  constructor(port: number, gatewayPort: number, variables: Record<string, string>) {
    this.url = `http://${HOST}:${port}`;
    this.gatewayPort = gatewayPort;
    this.#variables = {
      MEMDECK_LISTEN: `${HOST}:${port}`,
      MEMDECK_GATEWAY_LISTEN: `${HOST}:${gatewayPort}`,
      ...variables,
    };
  }

  get output(): string {
    return this.#child?.output ?? "";
  }

  get folder(): string {
    return this.#variables.MEMDECK_DATA_DIR ?? "";
  }

  /** The one-time link that it printed. */
  get setupLink(): string {
    return this.output.match(/http\S+\/setup\S+/)?.[0] ?? "no link was printed";
  }

  async start(): Promise<void> {
    const child = launch(["serve"], this.#variables);
    this.#child = child;
    await child.until(() => hasAnnounced(child));
  }

  async stop(): Promise<void> {
    await this.#child?.stop("SIGTERM");
  }

  async api<Answer>(method: string, path: string, body?: object): Promise<Answer> {
    const response = await fetch(`${this.url}/api/v1${path}`, {
      method,
      headers: { authorization: `Bearer ${TOKEN}`, "content-type": "application/json" },
      body: JSON.stringify(body),
    });
    const text = await response.text();
    expect(response.ok, `${method} ${path}: ${text}`).toBe(true);
    return JSON.parse(text || "null");
  }

  async list<Item>(path: string): Promise<Item[]> {
    return (await this.api<{ items: Item[] }>("GET", path)).items;
  }

  /** Returns the node's id once it has joined. */
  async addNode(node: Memcached, fields: object = {}, cluster = "default"): Promise<number> {
    const { id, operation_id } = await this.api<{ id: number; operation_id: number }>(
      "POST",
      `/clusters/${cluster}/nodes`,
      { address: node.address, ...fields },
    );
    const operation = () => this.api("GET", `/operations/${operation_id}`);
    await expect.poll(operation).toMatchObject({ state: "done" });
    return id;
  }

  /** Has a host's agent start a node, and returns the node's id once it has joined. */
  async startNode(host: number, fields: object = {}): Promise<number> {
    const { id, operation_id } = await this.api<{ id: number; operation_id: number }>(
      "POST",
      `/hosts/${host}/nodes`,
      { memory_mb: 64, ...fields },
    );
    const operation = () => this.api("GET", `/operations/${operation_id}`);
    await expect.poll(operation).toMatchObject({ state: "done" });
    return id;
  }

  /** Waits until no operation runs on the bucket. */
  async hasMoved(name: string): Promise<void> {
    const bucket = () => this.api("GET", `/buckets/${name}`);
    await expect.poll(bucket).toMatchObject({ operation_id: null });
  }

  /** Returns the bucket's secret. */
  async createBucket(name: string, fields: object = {}): Promise<string> {
    const bucket = { name, quota_mb: 1, ...fields };
    return (await this.api<{ secret: string }>("POST", "/buckets", bucket)).secret;
  }
}
