// A stock memcached, and a bare client for its text protocol.

import { connect, type Socket } from "node:net";
import { userInfo } from "node:os";
import { accepts, Child, HOST } from "./processes.ts";

export class Memcached {
  readonly port: number;
  readonly address: string;
  readonly #words: string[];
  #child?: Child;

  constructor(port: number, words: string[]) {
    this.port = port;
    this.address = `${HOST}:${port}`;
    this.#words = words;
  }

  async start(): Promise<void> {
    const words = ["-l", HOST, "-p", `${this.port}`, "-m", "64", "-t", "1"];
    this.#child = new Child("memcached", [...words, "-u", userInfo().username, ...this.#words]);
    await this.#child.until(() => accepts(this.port));
  }

  async kill(): Promise<void> {
    await this.#child?.stop("SIGKILL");
  }
}

const LAST_LINE = /(^|\r\n)(END|STORED|NOT_STORED|TOUCHED|OK|(CLIENT_|SERVER_)?ERROR[^\r]*)\r\n$/;

/** One connection that never reconnects, so that a test sees when it is closed. */
export class Connection {
  readonly #socket: Socket;
  #received = "";
  #wake = (): void => {};

  constructor(port: number) {
    this.#socket = connect(port, HOST).setNoDelay().unref();
    this.#socket.on("data", (chunk) => {
      this.#received += chunk;
      this.#wake();
    });
    this.#socket.on("error", () => {}).on("close", () => this.#wake());
  }

  /** Logs in on the shared port. */
  static async logIn(port: number, bucket: string, secret: string): Promise<Connection> {
    const connection = new Connection(port);
    const reply = await connection.set("login", `${bucket} ${secret}`);
    if (reply !== "STORED") throw new Error(`the login was refused: ${reply}`);
    return connection;
  }

  get closed(): boolean {
    return this.#socket.closed;
  }

  /** The reply without its last line break, or what came before the connection closed. */
  async ask(command: string): Promise<string> {
    this.#received = "";
    this.#socket.write(`${command}\r\n`);
    while (!LAST_LINE.test(this.#received) && !this.closed) {
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
    }
    return this.#received.trimEnd();
  }

  set(key: string, value: string): Promise<string> {
    return this.ask(`set ${key} 0 0 ${Buffer.byteLength(value)}\r\n${value}`);
  }

  /** Null is a miss. */
  async get(key: string): Promise<string | null> {
    const reply = await this.ask(`get ${key}`);
    if (!reply.endsWith("END")) throw new Error(`get failed: ${reply || "closed"}`);
    return reply.split("\r\n")[1] ?? null;
  }
}
