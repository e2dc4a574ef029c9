// The verifier page, opened as a file with no network.

import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { join, resolve } from "node:path";
import { test } from "node:test";
import { pathToFileURL } from "node:url";
import { answer, refusal, request } from "../conformance/events.mjs";
import { casesOf, GROUPS } from "../corpus/index.mjs";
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
import { CASES, expectedOf, foundIn, inputsOf } from "../support/conformance.mjs";
import { Log, tallylog, TRIAL } from "../support/log.mjs";
import { DAY, MadeLog, MARCH, TRUST } from "../support/made-log.mjs";
import { attempt, bytes, flipped, outcome, sha256, text } from "../support/make.mjs";
import { needsVectors, VECTORS } from "../support/outside.mjs";

const PAGE = pathToFileURL(resolve("../server/assets/verify.html")).href;

async function open(context) {
  const page = await newPage(context, { offline: true });
  await page.goto(PAGE);
  return page;
}

const SLOTS = ["evidence", "trust", "issuer", "receipt", "content", "known", "held", "tsa-root", "vouched-by"];
const FIELDS = {
  issuer: "ask-issuer",
  max_lag: "max-lag",
  allow_unread: "allow-unread",
  accept_erased: "accept-erased",
  prompt_secret: "prompt-secret",
};

/** Drops files on the page's slots, fills its fields, empties the others, and gives what the page then shows. */
function drop(page, { file, keys, id, witness, quorum, question = {}, ...beside }) {
  const given = { ...beside, evidence: file, issuer: keys };
  const slots = SLOTS.map((slot) => [slot, given[slot] && text(given[slot], "base64")]);
  const asked = Object.entries(question).map(([name, value]) => [
    FIELDS[name] ?? name,
    typeof value === "number" ? `${value}s` : value,
  ]);
  const typed = { expected: id, witnesses: witness && text(witness), quorum, ...Object.fromEntries(asked) };
  const work = async ([files, values]) => {
    for (const field of document.querySelectorAll("input:not([type=file]), textarea"))
      field[field.type === "checkbox" ? "checked" : "value"] = values[field.id] ?? "";
    for (const slot of document.querySelectorAll(".slot.filled")) slot.querySelector("button").click();
    for (const [slot, base64] of files.filter(([, given]) => given !== undefined).reverse()) {
      const dataTransfer = new DataTransfer();
      dataTransfer.items.add(new File([Uint8Array.from(atob(base64), (character) => character.charCodeAt(0))], slot));
      document
        .getElementById(slot)
        .dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true, cancelable: true }));
    }
    const result = document.getElementById("result");
    while (result.dataset.state === "busy") await new Promise((done) => setTimeout(done, 2));
    const failed = result.querySelector("[data-status=failed]");
    const banner = result.querySelector(".banner");
    return {
      result: failed ? `fails ${failed.dataset.layer}` : result.dataset.state,
      isGreen: banner.classList.contains("good"),
      says: banner.textContent,
      state: result.dataset.state,
    };
  };
  return page.evaluate(work, [slots, typed]);
}

test("every kind of evidence gets its verdict", withBrowser, async (context) => {
  const page = await open(context);
  for (const group of Object.keys(GROUPS)) {
    for (const one of await casesOf(group)) {
      const { result, isGreen, says } = await drop(page, one);
      // A pack may hold the verifier, which names that format too.
      const isFork = !text(one.file).startsWith("PK") && text(one.file).includes("tallylog-fork-proof");
      const isGoodNews = one.page === "valid" && !isFork && one.name !== "an unpinned seal";
      assert.deepEqual({ result, isGreen }, { result: one.page, isGreen: isGoodNews }, `${one.name}: ${says}`);
    }
  }
  assert.deepEqual(page.requests, [PAGE]);
});

const saved = async (page) => JSON.parse(text(await downloaded(page, "Save the verdict as JSON")));

test("the conformance corpus, through the page's own fields", withBrowser, async (context) => {
  const page = await open(context);
  // A browser starts only a few downloads in a second, so the saved verdict is read where it is made.
  await page.evaluate(() => {
    URL.createObjectURL = (blob) => ((window.saved = blob), "");
    HTMLAnchorElement.prototype.click = () => {};
  });
  for (const one of CASES) {
    const { state, isGreen, says } = await drop(page, inputsOf(one));
    const read = () => (document.getElementById("save").click(), window.saved.text());
    const verdict = state === "unable" ? undefined : JSON.parse(await page.evaluate(read));
    assert.deepEqual(
      { ...foundIn(verdict, one), isGreen },
      { ...expectedOf(one), isGreen: one.outcome === "valid" },
      `${one.name}: ${says}`,
    );
  }
});

