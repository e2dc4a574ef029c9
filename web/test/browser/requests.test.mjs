// Finding requests in the dashboard, and saving them.

import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { test } from "node:test";
import { assertFitsPhone, assertMarkupIsText, downloaded, MARKUP, tabTo, withBrowser } from "../support/browser.mjs";
import { card, sees, started, tile, visit } from "../support/dashboard.mjs";
import { TRIAL, waitFor } from "../support/log.mjs";
import { attempt, outcome, sha256, text } from "../support/make.mjs";
import { byBinary } from "../support/verifiers.mjs";

const [OTHER, SECRET, FORMULA] = ["urn:other", "the issuer's secret", '=HYPERLINK("x");@SUM(1)'];

const found = (page, number) => page.getByRole("heading", { name: `${number} found`, exact: true }).waitFor();
const apply = (page) => page.getByRole("button", { name: "Show requests" }).click();
const ofMarch = (day, issuer, model, hash = `sha256:${sha256("harmless")}`) =>
  attempt(issuer, { timestamp: `2026-03-0${day}T12:00:00Z`, "model-id": model, "prompt-hash": hash });

/** 60 requests were answered on 2 March. One was refused on each of the 1st, the 3rd and, by another issuer, the 4th. */
async function logOfMarch(context, args) {
  const log = await started(context, args);
  const plain = ofMarch(1, TRIAL, "m1", `sha256:${sha256("plain words")}`);
  const keyed = ofMarch(3, TRIAL, MARKUP, `hmac-sha256:${createHmac("sha256", SECRET).update("kept").digest("hex")}`);
  const answered = Array.from({ length: 60 }, () => ofMarch(2, TRIAL, "m1"));
  await log.registerAll([
    ...[plain, outcome("DENY", plain, { "risk-category": "HATE", "refusal-reason": FORMULA })],
    ...answered.flatMap((request) => [request, outcome("GENERATE", request)]),
    ...[keyed, outcome("DENY", keyed, { "risk-category": "A&B #1?" })],
  ]);
  const theirs = ofMarch(4, OTHER, "their-model");
  await log.registerAll([theirs, outcome("DENY", theirs, { "risk-category": "HATE" })], await log.addIssuer(OTHER));
  await waitFor("the count", async () => JSON.parse(text(await log.get("/dashboard/totals"))).counts.DENY === 3);
  return log;
}

