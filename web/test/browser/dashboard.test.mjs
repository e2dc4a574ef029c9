// The dashboard, as the real binary serves it.

import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { test } from "node:test";
import { readReceipt } from "../../src/log/receipt.ts";
import { twins } from "../corpus/forks.mjs";
import {
  assertFitsPhone,
  assertMarkupIsText,
  downloaded,
  MARKUP,
  newPage,
  PLAIN_HOST,
  tabTo,
  upload,
  withBrowser,
} from "../support/browser.mjs";
import { card, sees, started, tile, visit } from "../support/dashboard.mjs";
import { listen, Log, newFolder, TRIAL, waitFor } from "../support/log.mjs";
import { attempt, bytes, flipped, forged, outcome, replaced, Signer, text, unzip } from "../support/make.mjs";
import { startAuthority } from "../support/tsa.mjs";
import { needs, program } from "../support/outside.mjs";
import { byBinary } from "../support/verifiers.mjs";

async function search(page, query) {
  await page.getByRole("searchbox").fill(query);
  await page.keyboard.press("Enter");
}

test(
  "an empty log shows a command that sends the first event, and then shows the event",
  withBrowser.skip ? withBrowser : needs("curl", program("curl")),
  async (context) => {
    const log = await started(context);
    const page = await visit(context, log.url);
    const answer = execSync(await page.locator("#first-event").textContent(), {
      cwd: log.dir,
      stdio: "pipe",
      env: { ...process.env, no_proxy: "*" },
    });
    assert.deepEqual(
      text(answer)
        .split("\n")
        .filter(Boolean)
        .map((line) => JSON.parse(line).index),
      [1, 2],
    );
    await page.getByRole("button", { name: "Download the head" }).focus();
    await sees(card(page, "Recent entries"), "first-request");
    await sees(tile(page, "Refusal rate"), "100.0%");
    await sees(page, "Extends the head of");
    assert.equal(await page.evaluate(() => document.activeElement.textContent), "Download the head");
  },
);

