// Seeded logs, packs and questions, on which the page and `tallylog verify` must agree in every figure.

import assert from "node:assert/strict";
import { sign } from "node:crypto";
import { test } from "node:test";
import { encodeCbor } from "../src/encoding/cbor.ts";
import { Members, Tagged } from "../src/encoding/value.ts";
import { Certificate } from "../src/x509/certificate.ts";
import { answer, id, refusal, request } from "./conformance/events.mjs";
import { disguises } from "./conformance/unread.mjs";
import { certifiedLog } from "./corpus/certificates.mjs";
import { date, HOUR, ISSUER, KEYS, MadeLog, MARCH, OTHER_ISSUER, partsOf, TRUST } from "./support/made-log.mjs";
import { Scoped } from "./support/made-scoped.mjs";
import { bytes, flipped, seeded, text } from "./support/make.mjs";
import { needs, program } from "./support/outside.mjs";
import { AUTHORITY, certificate, stamp, STAMPER } from "./support/pki.mjs";
import { byBinary, byPage, essence } from "./support/verifiers.mjs";

const ROUNDS = Number(process.env.ROUNDS ?? 25);
/** Around the limits of 300, 301 and 600 seconds. */
const STEPS = [0, 1, 299, 300, 301, 302, 600, 601, HOUR];

async function agreed(inputs, label) {
  const [ours, theirs] = await Promise.all([byPage(inputs), byBinary(inputs)]);
  assert.equal(ours?.verdict, theirs?.verdict, `${label}: ${JSON.stringify([ours?.checks, theirs?.checks])}`);
  if (ours && ours.verdict !== "unverifiable") assert.deepEqual(essence(ours), essence(theirs), label);
  return ours;
}

function drawing(seed) {
  const draw = seeded(seed);
  const pick = (list) => list[draw(list.length)];
  return { draw, pick, maybe: (value) => (draw(2) ? value : undefined) };
}

function randomLog({ draw, pick }) {
  const log = new MadeLog();
  let [time, count] = [MARCH, 0];
  const dated = () => {
    const seconds = time + pick([0, 0, 0, -1, -1, 1]) * pick(STEPS);
    return pick([seconds, seconds, seconds + 0.25, date(seconds).replace("Z", pick([".2Z", ".25Z", ".250001Z"]))]);
  };
  const mischief = () => {
    const asked = request(draw(count + 2), dated(), { issuer: pick([ISSUER, ISSUER, OTHER_ISSUER]) });
    return pick([
      asked,
      answer(pick(["DENY", "GENERATE", "ERROR", "NOTE"]), asked),
      pick(Object.values(disguises(asked)))[1],
      KEYS.issuer.statementAbout(asked.issuer, `urn:uuid:${id(draw(count + 2))}`, asked),
      draw(4) ? asked : flipped(KEYS.issuer.statement(asked.issuer, asked)),
    ]);
  };
  for (let heads = 0; heads < 8; heads++) {
    time += pick(STEPS);
    log.at(time, ...(draw(4) ? refusal(count++, dated()) : []), ...(draw(3) ? [] : [mischief()]));
  }
  return log;
}

test("both verifiers agree on seeded packs and questions", async () => {
  const seen = new Set();
  for (let round = 0; round < ROUNDS; round++) {
    const dice = drawing(`pack ${round}`);
    const [{ draw, pick, maybe }, log] = [dice, randomLog(dice)];
    const moment = () => pick(log.heads.slice(1)).time + pick([-1, 0, 0, 1, 301]);
    const window = () => {
      const [from, to] = [moment(), moment()].sort((a, b) => a - b);
      return { from: maybe(from), to: maybe(to + 1), issuer: maybe(maybe(ISSUER)) };
    };
    const scope = window();
    const starts = log.heads.filter(({ time, size }) => time <= scope.from - 301 && size < log.entries.length);
    const file = await log.pack({
      ...scope,
      grace: pick([0, 300, HOUR]),
      start: pick(starts.map(({ size }) => size).concat(0)),
      heads: () => draw(5) > 0,
    });
    for (let asked = 0; asked < 4; asked++) {
      const { from, to, issuer } = asked > 1 ? window() : {};
      const question = asked > 0 && {
        from: from && date(from),
        to: to && date(to),
        issuer,
        grace: maybe(maybe(pick(STEPS))),
        skew: maybe(pick(STEPS)),
        max_lag: maybe(maybe(pick(STEPS))),
        allow_unread: maybe(true),
        prompt: maybe("a prompt"),
      };
      const found = await agreed({ file, trust: TRUST, ...(question && { question }) }, `round ${round}.${asked}`);
      for (const figure of ["late", "unread", "undecided", "window_open"]) if (found[figure]) seen.add(figure);
      for (const word of [found.verdict, ...(found.findings ?? []).map(({ kind }) => kind)]) seen.add(word);
    }
  }
  const wanted = ["complete", "pending", "empty", "late", "unread", "undecided", "window_open", "late_registration"];
  assert.deepEqual(
    [...wanted, "missing_outcome", "multiple_outcomes", "conflicting_event"].filter((word) => !seen.has(word)),
    [],
  );
});

