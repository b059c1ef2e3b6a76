// The console as an operator handles it: by what things are called on the screen.

import { readFile } from "node:fs/promises";
import { expect, type Locator, type Page } from "@playwright/test";

type Entries = Record<string, string | number | boolean>;

export class Screen {
  readonly page: Page;
  readonly dialog: Locator;
  readonly notices: Locator;
  readonly title: Locator;

  constructor(page: Page) {
    this.page = page;
    this.dialog = page.getByRole("dialog");
    this.title = page.getByRole("heading", { level: 1 });
    this.notices = page.getByRole("status", { name: "Notices" });
  }

  /** Loads a path of the console that is open, or a whole URL, and waits until it is live. */
  async visit(path: string): Promise<void> {
    await this.page.goto(new URL(path, this.page.url()).href);
    await this.isLive();
  }

  async isLive(): Promise<void> {
    await expect(this.page.locator(".contact")).toHaveText("Live");
  }

  /** Follows a link of the sidebar. */
  async goTo(section: string): Promise<void> {
    const sidebar = this.page.getByRole("navigation", { name: "Console" });
    const link = sidebar.getByRole("link", { name: section, exact: true });
    await link.click();
    await expect(link).toHaveAttribute("aria-current", "page");
  }

  async follow(label: string): Promise<void> {
    await this.page.getByRole("main").getByRole("link", { name: label, exact: true }).click();
  }

  /** Follows a link to a file, and reads that. */
  async download(label: string): Promise<string> {
    const [download] = await Promise.all([this.page.waitForEvent("download"), this.follow(label)]);
    return readFile(await download.path(), "utf8");
  }

  /** Opens a tab of the page. */
  async tab(label: string): Promise<void> {
    const link = this.page
      .getByRole("navigation", { name: "Views" })
      .getByText(label, { exact: true });
    await link.click();
    await expect(link).toHaveAttribute("aria-current", "page");
  }

  async press(label: string, within: Locator = this.page.getByRole("main")): Promise<void> {
    await within.getByRole("button", { name: label, exact: true }).first().click();
  }

  /** A field of the open dialog. */
  field(label: string): Locator {
    return this.dialog.getByLabel(label, { exact: true });
  }

  /** Fills in the open dialog, and presses one of its buttons. */
  async submit(button: string, entries: Entries = {}): Promise<void> {
    for (const [label, value] of Object.entries(entries)) {
      const field = this.field(label);
      const fold = field.locator("xpath=ancestor::details[not(@open)]/summary");
      const isList = await field.evaluate((input) => input instanceof HTMLSelectElement);
      if ((await fold.count()) > 0) await fold.click();
      if (typeof value === "boolean") await field.setChecked(value);
      else if (isList) await field.selectOption({ label: `${value}` });
      else await field.fill(`${value}`);
    }
    await this.press(button, this.dialog);
  }

  /** Submits the dialog, and waits for it to close. */
  async confirm(button: string, entries: Entries = {}): Promise<void> {
    await this.submit(button, entries);
    await expect(this.dialog).toBeHidden();
  }

  /** The error stands beside the field, which has the focus. */
  async refuses(label: string, message: RegExp): Promise<void> {
    await expect(this.field(label)).toHaveAccessibleDescription(message);
    await expect(this.field(label)).toHaveAttribute("aria-invalid", "true");
    await expect(this.field(label)).toBeFocused();
  }

  /** Reads a secret that is shown once, and closes its dialog. */
  async takeSecret(label = "Secret"): Promise<string> {
    const secret = await this.code(label).innerText();
    await this.confirm("Done");
    return secret;
  }

  code(label: string): Locator {
    return this.page.getByRole("group", { name: label, exact: true });
  }

  card(title: string): Locator {
    return this.page.getByRole("region", { name: title, exact: true });
  }

  /** The table row that holds exactly this text in one of its parts. */
  row(name: string): Locator {
    return this.page.getByRole("row").filter({ has: this.page.getByText(name, { exact: true }) });
  }

  /** A node's tile on the cluster map. */
  onMap(name: string): Locator {
    const link = this.page.getByRole("link", { name, exact: true });
    return this.card("Map").getByRole("listitem").filter({ has: link });
  }

  /** The value under a label in a list of facts. */
  fact(label: string, within: Locator = this.page.getByRole("main")): Locator {
    return within.locator(`dt:text-is("${label}") + dd`);
  }
}