test("a log with events", withBrowser, async (suite) => {
  const log = await started(suite);
  const signer = new Signer("ES256");
  await log.addIssuer(MARKUP, signer.pem);
  const [refused, answered] = [attempt(MARKUP, { [MARKUP]: MARKUP }), attempt(TRIAL)];
  const index = await log.register(signer.statement(MARKUP, refused));
  await log.register(signer.statement(MARKUP, outcome("DENY", refused, { "risk-category": MARKUP })));
  await log.registerAll([
    answered,
    outcome("GENERATE", answered),
    outcome("ERROR", answered),
    ...Array.from({ length: 10 }, () => attempt(TRIAL)),
  ]);
  const trust = log.trust();

  await suite.test("the overview has the figures, and says whose word they are", async (context) => {
    const page = await visit(context, log.url);
    await sees(card(page, "Open findings"), "Multiple outcomes: 1");
    const figures = await Promise.all(
      ["Attempts", "Refused", "Generated", "Errors", "Refusal rate", "Open findings"].map((name) =>
        tile(page, name).textContent(),
      ),
    );
    assert.deepEqual(figures, ["12", "1", "1", "1", "50.0%", "1"]);
    for (const title of [
      "Witnesses",
      "Time stamps",
      "Requests and outcomes",
      "Issuers",
      "Open findings",
      "Recent entries",
    ])
      await sees(card(page, title), "Server's word");
    await sees(card(page, "Signed head"), "with the server's own keys");
    assert.equal(await page.locator(".badge.good").count(), 0);
    await assertMarkupIsText(page);
    await assertFitsPhone(page);

    await card(page, "Issuers").getByRole("link", { name: MARKUP }).click();
    await page.getByRole("heading", { name: MARKUP }).waitFor();
    await sees(tile(page, "Refusal rate"), "100.0%");
    await assertMarkupIsText(page);
    assert.deepEqual(
      page.requests.filter((url) => !url.startsWith(log.url)),
      [],
    );
  });

  await suite.test("only pinned keys earn the word verified, and another log's keys fail", async (context) => {
    const page = await visit(context, log.url);
    await page.setInputFiles("#pin", upload("{}"));
    await sees(page.getByRole("alert"), "Keys must be an array");
    await page.setInputFiles("#pin", upload(trust));
    await sees(page, "Verified with your pinned keys");
    await page.reload();
    await page.getByRole("button", { name: "Unpin the keys" }).click();
    await sees(page, "with the server's own keys");
    await page.setInputFiles("input#pin", upload((await started(context)).trust()));
    await sees(page.getByRole("alert"), "The head does not verify");
    await page.goto(`${log.url}/#/entry/${index}`);
    await sees(card(page, "Checks"), "Failed in this browser");
  });

  await suite.test("an entry has its claims, its other half, its path and downloads that verify", async (context) => {
    const page = await visit(context, `${log.url}/#/entry/${index}`);
    await sees(card(page, "Claims"), refused["prompt-hash"]);
    await sees(card(page, "Its other half"), "DENY");
    assert.equal(await page.locator(".layers li:not([data-status=passed])").count(), 0);
    assert.equal(await page.locator("[data-layer=issuer_signature]").count(), 1);
    await assertMarkupIsText(page);

    const { valid, head } = await byBinary({
      file: await downloaded(page, "Transparent statement"),
      receipt: await downloaded(page, "Receipt"),
      trust,
    });
    assert.deepEqual([valid, await page.locator(".path .end title").first().textContent()], [true, head.root]);
    assert.deepEqual(JSON.parse(text(await downloaded(page, "Payload"))), refused);
    const record = await byBinary({ file: await downloaded(page, "Refusal record"), trust });
    assert.deepEqual([record.kind, record.valid], ["record", true]);
    await assertFitsPhone(page);
    await page.goto(`${log.url}/#/entry/0`);
    await sees(page.locator("[data-layer=policy][data-status=passed]"), "policy statement(s)");
  });

  await suite.test("search takes an entry, a digest or an attempt's id", async (context) => {
    const page = await visit(context, log.url);
    const { digest } = await byBinary({ file: await log.statement(index + 1), trust });
    for (const [query, title] of [
      [` 1.${index} `, `Entry ${index}: ATTEMPT`],
      [digest.toUpperCase(), `Entry ${index + 1}: DENY`],
      [MARKUP, `Search: ${MARKUP}`],
    ]) {
      await search(page, query);
      await page.getByRole("heading", { name: title }).waitFor();
    }
    await sees(page, "No entry has this number");
    await assertMarkupIsText(page);
    await search(page, refused["event-id"].toUpperCase());
    await sees(card(page, "Results"), "DENY");
    assert.deepEqual(await card(page, "Results").getByRole("link").allTextContents(), [`${index}`, `${index + 1}`]);
    await page.goto(`${log.url}/#/entry/999`);
    await sees(page.getByRole("alert"), "There is no entry");
  });

  await suite.test("it works by keyboard", async (context) => {
    const page = await visit(context, log.url);
    await tabTo(page, page.getByRole("button", { name: "Days" }));
    await page.keyboard.press("Enter");
    await page.locator("#step-86400[aria-pressed=true]:focus").waitFor();
    await tabTo(page, page.getByRole("link", { name: "Older entries" }));
    await page.keyboard.press("Enter");
    await page.locator("h1:focus", { hasText: "Entries before" }).waitFor();
    await tabTo(page, page.getByRole("link", { name: `${index}`, exact: true }));
    await page.keyboard.press("Enter");
    await page.locator("h1:focus", { hasText: `Entry ${index}` }).waitFor();
    await tabTo(page, page.getByRole("button", { name: "Refusal record" }));
  });

  await suite.test("a server that alters its answers is caught", async (context) => {
    const [page, genuine] = [await newPage(context), await log.statement(index)];
    const lies = { receipt: replaced(genuine, "prompt-hash", "prompt-hask"), entry: await log.statement(index + 1) };
    for (const [layer, body] of Object.entries(lies)) {
      await page.route(`**/entries/1.${index}/statement`, (route) => route.fulfill({ body: Buffer.from(body) }), {
        times: 1,
      });
      await page.goto(`${log.url}/?${layer}#/entry/${index}`);
      await page.locator(`[data-layer=${layer}][data-status=failed]`).waitFor();
    }
    const body = Buffer.from(flipped(await log.get("/sth")));
    await page.route("**/sth", (route) => route.fulfill({ body }));
    await page.goto(log.url);
    await sees(card(page, "Signed head"), "Failed in this browser");
  });

  await suite.test("a count that is under way shows its progress", async (context) => {
    const page = await newPage(context);
    const body = JSON.stringify({ ...JSON.parse(text(await log.get("/dashboard/figures"))), counted: 5, size: 1000 });
    await page.route("**/dashboard/figures", (route) => route.fulfill({ body }));
    await page.goto(log.url);
    await sees(page, "has read 5 of 1,000 entries");
    await page.unrouteAll();
    await page.getByRole("progressbar").waitFor({ state: "detached" });
  });

  await suite.test("over plain HTTP it shows the log, and claims no check", async (context) => {
    const page = await visit(context, log.url.replace("127.0.0.1", PLAIN_HOST));
    await sees(card(page, "Signed head"), "Not checked");
    await search(page, String(index));
    await sees(card(page, "Claims"), refused["prompt-hash"]);
    await sees(page, "nothing here was checked");
  });
});