test("a scoped pack gives both verifiers what a whole one gives", async () => {
  for (let round = 0; round < ROUNDS; round++) {
    const dice = drawing(`scoped ${round}`);
    const [{ draw, pick, maybe }, log] = [dice, randomLog(dice)];
    const [from, to] = [pick(log.heads).time, pick(log.heads).time].sort((a, b) => a - b);
    const scope = { issuer: ISSUER, from: maybe(from), to: maybe(to + 1), grace: pick([0, 300, HOUR]) };
    const view = new Scoped(log);
    const question = { skew: maybe(1), allow_unread: maybe(true), prompt: "a prompt" };
    const scoped = await agreed(
      { file: await view.pack({ ...scope, pageSize: 1 + draw(9) }), trust: TRUST, question },
      `${round}`,
    );
    const whole = await byPage({ file: await log.pack(scope), trust: TRUST, question });
    // Only a scoped pack has exact times, so it may settle what the other leaves undecided.
    const figures = ({ counts, late, unread, findings }) => ({ counts, late, unread, findings });
    if (whole.undecided === 0 && whole.unread === 0) assert.deepEqual(figures(scoped), figures(whole), `${round}`);
    const start = view.leaf.places.findLastIndex(({ time }) => time <= from - 301);
    const excerpt = await view.pack({ ...scope, from, start: Math.max(start, 0) });
    await agreed({ file: excerpt, trust: TRUST, question: { max_lag: pick(STEPS) } }, `${round}, from ${start}`);
  }
});

/** Erases, expires and goes on, mostly with true notices. */
function forget(log, { draw, pick, maybe }) {
  const next = () => log.heads.at(-1).time + pick(STEPS);
  const own = () => [...log.entries.keys()].filter((index) => !log.policies.includes(index) && !log.gone.has(index));
  const lies = [
    ({ entry, digest }) => ({ entry, digest }),
    (one) => ({ ...one, event: one.event && { ...one.event, "event-id": id(draw(4)) } }),
    (one) => ({ ...one, event: one.event && { ...one.event, "event-type": pick(["ATTEMPT", "ERROR", "deny"]) } }),
  ];
  if (draw(4) === 0) log.notify(next(), { retention: { seconds: pick([1, HOUR, 4 * HOUR]) } });
  if (draw(6) === 0) log.notify(next(), { hold: { name: "a", from: pick(log.heads).time, reason: "b" } });
  let expired = 0;
  for (let steps = 1 + draw(3); steps > 0 && own().length > 0; steps--) {
    const index = pick(own());
    if (draw(3) || index < expired) log.erase(next(), [index], draw(5) ? undefined : pick(lies));
    else {
      const claims = draw(5) ? {} : { [pick(["time", "registered", "latest"])]: pick(log.heads).time + pick(STEPS) };
      log.expire(
        next(),
        (expired = index + 1),
        claims,
        own().filter(() => draw(4) === 0),
      );
    }
    // The same event again, a second outcome, or a new request.
    const { payload, issuer } = partsOf(log.entries[index]);
    const again = maybe(KEYS.issuer.statementAbout(issuer, `again ${steps}`, payload));
    const time = next();
    log.at(time, ...pick([[again ?? answer("ERROR", request(draw(4), time))], refusal(50 + steps, time)]));
  }
  return log.at(next() + HOUR);
}

test("both verifiers agree on logs that forget", async () => {
  const seen = new Set();
  for (let round = 0; round < ROUNDS; round++) {
    const dice = drawing(`forgetting ${round}`);
    const [{ pick, maybe }, log] = [dice, forget(randomLog(dice), dice)];
    const moment = () => pick(log.heads.slice(1)).time + pick([-1, 0, 1, 301]);
    const scope = { from: maybe(moment()), grace: pick([0, HOUR]) };
    for (const [file, issuer] of [
      [await log.pack(scope), maybe(ISSUER)],
      [await new Scoped(log).pack(scope), ISSUER],
    ]) {
      for (const from of [undefined, date(moment())]) {
        const question = { ...(from && { from, issuer }), accept_erased: maybe(true), allow_unread: maybe(true) };
        const held = maybe(log.entries[pick([...log.gone])]);
        const found = await agreed({ file, trust: TRUST, question, held }, `round ${round}`);
        for (const figure of ["erased", "expired"]) if (found[figure]) seen.add(figure);
        for (const word of [found.verdict, ...(found.findings ?? []).map(({ kind }) => kind)]) seen.add(word);
      }
    }
  }
  const wanted = ["complete", "partial", "erased", "expired", "early_expiry", "false_notice"];
  assert.deepEqual([...wanted.filter((word) => !seen.has(word)), seen.has("unverifiable")], [false]);
});

