// Real Chromium.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { after } from "node:test";
import { chromium } from "playwright-core";
import { PATIENCE } from "./log.mjs";
import { needs, program } from "./outside.mjs";

const executablePath = process.env.CHROMIUM ?? program("chromium", "chromium-browser", "google-chrome");
/** A name that is not localhost, and so is no secure context. It leads to loopback all the same. */
export const PLAIN_HOST = "plain.test";
export const MARKUP = `<img src=x onerror="window.hacked=1"></script><script>window.hacked=1</script>`;
export const withBrowser = needs("Chromium", executablePath);

let launched;
after(async () => (await launched)?.close());

/** A page in a fresh profile. The test fails if a script throws, or breaks the security policy. */
export async function newPage(test, options = {}) {
  const args = [
    "--disable-gpu",
    "--disable-quic",
    "--no-proxy-server",
    `--host-resolver-rules=MAP ${PLAIN_HOST} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1`,
  ];
  launched ??= chromium.launch({ executablePath, args });
  const context = await (await launched).newContext(options);
  context.setDefaultTimeout(PATIENCE);
  const page = Object.assign(await context.newPage(), { faults: [], requests: [] });
  page.on("pageerror", (error) => page.faults.push(error.message));
  page.on(
    "console",
    (message) => /Content Security Policy|Trusted/.test(message.text()) && page.faults.push(message.text()),
  );
  page.on("request", (request) => page.requests.push(request.url()));
  test.after(async () => {
    await context.close();
    assert.deepEqual(page.faults, []);
  });
  return page;
}

export const upload = (contents, name = "file") => ({
  name,
  mimeType: "application/octet-stream",
  buffer: Buffer.from(contents),
});

export async function downloaded(page, label) {
  const [download] = await Promise.all([
    page.waitForEvent("download"),
    page.getByRole("button", { name: label, exact: true }).press("Enter"),
  ]);
  return new Uint8Array(readFileSync(await download.path()));
}

/** Presses Tab until the element has the focus. */
export async function tabTo(page, locator) {
  await locator.waitFor({ state: "attached" });
  for (let presses = 0; presses < 80; presses++) {
    await page.keyboard.press("Tab");
    if (await locator.evaluate((element) => element === element.ownerDocument.activeElement)) return;
  }
  assert.fail(`Tab never reaches ${locator}`);
}

export async function assertMarkupIsText(page) {
  assert.ok((await page.locator("main").textContent()).includes(MARKUP));
  assert.equal(await page.locator("main img, main script").count(), 0);
  assert.equal(await page.evaluate("window.hacked"), undefined);
}

export async function assertFitsPhone(page) {
  await page.setViewportSize({ width: 340, height: 700 });
  assert.equal(await page.evaluate("document.documentElement.scrollWidth"), 340);
}
