// RFC 3161 tokens: alone, over a head, and in a CertNode receipt.

import { readFileSync } from "node:fs";
import { refusal } from "../conformance/events.mjs";
import { Log } from "../support/log.mjs";
import { HOUR, MadeLog, MARCH, TRUST } from "../support/made-log.mjs";
import { bytes, editJson, flipped, replaced, Signer, text } from "../support/make.mjs";
import { AUTHORITY, certificate, pems, stamp, STAMPER } from "../support/pki.mjs";

export async function stamps(add) {
  const root = certificate("root", AUTHORITY);
  const tsa = certificate("tsa", STAMPER, { by: root });
  tokens(add, root, tsa);
  await stampedHeads(add, root, tsa);
  await receipts(add, root, tsa);
}

function tokens(add, root, tsa) {
  const content = bytes("what was stamped");
  const token = (expected, name, file, given) => add(expected, name, file, { content, "tsa-root": root.pem, ...given });
  const good = stamp(content, tsa);
  const other = certificate("root", AUTHORITY);
  token("valid", "a token", good);
  token("valid", "its root in DER", good, { "tsa-root": root.der });
  token("valid", "its root among others, in UTF-16", good, {
    "tsa-root": bytes(`\ufeff${text(pems(other, root))}`, "utf16le"),
  });
  token("valid", "its signer as the root", good, { "tsa-root": tsa.pem });
  token(
    "valid",
    "SHA-512, and a certificate named by SHA-1",
    stamp(content, tsa, { imprint: "sha512", digest: "sha512", naming: "sha1" }),
  );
  const rsa = certificate("tsa", STAMPER, { by: root, algorithm: "PS384" });
  token("valid", "an RSA signer", stamp(content, rsa));
  token("unable", "a root that is no certificate", good, { "tsa-root": content });
  token("inconclusive", "without its content", good, { content: undefined });
  token("inconclusive", "without a root", good, { "tsa-root": undefined });
  token("inconclusive", "with a log's trust file", good, { trust: TRUST });
  token("inconclusive", "another root of that name", stamp(content, tsa, { chain: [root, other] }), {
    "tsa-root": other.pem,
  });
  token("inconclusive", "without its signer's certificate", stamp(content, tsa, { chain: null }));
  token("inconclusive", "a SHA-1 imprint", stamp(content, tsa, { imprint: "sha1" }));
  token("inconclusive", "a SHA-1 signature", stamp(content, rsa, { digest: "sha1" }));
  const below = (...extensions) => {
    const middle = certificate("middle", extensions, { by: root });
    return stamp(content, certificate("tsa", STAMPER, { by: middle }), { chain: [middle] });
  };
  token("valid", "an intermediate", below(...AUTHORITY));
  token("inconclusive", "an intermediate for TLS", below(...AUTHORITY, "extendedKeyUsage=serverAuth"));
  token("inconclusive", "an intermediate that is no authority", below("basicConstraints=CA:FALSE"));
  token("fails rfc3161_imprint", "other content", good, { content: bytes("another") });
  token("fails rfc3161", "a changed signature", flipped(good));
  token("fails rfc3161", "a changed time", replaced(good, `\x18\x0f${new Date().getUTCFullYear()}`, "\x18\x0f2021"));
  token(
    "fails rfc3161",
    "a replaced certificate",
    replaced(good, text(tsa.der, "latin1"), () => text(flipped(tsa.der), "latin1")),
  );
  token("fails rfc3161", "an expired signer", stamp(content, certificate("tsa", STAMPER, { by: root, to: MARCH })));
  token("fails format", "cut short", good.subarray(0, -1));

  const read = (name) => new Uint8Array(readFileSync(`../tests/fixtures/tokens/${name}`));
  for (const name of ["ber-indefinite", "critical-policies", "any-eku-intermediate"])
    token("valid", name, read(`${name}.tst`), { content: read("stamped.txt"), "tsa-root": read("tsa-root.pem") });
}

async function stampedHeads(add, root, tsa) {
  const log = new MadeLog().at(MARCH - HOUR, ...refusal(1, MARCH - HOUR));
  const { head } = await log.sign();
  log.at(MARCH, ...refusal(2, MARCH));
  const line = await log.stamped(head, 3, stamp(head, tsa));
  const given = { trust: TRUST, "tsa-root": root.pem };
  add("valid", "a stamped head", line, given);
  add("inconclusive", "a stamped head without a root", line, { trust: TRUST });
  add(
    "unable",
    "a stamped head of a later version",
    editJson(line, (file) => (file.version = 2)),
    given,
  );
  add(
    "fails format",
    "a stamped head without tokens",
    editJson(line, (file) => (file.tokens = [])),
    given,
  );
  add("fails head", "a stamp on a forged head", await log.stamped(flipped(head), 3, stamp(flipped(head), tsa)), given);

  const pack = async (expected, name, stamped, options) =>
    add(expected, name, await log.pack({ more: { "stamps.jsonl": stamped }, ...options }), given);
  await pack("valid", "a pack with two stamps", bytes(text(line).repeat(2)));
  await pack("inconclusive", "a stamp on entries before the range", line, { from: MARCH, start: 3 });
  await pack("fails time_stamps", "a stamp with another proof", replaced(line, '"size":5', '"size":6'));
  await pack("fails time_stamps", "a blank line", bytes(`${text(line)}\n`));
  const { head: foreign } = await new MadeLog().at(MARCH, ...refusal(3, MARCH)).sign();
  await pack("fails time_stamps", "a stamp on another history", await log.stamped(foreign, 3, stamp(foreign, tsa)));
}

async function receipts(add, root, tsa) {
  const log = await Log.start();
  await log.stop();
  const key = log.write("key.pem", new Signer("ES256").key.export({ type: "pkcs8", format: "pem" }));
  const mint = ["certnode", "mint", "--key", key, "--issuer", "urn:billing", "--jwks-out", "jwks.json"];
  const minted = await log.output(...mint, log.write("claims.json", '{"kind": "cn.receipt.transaction"}'));
  const { hash } = JSON.parse(text(minted));
  const given = { keys: log.read("jwks.json"), "tsa-root": root.pem };
  const over = (object) => text(stamp(bytes(JSON.stringify(object)), tsa), "base64");
  const receipt = (object, token = over(object), more = {}) =>
    editJson(minted, (file) => Object.assign(file, { certnode_timestamp: object, rfc3161_timestamp: token, ...more }));
  const [own, anothers] = [{ receipt_hash: hash }, { receipt_hash: "0".repeat(64) }];
  add("valid", "a stamped receipt", receipt(own), given);
  add("valid", "a stamped receipt without a root", receipt(own), { keys: given.keys });
  add(
    "valid",
    "a bad token beside a good one",
    receipt(own, "AAAA", { rfc3161_timestamp_secondary: over(own) }),
    given,
  );
  add("valid", "a vault seal", receipt(null, text(stamp(bytes(hash), tsa), "base64"), { evidence_hash: hash }), given);
  add("inconclusive", "a root, and a receipt without a token", minted, given);
  add("inconclusive", "a stamp that does not name the receipt", receipt({ at: "noon" }), given);
  add("inconclusive", "a token without its object", receipt(null, over(own)), given);
  add("fails rfc3161", "a token over another object", receipt(own, over(anothers)), given);
  add("fails rfc3161_receipt", "another receipt's stamp", receipt(anothers), given);
}
