// A real log that erases and expires, in the dashboard and on the verifier's page.

import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout } from "node:timers/promises";
import { assertFitsPhone, downloaded, MARKUP, upload, withBrowser } from "../support/browser.mjs";
import { card, sees, started, visit } from "../support/dashboard.mjs";
import { TRIAL } from "../support/log.mjs";
import { attempt, outcome, text } from "../support/make.mjs";
import { byBinary, byPage, essence } from "../support/verifiers.mjs";

const GONE = "Its statement is gone";

test("an erasure shows everywhere, and hides no second outcome", withBrowser, async (context) => {
  const log = await started(context);
  const [first, second] = [attempt(TRIAL), attempt(TRIAL)];
  const pasted = outcome("DENY", first, { "refusal-reason": "a pasted prompt" });
  await log.registerAll([first, pasted, second, outcome("DENY", second)]);
  const copy = await log.statement(2);
  await log.cli("erase", "2", "--reason", MARKUP, "--yes");

  const page = await visit(context, log.url);
  await sees(page, "Erased entries: 1");
  await sees(card(page, "Recent entries"), "Erased or expired");
  await page.goto(`${log.url}/#/requests`);
  await sees(page.getByRole("region", { name: "Requests" }), "Outcome erased");
  assert.match(text(await downloaded(page, "Download CSV")), /"erased"/);
  const pack = await downloaded(page, "Download evidence pack");
  await page.goto(`${log.url}/#/entry/2`);
  await sees(card(page, GONE), MARKUP);
  await sees(card(page, GONE), "Checked with the server's own keys");
  await assertFitsPhone(page);

  await page.route("**/entries/1.3/statement", (route) => route.fulfill({ status: 410, json: { detail: "erased" } }));
  await page.getByRole("link", { name: "Next" }).click();
  await sees(page.getByRole("alert"), "no notice says that it was erased");
  await page.unrouteAll();

  await log.cli("erase", String(await log.register(outcome("GENERATE", second))), "--reason", "to hide it", "--yes");
  await page.goto(`${log.url}/#/entry/4`);
  await page.getByRole("button", { name: "Refusal record" }).click();
  await sees(page.getByRole("alert"), "entry 6 was about this attempt, and has been erased");

  await page.getByRole("link", { name: "Offline verifier" }).click();
  await page.setInputFiles("#trust-file", upload(log.trust()));
  await page.setInputFiles("#evidence-file", upload(pack));
  const banner = page.locator("#result .banner");
  await sees(banner, "the log has forgotten entries");
  await sees(page.getByRole("region", { name: "The operator's notices" }), "onerror");
  await assertFitsPhone(page);
  await page.getByText("Rules of the audit").click();
  await page.getByLabel("Take the operator's word").check();
  await sees(banner, "What the erased entries held is the operator's word");
  await page.getByLabel("Take the operator's word").uncheck();
  await sees(banner, "the log has forgotten entries");
  await page.setInputFiles("#held-file", upload(copy));
  await sees(banner, "Complete within the scope");
});

test("an expiry shows, and both verifiers judge the server's packs alike", withBrowser, async (context) => {
  const log = await started(context);
  const refuse = (asked = attempt(TRIAL, { timestamp: new Date().toISOString() })) =>
    log.registerAll([asked, outcome("DENY", asked)]);
  await refuse();
  // The log's clock counts whole seconds.
  await setTimeout(2000 - (Date.now() % 1000));
  const cut = String(Math.floor(Date.now() / 1000));
  await refuse();
  await log.cli("expire", "--before", cut, "--yes");

  const page = await visit(context, log.url);
  await sees(page, "Entries before 3 have expired");
  await page.goto(`${log.url}/#/entry/1`);
  await sees(card(page, GONE), "It has expired, as announced in entry 5");
  for (const scoped of [[], ["--scoped"]]) {
    const inputs = { file: await log.output("pack", "--issuer", TRIAL, ...scoped), trust: log.trust() };
    const later = { issuer: TRIAL, from: new Date(1000 * cut).toISOString() };
    for (const [question, verdict] of [
      [{}, "partial"],
      [later, "complete"],
    ]) {
      const [ours, theirs] = await Promise.all([byPage, byBinary].map((by) => by({ ...inputs, question })));
      assert.equal(ours.verdict, verdict);
      assert.deepEqual(essence(ours), essence(theirs));
    }
  }
});