test("a log that changes its history is caught by a browser that saw the old one", withBrowser, async (context) => {
  const [log, twin] = await twins();
  context.after(() => Promise.all([log.stop(), twin.stop()]));
  await log.registerAll([attempt(TRIAL), attempt(TRIAL)]);
  await twin.registerAll([attempt(TRIAL), attempt(TRIAL), attempt(TRIAL)]);
  const page = await visit(context, log.url);
  await sees(page, "first head of this log");
  let behind = twin;
  await page.route("**/*", async (route) =>
    route.fulfill({ response: await route.fetch({ url: route.request().url().replace(log.url, behind.url) }) }),
  );
  for (let visits = 0; visits < 2; visits++) {
    await page.reload();
    await sees(page.getByRole("alert"), "does not extend the head");
  }
  const heads = [
    twin.write("old", await downloaded(page, "Download the earlier head")),
    twin.write("new", await downloaded(page, "Download the head")),
  ];
  const proof = await byBinary({ file: await twin.output("compare", ...heads), trust: log.trust() });
  assert.deepEqual([proof.kind, proof.valid], ["fork_proof", true]);

  await twin.cli("key", "rotate");
  await twin.cli("key", "revoke", readReceipt(twin.read("old")).envelope.kid);
  await page.reload();
  await sees(page.getByRole("alert"), "does not extend the head");
  behind = await started(context);
  await page.reload();
  await sees(page, "it saw a log with other keys");
  await page.unrouteAll({ behavior: "ignoreErrors" });
});

test("an older head of the same history is no alarm, and one from the future is", withBrowser, async (context) => {
  const log = await started(context);
  const older = await log.get("/sth");
  await log.register(attempt(TRIAL));
  const page = await visit(context, log.url);
  await sees(page, "first head of this log");
  await page.route("**/sth", (route) => route.fulfill({ body: Buffer.from(older) }));
  await page.reload();
  await sees(page, "older than the one of 2 entries");
  assert.equal(await page.getByRole("alert").count(), 0);
  await page.unrouteAll();
  await page.reload();
  await sees(page, "Extends the head of 2 entries");
  await page.clock.setFixedTime(Date.now() - 3_600_000);
  await page.reload();
  await sees(page.getByRole("alert"), "from the future");
});

test("a refusal with a second outcome gets no record", withBrowser, async (context) => {
  const [log, request] = [await started(context), attempt(TRIAL)];
  await log.registerAll([request, outcome("DENY", request), outcome("GENERATE", request)]);
  await waitFor("the count", async () => JSON.parse(text(await log.get("/dashboard/figures"))).counted === 4);
  const page = await visit(context, `${log.url}/#/entry/2`);
  await sees(card(page, "Downloads"), "more than one outcome");
  assert.equal(await page.getByRole("button", { name: "Refusal record" }).count(), 0);
});

test("figures that an audit would not call complete say so", withBrowser, async (context) => {
  const [log, signer] = [await started(context), new Signer("EdDSA")];
  await log.addIssuer("urn:a", signer.pem);
  const request = attempt("urn:a");
  for (const payload of [request, outcome("DENY", request), bytes("filed under the attempt's subject")])
    await log.register(signer.statementAbout("urn:a", `urn:uuid:${request["event-id"]}`, payload));
  const { kid } = JSON.parse(text(log.trust())).keys.find(({ role }) => role === "gateway");
  await log.cli("key", "rotate", "--role", "gateway");
  await log.cli("key", "revoke", kid);
  const page = await visit(context, log.url);
  await sees(card(page, "Requests and outcomes"), "Unread entries: 1.");
  await sees(card(page, "Unread entries"), request["event-id"]);
  await sees(card(page, "Requests and outcomes"), "A gateway key was revoked");
  await assertFitsPhone(page);
  const figures = { ...JSON.parse(text(await log.get("/dashboard/figures"))), clock_resets: [3] };
  await page.route("**/dashboard/figures*", (route) => route.fulfill({ json: figures }));
  await page.reload();
  await sees(card(page, "Requests and outcomes"), "set the log's clock back at entry 3");
});

