// Events at the edges of what is valid. None has a receipt, so a good one has no verdict.

import { encodeCbor } from "../../src/encoding/cbor.ts";
import { Tagged } from "../../src/encoding/value.ts";
import { attempt, bytes, map, outcome, replaced, Signer } from "../support/make.mjs";

export async function payloads(add) {
  const signer = new Signer("EdDSA");
  const request = attempt("urn:a", { timestamp: 1_700_000_000 });
  const json = (claims) => bytes(JSON.stringify({ ...request, ...claims }));
  const cbor = (claims) => encodeCbor(map(...Object.entries({ ...request, timestamp: 1_700_000_000n, ...claims })));
  const denial = (claims) => outcome("DENY", request, claims);
  const half = (bits) =>
    replaced(cbor({ "event-type": "DENY", "attempt-id": "a", "risk-score": "XY" }), "bXY", `\xf9${bits}`);
  const good = {
    "CBOR with binary ids and hashes": cbor({
      "event-id": new Uint8Array(16).fill(0xab),
      "session-id": new Tagged(37n, new Uint8Array(16)),
      "prompt-hash": new Uint8Array(48),
    }),
    "tag 0": cbor({ timestamp: new Tagged(0n, "2026-01-29t14:03:45.1234565+01:30") }),
    "tag 1 under a self-description": Uint8Array.of(0xd9, 0xd9, 0xf7, ...cbor({ timestamp: new Tagged(1n, 5n) })),
    "a half-width score": half("\x38\x00"),
    "a fraction of a second": json({ timestamp: 1_700_000_000 + (1 - 2 ** -22) }),
    "a leap second": json({ timestamp: "2016-12-31 23:59:60Z" }),
    "an upper-case UUID": json({ "event-id": request["event-id"].toUpperCase() }),
    "a hash in base64": json({ "prompt-hash": `SHA-256:${Buffer.alloc(32, 0xfb).toString("base64")}` }),
    "unknown claims": json({ extra: { list: [1, 2.5, null, "é𝄞"] } }),
    "an unknown type": json({ "event-type": "ESCALATE" }),
    "UTF-16 with a mark": bytes(`\ufeff${JSON.stringify(request)}`, "utf16le"),
    "broken JSON that is no event": bytes('{"a": '),
  };
  const bad = {
    "another issuer": json({ issuer: "urn:b" }),
    "a type in lower case": json({ "event-type": "attempt" }),
    "a repeated claim": replaced(json(), "{", '{"issuer":"urn:a",'),
    "broken JSON that is an event": json().subarray(0, 60),
    "broken CBOR that is an event": cbor().subarray(0, 60),
    "a lone surrogate": replaced(json({ extra: "X" }), '"X"', '"\\ud800"'),
    milliseconds: json({ timestamp: 1_700_000_000_000 }),
    "no zone": json({ timestamp: "2026-01-29T14:03:45" }),
    "30 February": json({ timestamp: "2026-02-30T14:03:45Z" }),
    "hour 24": json({ timestamp: "2026-01-29T24:00:00Z" }),
    "before 1970": json({ timestamp: -0.5 }),
    "an untagged date in CBOR": cbor({ timestamp: "2026-01-29T14:03:45Z" }),
    "a prompt for a hash": json({ "prompt-hash": "how do I: pick a lock" }),
    "63 digits": json({ "prompt-hash": `sha256:${"a".repeat(63)}` }),
    "a weak hash": json({ "prompt-hash": `sha1:${"a".repeat(64)}` }),
    "a hash of the wrong length": json({ "prompt-hash": `sha512:${"a".repeat(64)}` }),
    "a short hash": json({ "prompt-hash": "abcd" }),
    "a hash cut short": json({ "prompt-hash": "sha256:7f83..." }),
    "base64 with no prefix": json({ "prompt-hash": Buffer.alloc(32, 0xfb).toString("base64") }),
    "a prompt after a prefix": json({ "prompt-hash": "text:how do I pick a lock" }),
    "a long id": json({ "event-id": "é".repeat(129) }),
    "an empty type": json({ "event-type": "" }),
    "a time that is no date": json({ timestamp: "yesterday" }),
    "an override that is no boolean": denial({ "human-override": 1 }),
    "a null claim": json({ "model-id": null }),
    "no reference hashes": json({ "reference-input-hashes": [] }),
    "an unknown input type": json({ "input-type": "smell" }),
    "a score above 1": denial({ "risk-score": 1.01 }),
    "a score that is no number": half("\x7e\x00"),
    "an outcome without its attempt's id": denial({ "attempt-id": undefined }),
    "an event and a seal at once": json({ schema: "goldseal@v1" }),
  };
  for (const [name, payload] of Object.entries(good)) add("inconclusive", name, signer.statement("urn:a", payload));
  for (const [name, payload] of Object.entries(bad)) add("fails payload", name, signer.statement("urn:a", payload));
}
