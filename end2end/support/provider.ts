// An OpenID Connect provider that signs in whoever the test names, and checks what Memdeck sends.

import { createHash, generateKeyPairSync, type KeyObject, randomUUID, sign } from "node:crypto";
import { once } from "node:events";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import { text } from "node:stream/consumers";
import { HOST } from "./processes.ts";

export const CLIENT_ID = "memdeck";
export const CLIENT_SECRET = "a-client-secret";

type Claims = Record<string, unknown>;

export function newKeys(): { publicKey: KeyObject; privateKey: KeyObject } {
  return generateKeyPairSync("rsa", { modulusLength: 2048 });
}

function encoded(value: object): string {
  return Buffer.from(JSON.stringify(value)).toString("base64url");
}

export class Provider {
  readonly issuer: string;
  /** What the next ID token says. It overrides the standard claims too. */
  claims: Claims = {};
  /** What only UserInfo tells. */
  userInfo: Claims = {};
  /** What only the access token tells. */
  access: Claims = {};
  /** Signs in place of the published key. */
  forger: KeyObject | undefined;
  readonly #port: number;
  readonly #keys = newKeys();
  readonly #codes = new Map<string, URLSearchParams>();
  readonly #server = createServer((request, response) => this.#answer(request, response));

  constructor(port: number) {
    this.#port = port;
    this.issuer = `http://${HOST}:${port}`;
  }

  async start(): Promise<void> {
    await once(this.#server.listen(this.#port, HOST), "listening");
  }

  stop(): void {
    this.#server.close().closeAllConnections();
  }

  async #answer(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { pathname, searchParams } = new URL(request.url ?? "", this.issuer);
    if (pathname === "/authorize") {
      const code = randomUUID();
      this.#codes.set(code, searchParams);
      const back = new URLSearchParams({ code, state: searchParams.get("state") ?? "" });
      response.writeHead(302, { location: `${searchParams.get("redirect_uri")}?${back}` }).end();
      return;
    }
    const form = new URLSearchParams(await text(request));
    const body = this.#document(pathname, form, request.headers.authorization);
    response.writeHead(body ? 200 : 400, { "content-type": "application/json" });
    response.end(JSON.stringify(body ?? { error: "invalid_grant" }));
  }

  #document(path: string, form: URLSearchParams, authorization?: string): object | undefined {
    const { issuer } = this;
    switch (path) {
      case "/.well-known/openid-configuration":
        return {
          issuer,
          authorization_endpoint: `${issuer}/authorize`,
          token_endpoint: `${issuer}/token`,
          userinfo_endpoint: `${issuer}/userinfo`,
          jwks_uri: `${issuer}/keys`,
        };
      case "/keys":
        return { keys: [{ ...this.#keys.publicKey.export({ format: "jwk" }), kid: "one" }] };
      case "/userinfo":
        return authorization === `Bearer ${this.#accessToken()}`
          ? { sub: this.claims.sub, ...this.userInfo }
          : undefined;
      default:
        return authorization === `Basic ${btoa(`${CLIENT_ID}:${CLIENT_SECRET}`)}`
          ? this.#redeem(form)
          : undefined;
    }
  }

  #accessToken(): string {
    return `${encoded({ alg: "none" })}.${encoded({ sub: this.claims.sub, ...this.access })}.`;
  }

  #redeem(form: URLSearchParams): object | undefined {
    const code = form.get("code") ?? "";
    const asked = this.#codes.get(code);
    this.#codes.delete(code);
    const proof = createHash("sha256")
      .update(form.get("code_verifier") ?? "")
      .digest("base64url");
    if (asked?.get("code_challenge") !== proof) return undefined;
    if (asked.get("redirect_uri") !== form.get("redirect_uri")) return undefined;
    const iat = Math.floor(Date.now() / 1000);
    const claims = {
      iss: this.issuer,
      aud: CLIENT_ID,
      iat,
      exp: iat + 300,
      nonce: asked.get("nonce"),
      ...this.claims,
    };
    const signed = `${encoded({ alg: "RS256", kid: "one" })}.${encoded(claims)}`;
    const signature = sign("sha256", Buffer.from(signed), this.forger ?? this.#keys.privateKey);
    return {
      id_token: `${signed}.${signature.toString("base64url")}`,
      token_type: "Bearer",
      access_token: this.#accessToken(),
    };
  }
}
