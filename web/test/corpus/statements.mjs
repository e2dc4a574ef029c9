import { decodeCbor, encodeCbor } from "../../src/encoding/cbor.ts";
import { Log, TRIAL } from "../support/log.mjs";
import {
  attempt,
  bytes,
  editCose,
  editJson,
  flipped,
  map,
  receiptOf,
  replaced,
  Signer,
  text,
  withReceipts,
} from "../support/make.mjs";

export async function statements(add) {
  const [log, other] = await Promise.all([
    Log.start(["--origin", "log.example/a"]),
    Log.start(["--origin", "log.example/a"]),
  ]);
  try {
    await signedAndWrapped(add, log, other);
    await keyChanges(add, log);
  } finally {
    await Promise.all([log.stop(), other.stop()]);
  }
}

async function signedAndWrapped(add, log, other) {
  const trust = log.trust();
  let signer, good;
  for (const algorithm of ["PS384", "ES512", "ES384", "EdDSA", "ES256"]) {
    signer = new Signer(algorithm);
    await log.cli("issuer", "add", `urn:${algorithm}`, "--key", log.write("issuer.pem", signer.pem));
    good = await log.statement(await log.register(signer.statement(`urn:${algorithm}`, attempt(`urn:${algorithm}`))));
    add("valid", `an ${algorithm} statement`, good, { trust, keys: signer.pem });
  }
  const wrapped = await log.statement(await log.register(attempt(TRIAL)));
  const [receipt, bare] = [receiptOf(good), editCose(good, () => ({ unprotected: map() }))];
  const jwks = (more) => bytes(JSON.stringify({ keys: [{ ...signer.jwk, kid: "k" }], ...more }));
  add("valid", "without the issuer's key", good, { trust });
  add("valid", "with a JWKS", good, { trust, keys: jwks() });
  add("valid", "a wrapped event", wrapped, { trust });
  add("fails issuer_signature", "wrapped, where the issuer's key was expected", wrapped, { trust, keys: signer.pem });
  const beside = (key, ...others) => bytes(JSON.stringify({ keys: [{ ...signer.jwk, ...key }, ...others] }));
  add("valid", "a rotated key beside one of a later type", good, {
    trust,
    keys: beside({ status: "Rotated" }, { kty: "AKP" }),
  });
  add("fails issuer_signature", "a key with an unknown status", good, { trust, keys: beside({ status: "leaked" }) });
  add("valid", "a policy statement", await log.statement(0), { trust });
  add(
    "valid",
    "an opaque payload",
    await log.statement(await log.register(signer.statement("urn:ES256", bytes("anything")))),
    { trust },
  );
  add("valid", "a separate receipt", bare, { trust, receipt });
  add("valid", "without tag 18", good.subarray(1), { trust });
  add("valid", "in base64", bytes(`${text(good, "base64")}\r\n`), { trust });
  add(
    "valid",
    "the JSON answer to a registration",
    bytes(JSON.stringify({ statement: text(bare, "base64"), receipt: text(receipt, "base64") })),
    { trust },
  );
  add(
    "unable",
    "other claims that carry such an answer",
    bytes(JSON.stringify({ amount: 1, statement: text(bare, "base64"), receipt: text(receipt, "base64") })),
    { trust },
  );
  const webhook = { id: "1", data: {}, hash: "00", signature: "00" };
  add(
    "valid",
    "a payload that only resembles a receipt",
    await log.statement(await log.register(signer.statement("urn:ES256", webhook))),
    { trust },
  );
  add("valid", "a trust file in UTF-16", good, { trust: bytes(`\ufeff${text(trust)}`, "utf16le") });
  add("valid", "beside another log's receipt", withReceipts(good, receiptOf(await other.statement(0)), receipt), {
    trust,
  });
  add("valid", "a head", await log.get("/sth"), { trust });
  add("inconclusive", "a lone receipt", receipt, { trust });
  add("inconclusive", "no trust file", good, { keys: signer.pem });
  add("unable", "an empty file", new Uint8Array(), { trust });
  const badTrust = {
    "of a later version": (file) => (file.version = 2),
    "without its checkpoint key": (file) => delete file.checkpoint_key,
    "with an unknown kind of leaf": (file) => (file.leaf = "other"),
    "with a key listed twice": ({ keys }) => keys.push({ ...keys[0], status: "retired" }),
    "with two roles swapped": ({ keys }) => ([keys[0].role, keys[1].role] = [keys[1].role, keys[0].role]),
    "with an unknown role": ({ keys }) => (keys[0].role = "constructor"),
    "with an unknown status": ({ keys }) => (keys[0].status = "Revoked"),
    "with an unknown curve": ({ keys }) => (keys[0].crv = "P-192"),
    "with a short key": ({ keys }) => (keys[0].x = "AAAA"),
    "with a point off its curve": ({ keys }) => (keys[0].x = keys[0].y),
    "with a key that is not base64url": ({ keys }) => (keys[0].x = "+"),
  };
  for (const [name, change] of Object.entries(badTrust))
    add("unable", `a trust file ${name}`, good, { trust: editJson(trust, change) });
  const pem = (body) => `-----BEGIN PUBLIC KEY-----\n${body}\n-----END PUBLIC KEY-----\n`;
  for (const keys of ['{"keys": []}', "abcd", pem("AAAA"), pem("!"), text(signer.pem).repeat(2)]) {
    add("unable", `the issuer's key ${JSON.stringify(keys.slice(0, 32))}`, good, { trust, keys: bytes(keys) });
  }
  add("unable", "a private key, which the page does not take", good, {
    trust,
    keys: bytes(signer.key.export({ type: "pkcs8", format: "pem" })),
    expected: "valid",
  });
  add("fails format", "cut short", good.subarray(0, 100), { trust });
  add("fails format", "a trailing byte", Uint8Array.of(...good, 0), { trust });
  add("fails format", "an unknown critical header", signer.statement("urn:ES256", bytes("x"), [2n, [99n]], [99n, 1n]), {
    trust,
  });
  add("fails format", "a duplicate label", signer.statement("urn:ES256", bytes("x"), [4n, bytes("again")]), { trust });
  const malformed = {
    "three parts": Uint8Array.of(0xd2, 0x83, 0x40, 0xa0, 0x40),
    "no algorithm": editCose(good, () => ({ header: new Uint8Array() })),
    "a label in both headers": editCose(good, () => ({ unprotected: map([4n, bytes("k")]) })),
    "crit in the unprotected header": editCose(good, () => ({ unprotected: map([2n, [1n]]) })),
    "a detached payload": editCose(good, () => ({ payload: null })),
    "a malformed x5t": signer.statement("urn:ES256", bytes("x"), [34n, 1n]),
  };
  for (const [name, file] of Object.entries(malformed)) add("fails format", name, file, { trust });
  add(
    "fails head",
    "a head with another root",
    editCose(await log.get("/sth"), ({ payload }) => ({ payload: flipped(payload) })),
    { trust },
  );
  add("fails issuer_signature", "another issuer's key", good, { trust, keys: new Signer("ES256").pem });
  add("fails issuer_signature", "a revoked issuer's key", good, { trust, keys: jwks({ revoked: ["k"] }) });

  const withReceipt = (change) => withReceipts(good, editCose(receipt, change));
  const withProof = (change) =>
    withReceipt(({ unprotected }) => {
      const proof = change(decodeCbor(unprotected.get(396n).get(-1n)[0], "a proof"));
      return { unprotected: map([396n, map([-1n, [encodeCbor(proof)]])]) };
    });
  add(
    "valid",
    "a receipt without its unsigned root",
    withProof((proof) => proof),
    { trust },
  );
  const tampered = {
    "no receipt": bare,
    "a changed payload": replaced(good, "input-type", "input-kind"),
    "a changed signature": flipped(good),
    "another entry's receipt": withReceipts(good, receiptOf(wrapped)),
    "a changed receipt signature": withReceipts(good, flipped(receipt)),
    "a changed path": withProof(([size, index, [first, ...rest]]) => [size, index, [flipped(first), ...rest]]),
    "a longer path": withProof(([size, index, path]) => [size, index, [...path, path[0]]]),
    "a head for a receipt": withReceipts(good, await log.get("/sth")),
    "a receipt with two roots": withReceipt(() => ({ payload: new Uint8Array(32) })),
    "undefined for the receipt's nil": withReceipts(good, receipt.with(-67, 0xf7)),
    "two proofs": withReceipt(({ unprotected }) => ({
      unprotected: map([396n, map(...unprotected.get(396n).pairs, [-2n, [bytes("x")]])]),
    })),
    "a proof with a fourth item": withProof((proof) => [...proof, 0n]),
    "a short hash": withProof(([size, index, [first, ...rest]]) => [size, index, [first.subarray(1), ...rest]]),
    "an index past the size": withProof(([size, , path]) => [size, size, path]),
    "another index": withProof(([size, index, path]) => [size, index - 1n, path]),
    "another size with the same path": withProof(([size, index, path]) => [size + 1n, index + 1n, path]),
    "an unknown header in the receipt": withReceipt(({ unprotected }) => ({
      unprotected: map(...unprotected.pairs, ["key-change", 1n]),
    })),
  };
  for (const [name, file] of Object.entries(tampered)) add("fails receipt", name, file, { trust });
  add("fails receipt", "a bad receipt given beside a good one", good, { trust, receipt: flipped(receipt) });
  add("fails receipt", "another log of the same name", good, { trust: other.trust() });
  add("fails receipt", "another origin", good, { trust: editJson(trust, (file) => (file.origin = "log.example/b")) });
}