test("a log of March", withBrowser, async (suite) => {
  const log = await logOfMarch(suite);
  const trust = log.trust();

  await suite.test("each filter narrows the list, and the address keeps the view", async (context) => {
    const page = await visit(context, log.url);
    await page.getByLabel("From (UTC)").fill("2026-03-02");
    await apply(page);
    await found(page, 62);
    await sees(tile(page, "Refusal rate"), "3.2%");
    await assertMarkupIsText(page);
    await page.getByRole("link", { name: "Older" }).click();
    await sees(page, "Before entry");
    assert.equal(await page.getByRole("region", { name: "Requests" }).getByRole("link").count(), 12);
    for (const [label, value, number] of [
      ["Issuer", TRIAL, 61],
      ["Model", "m1", 60],
      ["Outcome", "DENY", 0],
      ["Model", "", 1],
    ]) {
      await page.getByRole("combobox", { name: label }).selectOption(value);
      await apply(page);
      await found(page, number);
    }
    await page.getByRole("link", { name: "Clear all filters" }).click();
    await found(page, 63);
    await page.getByRole("link", { name: "A&B #1?" }).click();
    await found(page, 1);
    const again = await visit(context, page.url());
    await found(again, 1);
    assert.equal(await again.getByRole("combobox", { name: "Risk category" }).inputValue(), "A&B #1?");
    await assertFitsPhone(again);
    await page.goBack();
    await found(page, 63);
    await page.getByLabel("From (UTC)").fill("2026-03-02");
    await page.getByLabel("Until, not including").fill("2026-03-02");
    await apply(page);
    await sees(page.getByRole("alert"), "date range is empty");
  });

  await suite.test("by keyboard on a phone, a refusal leads to its record", async (context) => {
    const page = await visit(context, log.url);
    await page.setViewportSize({ width: 340, height: 700 });
    await tabTo(page, page.getByRole("link", { name: "Refusals" }));
    await page.keyboard.press("Enter");
    await found(page, 3);
    await tabTo(page, page.getByRole("combobox", { name: "Model" }));
    await page.keyboard.type("m1");
    await tabTo(page, page.getByRole("button", { name: "Show requests" }));
    await page.keyboard.press("Enter");
    await found(page, 1);
    await tabTo(page, page.getByRole("button", { name: "Download evidence pack" }));
    await tabTo(page, page.getByRole("link", { name: "2026-03-01 12:00:00 UTC" }));
    await page.keyboard.press("Enter");
    await sees(card(page, "Claims"), FORMULA);
    const record = await byBinary({ file: await downloaded(page, "Refusal record"), trust });
    assert.deepEqual([record.kind, record.valid], ["record", true]);
  });

  await suite.test("a prompt is hashed in the browser, and a miss says why", async (context) => {
    const page = await visit(context, `${log.url}/#/requests?from=2026-03-02`);
    const search = async (prompt, secret = "") => {
      await page.locator("main[aria-busy=false]").waitFor();
      if (!(await page.locator("#filter-prompt").isVisible())) await page.getByText("Search by prompt").click();
      await page.locator("#filter-prompt").fill(prompt);
      await page.getByLabel("The issuer's secret").fill(secret);
      await apply(page);
    };
    await search("plain words\n");
    await sees(page, "No request with this prompt was found");
    await sees(page, "1 request(s) have keyed hashes");
    await page.getByRole("link", { name: "1 request(s) with this prompt" }).click();
    await found(page, 1);
    await search("kept", "a wrong secret");
    await sees(page, "only under the right secret");
    await search("kept", SECRET);
    await sees(page.getByRole("region", { name: "Requests" }), "A&B #1?");
    for (const address of [page.url(), ...page.requests])
      assert.doesNotMatch(address, new RegExp(`kept|plain|secret|${sha256("kept")}`));
  });

  await suite.test("the CSV has every row and no formula, and the pack verifies", async (context) => {
    const page = await visit(context, `${log.url}/#/requests?to=2026-03-04`);
    await page.route("**/dashboard/requests?*", (route) =>
      route.continue({
        url: route
          .request()
          .url()
          .replace(/(&count=\d+)?$/, "&count=25"),
      }),
    );
    const lines = text(await downloaded(page, "Download CSV")).split("\r\n");
    assert.equal(new Set(lines).size, 1 + 62 + 1);
    assert.ok(lines[0].startsWith('\ufeff"timestamp","issuer","model-id","outcome","risk-category"'));
    assert.ok(lines[62].includes(`"m1","DENY","HATE","","'=HYPERLINK(""x"");'@SUM(1)"`), lines[62]);
    await sees(page, "Saved 62 request(s)");
    const pack = await byBinary({ file: await downloaded(page, "Download evidence pack"), trust });
    assert.deepEqual([pack.valid, pack.verdict, pack.counts.ATTEMPT], [true, "complete", 62]);

    await page.route("**/dashboard/requests?*", (route) =>
      route.fulfill({ json: { requests: [], next: null, counted: 5, size: 128 } }),
    );
    await page.getByRole("button", { name: "Download CSV" }).click();
    await sees(page.getByRole("alert"), "would lack some");
  });
});

test("a scoped token sees its own issuer, and saves scoped evidence", withBrowser, async (context) => {
  const log = await logOfMarch(context, ["--private"]);
  const [page, trust] = [await visit(context, log.url), log.trust()];
  await page.getByLabel("Auditor token").fill(await log.cli("auditor", "token", "one", "--issuer", OTHER));
  await page.keyboard.press("Enter");
  await sees(card(page, "Requests and outcomes"), "Your token reads no issuers but its own");
  await page.goto(`${log.url}/#/entry/1`);
  await sees(page.getByRole("alert"), "reads only some issuers' entries");
  await page.getByRole("link", { name: "Requests" }).click();
  await found(page, 1);
  assert.doesNotMatch(await page.locator("main").textContent(), /tallylog:trial|m1|A&B/);
  const pack = await byBinary({ file: await downloaded(page, "Download evidence pack"), trust });
  assert.deepEqual([pack.valid, pack.index, pack.scope.issuer], [true, "signed", OTHER]);
  await page.getByRole("link", { name: "2026-03-04 12:00:00 UTC" }).click();
  await page.locator("[data-layer=policy][data-status=passed]").waitFor();
  const record = await downloaded(page, "Refusal record");
  assert.deepEqual([(await byBinary({ file: record, trust })).valid, JSON.parse(text(record)).version], [true, 2]);
});