test(
  "the public CAP-SRP files, registered and packed",
  withBrowser.skip ? withBrowser : needsVectors(),
  async (context) => {
    const [page, log] = [await open(context), await Log.start()];
    context.after(log.stop);
    const set = (name) => `cap-spec/completeness/test-00${name}.json`;
    const sets = [
      [set("1-valid-chain"), [3, 1, 2, 0]],
      [set("2-missing-outcome"), [2, 0, 1, 0], "missing_outcome 003"],
      [set("3-orphan-outcome"), [1, 1, 1, 0], "orphan_outcome 099"],
      [set("4-duplicate-outcome"), [3, 1, 3, 0], "multiple_outcomes 003"],
      [set("5-gen-error-outcome"), [3, 1, 1, 1]],
      ["cap-srp", [3, 1, 1, 1]],
      // One of its attempts has a hash that is no hash, and is refused.
      ["cap-spec/examples", [1, 1, 1, 0], "orphan_outcome 003"],
    ];
    for (const [at, [path, expected, ...findings]] of sets.entries()) {
      const issuer = `urn:set:${at}`;
      const register = ["register", join(VECTORS, "refusal", path), "--token", await log.addIssuer(issuer)];
      const { code, stderr } = await tallylog(log.dir, [...register, "--input-type", "text", "--url", log.url]);
      assert.equal(code, path === "cap-spec/examples" ? 1 : 0, stderr);
      const file = await log.output("pack", "--issuer", issuer, "--grace", "0s");
      const { says } = await drop(page, { file, trust: log.trust(), question: { issuer } });
      assert.match(
        says,
        findings.length > 0 ? /^Authentic, and it shows violations/ : /^Complete for your question/,
        path,
      );
      const { counts, findings: found } = await saved(page);
      const named = found.map(({ kind, event_id }) => `${kind} ${event_id.slice(-3)}`);
      assert.deepEqual([Object.values(counts), named], [expected, findings], path);
    }
  },
);

test("was this request refused?", withBrowser, async (context) => {
  const keyed = `hmac-sha256:${createHmac("sha256", "the secret").update("a keyed prompt").digest("hex")}`;
  const hashed = (prompt) => ({ "prompt-hash": `sha256:${sha256(prompt)}` });
  const asked = request(1, MARCH, hashed("two\r\nlines"));
  const log = new MadeLog()
    .at(MARCH - DAY, ...refusal(3, MARCH - DAY, hashed("last month's")))
    .at(
      MARCH,
      asked,
      answer("DENY", asked, { "risk-category": MARKUP }),
      ...refusal(2, MARCH, { "prompt-hash": keyed }),
    );
  const page = await open(context);
  await drop(page, { file: await log.pack({ from: MARCH }), trust: TRUST });
  await page.getByText("Was this request refused?").click();
  const shown = async (label, value) => {
    await page.getByLabel(label, { exact: true }).fill(value);
    await page.locator("#result:not([data-state=busy])").waitFor();
    return page.locator("#result").textContent();
  };
  assert.match(await shown("The prompt", "two\nlines"), /in the scope: 1\. Refused, with no other outcome: 1\./);
  await assertMarkupIsText(page);
  assert.match(await shown("The prompt", "last month's"), /No request with this prompt.*outside the window.*entry 1\./);
  assert.match(await shown("From (UTC)", "2026-02-01"), /in the scope: 1\./);
  assert.match(
    await shown("The prompt", "a keyed prompt"),
    /No request with this prompt.*1 request\(s\) have keyed hashes/,
  );
  const secret = "The issuer's secret, if its hashes are keyed";
  assert.match(await shown(secret, "another"), /No request with this prompt.*only under the right secret/);
  assert.match(await shown(secret, "the secret"), /Refused, with no other outcome: 1\./);
  await assertFitsPhone(page);
  assert.doesNotMatch(JSON.stringify(await saved(page)), /the secret|keyed prompt|hmac-sha256:/);
  for (const [value, cause] of Object.entries({
    2026: /must be a date/,
    "2026-02-30": /RFC 3339/,
    "2026-03-01T09:00:00": /no time zone/,
  }))
    assert.match(await shown("From (UTC)", value), new RegExp(`Nothing was checked.*From \\(UTC\\).*${cause.source}`));
});

