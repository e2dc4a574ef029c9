// The verifier page, opened as a file with no network.

import assert from "node:assert/strict";
import { resolve } from "node:path";
import { test } from "node:test";
import { pathToFileURL } from "node:url";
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
import { Log, TRIAL } from "../support/log.mjs";
import { attempt, bytes, flipped, outcome, text } from "../support/make.mjs";

const PAGE = pathToFileURL(resolve("../server/assets/verify.html")).href;

async function open(context) {
  const page = await newPage(context, { offline: true });
  await page.goto(PAGE);
  return page;
}

/** Drops files on the page's slots, empties the others, and gives what the page then shows. */
function drop(page, { file, trust, keys, receipt, content, id = "" }) {
  const slots = Object.entries({ evidence: file, trust, issuer: keys, receipt, content }).map(([slot, contents]) => [
    slot,
    contents && text(contents, "base64"),
  ]);
  const work = async ([files, expected]) => {
    document.getElementById("expected").value = expected;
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
    };
  };
  return page.evaluate(work, [slots, id]);
}

test("every kind of evidence gets its verdict", withBrowser, async (context) => {
  const page = await open(context);
  for (const group of Object.keys(GROUPS)) {
    for (const one of await casesOf(group)) {
      const { result, isGreen, says } = await drop(page, one);
      const isGoodNews =
        one.page === "valid" && !text(one.file).includes("tallylog-fork-proof") && one.name !== "an unpinned seal";
      assert.deepEqual({ result, isGreen }, { result: one.page, isGreen: isGoodNews }, `${one.name}: ${says}`);
    }
  }
  assert.deepEqual(page.requests, [PAGE]);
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