test("both verifiers find the same payloads unread", async () => {
  const { draw, pick } = drawing("payloads");
  const [known, plain] = [id(1), id(1).replaceAll("-", "")];
  const names = ["attempt-id", "attemptId", "ATTEMPT_ID", "event_type", "prompt_hash", "1", "note", known, 7n];
  const words = [
    ...["GEN", "denied", "Attempt", "ERROR", "fine", "short", "urn:uuid:short", "é".repeat(33) + "gen", 12n, null],
    ...[known, `x${known.toUpperCase()}0`, plain, `a${plain}`, `-${plain}-`, id(2), bytes(plain, "hex")],
    ...["attempt_id: short", "<AttemptId>12<", "attemptid attemptid short", "attempt--id short"],
  ];
  const json = (value) => {
    if (value instanceof Members) return `{${value.pairs.map(([k, v]) => `${json(String(k))}:${json(v)}`)}}`;
    if (Array.isArray(value)) return `[${value.map(json)}]`;
    if (value instanceof Tagged) return json(value.value);
    return typeof value === "bigint" ? String(value) : JSON.stringify(value instanceof Uint8Array ? "bytes" : value);
  };
  const some = (make) => Array.from({ length: 1 + draw(4) }, make);
  const members = (depth) => new Members([...new Map(some(() => [pick(names), value(depth - 1)]))]);
  const value = (depth) => {
    if (depth <= 0 || draw(3) > 0) return pick(draw(2) ? words : ["fine", "GEN", "nothing"]);
    const inner = draw(3) ? members(depth) : some(() => value(depth - 1));
    return pick([() => inner, () => new Tagged(99n, inner), () => json(inner), () => encodeCbor(inner)])();
  };
  const payloads = Array.from({ length: 15 * ROUNDS }, (_, at) => {
    const document = members(3);
    const claims = () => JSON.parse(json(document));
    return pick([
      () => encodeCbor(document),
      () => bytes(json(document)),
      () => bytes(`\ufeff${json(document)}`, "utf16le"),
      () => bytes(`{}\n${json(document)}\n{`),
      () => bytes(json(json(json(json(document))))),
      () => bytes(String(pick(words))),
      () => ({ ...claims(), ...request(100 + at, MARCH) }),
      () => ({
        ...claims(),
        "event-type": pick(["NOTE", "Gen"]),
        "event-id": `n${at}`,
        timestamp: MARCH,
        issuer: ISSUER,
      }),
    ])();
  });
  const attempts = [known, "short", "12"].map((name) => request(0, MARCH, { "event-id": name }));
  const statements = payloads.map((payload, at) => KEYS.issuer.statementAbout(ISSUER, `subject ${at}`, payload));
  const file = await new MadeLog().at(MARCH, ...attempts, ...statements).pack();
  const { unread } = await agreed({ file, trust: TRUST }, "payloads");
  assert.ok(unread > payloads.length / 5 && unread < (4 * payloads.length) / 5, `${unread} are unread`);
});

test(
  "the page passes no changed token or certificate that the command does not",
  needs("openssl", program("openssl")),
  async () => {
    const { draw } = drawing("certificates");
    const root = certificate("root", AUTHORITY);
    const middle = certificate("middle", [...AUTHORITY, "keyUsage=keyCertSign"], { by: root });
    const leaf = certificate("leaf", [...STAMPER, "keyUsage=digitalSignature"], { by: middle });
    const token = stamp(TRUST, leaf, { chain: [middle] });
    const changed = (file) => flipped(file, draw(file.length), draw(8));
    // Signed again, so that the change reaches the checks behind the signature.
    const reissued = (own, by) => {
      const signed = new Certificate(own.der).signed;
      const edited = flipped(signed, 4 + draw(signed.length - 4), draw(8));
      const signature = sign("sha256", edited, by.key);
      const algorithm = own.der.subarray(4 + signed.length, 4 + signed.length + 12);
      const body = Buffer.concat([edited, algorithm, Buffer.of(3, signature.length + 1, 0), signature]);
      return { ...own, der: Uint8Array.of(0x30, 0x82, body.length >> 8, body.length & 0xff, ...body) };
    };
    const outcomes = new Set();
    for (let round = 0; round < 2 * ROUNDS; round++) {
      const chain = draw(2) ? [reissued(leaf, middle), middle] : [leaf, reissued(middle, root)];
      const record = { file: await certifiedLog([root], chain).record(2, 3), trust: TRUST };
      for (const inputs of [record, { file: changed(token), content: TRUST, "tsa-root": root.pem }]) {
        const outcome = (await byPage(inputs))?.outcome;
        outcomes.add(outcome);
        if (outcome === "valid") {
          const theirs = await byBinary(inputs);
          assert.equal(theirs?.outcome, "valid", `${JSON.stringify(theirs?.checks)} ${text(inputs.file, "base64")}`);
        }
      }
    }
    assert.ok(outcomes.has("valid") && outcomes.has("invalid"));
  },
);