test("with a real log", withBrowser, async (suite) => {
  const log = await Log.start();
  suite.after(log.stop);
  const request = attempt(TRIAL, { "event-id": MARKUP, [MARKUP]: "\u202egnp.exe" });
  const index = await log.register(request);
  await log.register(outcome("DENY", request, { "risk-category": MARKUP }));
  await log.register(outcome("DENY", request));
  const [file, trust] = [await log.statement(index), log.trust()];

  await suite.test("an issuer's markup stays text", async (context) => {
    const page = await open(context);
    for (const evidence of [await log.output("pack"), file]) {
      await drop(page, { file: evidence, trust });
      await assertMarkupIsText(page);
      await assertFitsPhone(page);
    }
    assert.match(await page.locator("main").textContent(), /\\u\{202e\}gnp/);
  });

  await suite.test("its policy lets no other script run and nothing out", async (context) => {
    const page = await newPage(context);
    await page.goto(PAGE);
    const blocked = await page.evaluate(async (url) => {
      const tries = [
        () => fetch(url, { mode: "no-cors" }),
        () => (document.body.innerHTML = "<b>"),
        () => (document.createElement("script").text = "1"),
      ];
      return (await Promise.allSettled(tries.map(async (one) => one()))).map(({ status }) => status);
    }, `${log.url}/healthz`);
    assert.deepEqual(blocked, ["rejected", "rejected", "rejected"]);
    page.faults.length = 0;
  });

  await suite.test("it works by keyboard, as the log serves it", async (context) => {
    const page = await newPage(context);
    page.on("filechooser", () => {});
    await page.goto(`${log.url}/verify.html`);
    for (const [slot, contents] of [
      ["evidence", file],
      ["trust", trust],
    ]) {
      await tabTo(page, page.locator(`#${slot}-file`));
      const [chooser] = await Promise.all([page.waitForEvent("filechooser"), page.keyboard.press("Space")]);
      await chooser.setFiles(upload(contents));
    }
    await page.getByRole("status").getByText("Verified", { exact: true }).waitFor({ state: "attached" });
    await tabTo(page, page.locator("#save"));
    const { valid, checks } = JSON.parse(text(await downloaded(page, "Save the verdict as JSON")));
    assert.deepEqual([valid, checks[0].name], [true, "receipt"]);
  });

  await suite.test("a key that cannot be read stops it", async (context) => {
    const page = await open(context);
    assert.match(
      (await drop(page, { file, trust, keys: bytes("not a key") })).says,
      /Nothing was checked.*issuer's keys cannot be read/,
    );
    assert.match((await drop(page, { file: trust, trust })).says, /holds keys/);
  });

  await suite.test("a slow verdict never stands beside newer inputs", async (context) => {
    const page = await open(context);
    await page.evaluate(() => {
      const verify = crypto.subtle.verify.bind(crypto.subtle);
      const released = new Promise((resolve) => (window.release = resolve));
      crypto.subtle.verify = async (...args) => {
        crypto.subtle.verify = async (...later) => verify(...later).finally(() => window.calls++);
        window.calls = 0;
        return released.then(() => verify(...args));
      };
    });
    await page.setInputFiles("#trust-file", upload(trust));
    await page.setInputFiles("#evidence-file", upload(file));
    await page.waitForFunction(() => window.calls === 0);
    await page.setInputFiles("#evidence-file", upload(flipped(file)));
    await page.locator("[data-state=invalid]").waitFor();
    await page.evaluate(async () => {
      const before = window.calls;
      window.release();
      while (window.calls === before) await new Promise((done) => setTimeout(done, 2));
    });
    assert.equal(await page.locator("#result").getAttribute("data-state"), "invalid");
  });

  await suite.test("it pauses in a pack, so that its progress can be drawn", async (context) => {
    const page = await open(context);
    await page.evaluate(() => {
      const look = () => (window.drawn ||= document.querySelector("progress") !== null);
      const observer = new MutationObserver(() => document.querySelector("progress") && setTimeout(look));
      observer.observe(document.body, { childList: true, subtree: true });
    });
    // More than one batch, and no signature to wait for.
    await log.registerAll(Array.from({ length: 300 }, () => attempt(TRIAL)));
    await drop(page, { file: await log.output("pack", "--issuer", "urn:tallylog:other"), trust });
    assert.equal(await page.evaluate(() => window.drawn), true);
  });

  await suite.test("over plain HTTP it says what to do", async (context) => {
    const page = await newPage(context);
    await page.goto(`${log.url.replace("127.0.0.1", PLAIN_HOST)}/verify.html`);
    assert.match(await page.locator(".banner").textContent(), /Save this page/);
  });
});