async function keyChanges(add, log) {
  const first = log.trust();
  const index = await log.register(attempt(TRIAL));
  const old = await log.statement(index);
  const kid = (role) => JSON.parse(text(first)).keys.find((key) => key.role === role).kid;
  for (const role of ["operator", "receipt", "gateway"]) await log.cli("key", "rotate", "--role", role);
  add("valid", "a new key, by the first trust file", await log.statement(index), { trust: first });
  add("valid", "a retired key", old, { trust: log.trust() });

  await log.cli("key", "revoke", kid("receipt"));
  const fresh = receiptOf(await log.statement(index));
  const withChanges = (change) =>
    withReceipts(
      old,
      editCose(fresh, ({ unprotected }) => ({
        unprotected: map(...unprotected.without("key-changes").pairs, [
          "key-changes",
          change(unprotected.get("key-changes")),
        ]),
      })),
    );
  add("fails receipt", "a revoked receipt key", old, { trust: log.trust() });
  add(
    "fails receipt",
    "a revocation learned from a second receipt",
    withReceipts(old, receiptOf(old), flipped(fresh)),
    { trust: first },
  );
  add(
    "fails receipt",
    "a key change left out",
    withChanges((changes) => changes.slice(1)),
    { trust: first },
  );
  add(
    "fails receipt",
    "a forged key change",
    withChanges((changes) => [changes[0], flipped(changes[1])]),
    { trust: first },
  );
  await log.cli("key", "revoke", kid("gateway"));
  add("fails gateway_signature", "a revoked gateway key", await log.statement(index), { trust: first });
}