test("a private log shows its head to all, and its statements to auditors", withBrowser, async (context) => {
  const log = await started(context, ["--private"]);
  await log.register(attempt(TRIAL, { "event-id": "a-secret" }));
  const page = await visit(context, log.url);
  const unlock = async (token) => {
    await page.getByLabel("Auditor token").fill(token);
    await page.keyboard.press("Enter");
  };
  await sees(card(page, "Signed head"), "2 entries");
  await unlock(log.secret("trial-issuer"));
  await sees(page.getByRole("alert"), "did not accept that token");
  assert.doesNotMatch(await page.locator("main").textContent(), /a-secret|urn:tallylog:trial/);
  await unlock(log.secret("auditor"));
  await sees(card(page, "Recent entries"), "a-secret");
  await page.getByRole("button", { name: "Forget my token" }).click();
  await sees(page, "This log is private");
  await page.goto(`${log.url}/#/entry/1`);
  await sees(page, "For auditors only");
  await unlock(log.secret("auditor"));
  await sees(card(page, "Claims"), "a-secret");
  const kept = await page.evaluate(() => JSON.stringify(localStorage));
  assert.ok(![kept, ...page.requests].some((place) => place.includes(log.secret("auditor"))));
});

test(
  "a time stamp shows, and the verifier's page checks its token, also after the key was revoked",
  withBrowser.skip ? withBrowser : needs("openssl", program("openssl")),
  async (context) => {
    const { url: authority, root } = await startAuthority(context);
    const log = await started(context, ["--tsa", authority]);
    await waitFor("a stamp", async () => (await fetch(`${log.url}/timestamps/latest`)).ok);
    const page = await visit(context, log.url);
    await sees(card(page, "Time stamps"), authority);
    assert.equal(JSON.parse(text(await downloaded(page, "Download the stamp"))).format, "tallylog-stamped-head");
    await page.getByRole("link", { name: "Offline verifier" }).click();
    await page.setInputFiles("#trust-file", upload(log.trust()));
    const { kid } = JSON.parse(text(log.trust())).keys.find(({ role }) => role === "receipt");
    await log.cli("key", "rotate");
    await log.cli("key", "revoke", kid);
    await page.setInputFiles("#evidence-file", upload(await log.output("pack")));
    await sees(page.locator("[data-layer=time_stamps][data-status=not_checked]"), "none is from a trusted authority");
    await page.setInputFiles("#tsa-root-file", upload(root));
    await sees(page.locator("[data-layer=time_stamps][data-status=passed]"), "an authority shows");
  },
);

for (const algorithm of ["ed25519", "ml-dsa-44"])
  test(`a witness's ${algorithm} cosignature shows`, withBrowser, (context) => showsCosignature(context, algorithm));

async function showsCosignature(context, algorithm) {
  const first = await Log.start();
  await first.stop();
  const folder = newFolder();
  const witness = await listen(folder, [
    "witness",
    "--listen",
    "127.0.0.1:0",
    "--name",
    "witness.example/w1",
    "--log",
    first.path("tallylog-data/trust.json"),
    "--algorithm",
    algorithm,
    "--key-out",
    first.path("witness.key"),
  ]);
  const log = await Log.start(["--witness", `${witness.url}=witness.key`], first.dir);
  context.after(() => Promise.all([log.stop(), witness.stop()]));
  await waitFor("a cosignature", async () => JSON.parse(text(await log.get("/dashboard/status"))).witnesses[0].size);
  const page = await visit(context, log.url);
  await sees(card(page, "Witnesses"), "witness.example/w1");
  await sees(card(page, "Witnesses"), "Cosigned all entries");
  await page.getByRole("link", { name: "Offline verifier" }).click();
  await page.setInputFiles("#trust-file", upload(log.trust()));
  const pack = await log.output("pack", "--witness", "witness.key");
  await page.setInputFiles("#evidence-file", upload(pack));
  await page.getByText("Witnesses, monitors and time stamps").click();
  await page.getByLabel("Witnesses that must have cosigned").fill(text(log.read("witness.key")));
  const layer = (status) => page.locator(`[data-layer=witnesses][data-status=${status}]`);
  const unable = page.getByText("this browser cannot check ML-DSA-44").first();
  await layer("passed").or(unable).waitFor();
  if (await unable.isVisible()) return context.skip("this Chromium has no ML-DSA-44");
  await sees(layer("passed"), "witness.example/w1");
  const spoil = (note) =>
    text(note).replace(/(— witness\S+ \S{40})(.)/, (_, kept, own) => kept + (own === "A" ? "B" : "A"));
  await page.setInputFiles(
    "#evidence-file",
    upload(forged(await unzip(pack), { "checkpoint.txt": (note) => bytes(spoil(note)) })),
  );
  await sees(layer("failed"), "does not verify");
}
