// Statements with their receipts, and heads.

import { decodeCbor, encodeCbor } from "../../src/encoding/cbor.ts";
import { Tagged } from "../../src/encoding/value.ts";
import {
  ISSUER,
  KEYS,
  MadeLog,
  MARCH,
  namedKey,
  ORIGIN,
  rotatedKeys,
  signed,
  signTree,
  trustOf,
} from "../support/made-log.mjs";
import { bytes, editCose, flipped, map, receiptOf, replaced, sha256, withReceipts } from "../support/make.mjs";
import { refusal, request } from "./events.mjs";

const claims =
  (...pairs) =>
  (header) =>
    header.set(15n, map(...pairs));
const [ISS, SUB, IAT] = [
  [1n, ORIGIN],
  [2n, ORIGIN],
  [6n, BigInt(MARCH)],
];

/** Protected headers that the log really signed, with the outcome of a receipt and of a head that have them. */
const HEADERS = {
  "unknown-crit": ["invalid", "invalid", "crit names an unknown label", (header) => header.set(2n, [99n]).set(99n, 1n)],
  "known-crit": ["valid", "valid", "crit names the tree type", (header) => header.set(2n, [395n])],
  "empty-crit": ["invalid", "invalid", "crit is empty", (header) => header.set(2n, [])],
  "absent-crit": ["invalid", "invalid", "crit names a label that is not there", (header) => header.set(2n, [3n])],
  "unknown-integer-label": ["valid", "valid", "it has a protected label 99", (header) => header.set(99n, 1n)],
  "unknown-text-label": ["valid", "valid", "it has a protected label `note`", (header) => header.set("note", 1n)],
  "no-iat": ["invalid", "inconclusive", "it has no iat", claims(ISS, SUB)],
  "tagged-iat": ["valid", "valid", "its iat has tag 1", claims(ISS, SUB, [6n, new Tagged(1n, IAT[1])])],
  "text-iat": ["invalid", "invalid", "its iat is text", claims(ISS, SUB, [6n, "2026-03-01"])],
  "negative-iat": ["invalid", "invalid", "its iat is negative", claims(ISS, SUB, [6n, -1n])],
  "no-iss": ["invalid", "inconclusive", "it has no iss", claims(SUB, IAT)],
  "other-iss": ["invalid", "invalid", "it names another log", claims([1n, "log.example/other"], SUB, IAT)],
  "no-policy-entry": ["invalid", "inconclusive", "it has no policy-entry", (header) => header.delete("policy-entry")],
  "no-tree-size": ["invalid", "inconclusive", "it has no tree-size", (header) => header.delete("tree-size")],
  "no-kid": ["invalid", "invalid", "it has no kid", (header) => header.delete(4n)],
  "other-alg": ["invalid", "invalid", "its alg is ES384, and its key is P-256", (header) => header.set(1n, -35n)],
  "other-tree": ["invalid", "invalid", "its tree type is 2", (header) => header.set(395n, 2n)],
};
const HEADS = ["unknown-crit", "unknown-integer-label", "no-iat", "no-policy-entry", "other-iss"];

export async function receipts(add) {
  const log = new MadeLog().at(MARCH, ...refusal(1, MARCH), ...refusal(2, MARCH));
  const { head, proven } = await log.sign();
  const good = await proven(1);
  const receipt = receiptOf(good);
  const statement = (outcome, name, about, file, more) => add(outcome, `statement/${name}.cose`, about, file, more);
  const withReceipt = (change) => withReceipts(good, editCose(receipt, change));
  const withLabel = (pair) => withReceipt(({ unprotected }) => ({ unprotected: map(...unprotected.pairs, pair) }));
  const withProof = (change) =>
    withReceipt(({ unprotected }) => {
      const proof = change(decodeCbor(unprotected.get(396n).get(-1n)[0], "a proof"));
      return { unprotected: map([396n, map([-1n, [encodeCbor(proof)]])]) };
    });

  statement("valid", "good", "An ATTEMPT with its receipt.", good);
  const pubkey = (name, signer) => ({ files: { pubkey: [`keys/${name}.pem`, signer.pem] } });
  statement("valid", "good", "The issuer's key is given.", good, {
    as: "issuer-key",
    ...pubkey("issuer", KEYS.issuer),
  });
  const stranger = await namedKey("stranger", "EdDSA");
  statement("invalid", "good", "Another key is given as the issuer's.", good, {
    as: "other-issuer-key",
    ...pubkey("stranger", stranger),
  });
  statement("inconclusive", "good", "No trust file is given.", good, { as: "no-trust", files: { trust: undefined } });
  const bare = editCose(good, () => ({ unprotected: map() }));
  statement("invalid", "no-receipt", "It carries no receipt.", bare);
  statement("valid", "no-receipt", "Its receipt is in a file of its own.", bare, {
    as: "separate-receipt",
    files: { receipt: ["receipt/alone.cose", receipt] },
  });
  add("inconclusive", "receipt/alone.cose", "A receipt without its statement.", receipt);

  for (const [name, [ofReceipt, ofHead, what, header]] of Object.entries(HEADERS)) {
    const tree = await log.sign(undefined, { header });
    statement(ofReceipt, `receipt-${name}`, `The log signed the receipt, and ${what}.`, await tree.proven(1));
    if (HEADS.includes(name)) add(ofHead, `head/${name}.cose`, `The log signed it, and ${what}.`, tree.head);
  }
  statement(
    "valid",
    "receipt-unprotected-integer-label",
    "The receipt has an unprotected label 99.",
    withLabel([99n, 1n]),
  );
  statement(
    "valid",
    "receipt-no-root",
    "The receipt leaves out its unsigned root.",
    withProof((proof) => proof),
  );
  const bad = {
    "receipt-unprotected-text-label": [
      "The receipt has `key-change`, which could hide a revocation.",
      withLabel(["key-change", 1n]),
    ],
    "receipt-unprotected-crit": ["The receipt has crit in its unprotected header.", withLabel([2n, [1n]])],
    "receipt-label-twice": ["The receipt's kid is both protected and unprotected.", withLabel([4n, bytes("k")])],
    "receipt-two-roots": [
      "The receipt's payload is not its `root`.",
      withReceipt(() => ({ payload: new Uint8Array(32) })),
    ],
    "receipt-signature": ["One bit of the receipt's signature is changed.", withReceipts(good, flipped(receipt))],
    "receipt-path": [
      "One bit of the path is changed.",
      withProof(([size, index, path]) => [size, index, path.with(0, flipped(path[0]))]),
    ],
    "receipt-long-path": [
      "The path has a hash too many.",
      withProof(([size, index, path]) => [size, index, [...path, path[0]]]),
    ],
    "receipt-other-size": [
      "The path fits, but the proof's size is not tree-size.",
      withProof(([size, index, path]) => [size + 1n, index, path]),
    ],
    "receipt-of-another-entry": [
      "It carries the next entry's receipt.",
      withReceipts(good, receiptOf(await proven(2))),
    ],
    "receipt-is-a-head": ["A head stands for its receipt.", withReceipts(good, head)],
    "receipt-by-operator-key": [
      "The operator key signed the receipt.",
      await (await signTree(KEYS.operator, log.entries, 0)).proven(1),
    ],
    "receipt-by-unknown-key": [
      "A key that the trust file lacks signed the receipt.",
      await (await signTree(KEYS.spare, log.entries, 0)).proven(1),
    ],
    "changed-payload": ["Its payload was changed.", replaced(good, '"text"', '"TEXT"')],
    "trailing-byte": ["A byte follows it.", Uint8Array.of(...good, 0)],
  };
  for (const [name, [about, file]] of Object.entries(bad)) statement("invalid", name, about, file);
  const logged = async (entry) => (await new MadeLog().at(MARCH, entry).sign()).proven(1);
  statement(
    "invalid",
    "unknown-crit",
    "The statement's own crit names an unknown label.",
    await logged(KEYS.issuer.statement(ISSUER, bytes("x"), [2n, [99n]], [99n, 1n])),
  );
  statement(
    "invalid",
    "event-of-another-issuer",
    "The event's issuer is not the statement's.",
    await logged(KEYS.issuer.statement("urn:example:b", request(1, MARCH))),
  );
  statement(
    "valid",
    "wrapped",
    "The gateway key signed it for the issuer.",
    await logged(signed(request(1, MARCH), KEYS.gateway)),
  );

  const content = (name) => ({ files: { content: [`content/${name}.txt`, bytes(`${name}\n`)] } });
  const envelope = (algorithm) =>
    logged(KEYS.issuer.statement(ISSUER, bytes(sha256("original\n"), "hex"), [258n, algorithm]));
  const hashed = await envelope(-16n);
  statement("valid", "hash-envelope", "Its payload is a hash, and no content is given.", hashed);
  statement("valid", "hash-envelope", "Its content is given.", hashed, { as: "content", ...content("original") });
  statement("invalid", "hash-envelope", "Other content is given.", hashed, {
    as: "other-content",
    ...content("other"),
  });
  statement("error", "hash-envelope-sha1", "Its hash is said to be SHA-1.", await envelope(-14n), content("original"));
  statement("error", "good", "Content is given, which an event is not checked against.", good, {
    as: "content",
    ...content("original"),
  });
  const keySet = (name, { jwk }) => {
    const key = map([1n, 2n], [-1n, 1n], [-2n, bytes(jwk.x, "base64url")], [-3n, bytes(jwk.y, "base64url")]);
    return { as: name, files: { trust: [`keys/${name}.cbor`, encodeCbor([map([1n, 99n]), key])] } };
  };
  statement(
    "valid",
    "good",
    "A COSE Key Set with the receipt key is the trust file.",
    good,
    keySet("key-set", KEYS.receipt),
  );
  statement(
    "invalid",
    "good",
    "A COSE Key Set with another key is the trust file.",
    good,
    keySet("other-key-set", KEYS.spare),
  );

  add("valid", "head/good.cose", "A head.", head);
  add(
    "invalid",
    "head/other-root.cose",
    "One bit of its root is changed.",
    editCose(head, ({ payload }) => ({ payload: flipped(payload) })),
  );

  const revoked = rotatedKeys("revoked");
  const newer = await log.changePolicy(MARCH + 60, { log: revoked }).sign();
  const files = { trust: ["keys/trust-revoked.json", trustOf(revoked, 1)] };
  statement("invalid", "good", "The trust file revokes the receipt's key.", good, { as: "revoked-key", files });
  statement("valid", "key-change", "The receipt carries the change to its new key.", await newer.proven(1));
  add("valid", "head/key-change.cose", "It carries the change to its new key.", newer.head);
  const forged = await log.sign(undefined, { keyChanges: log.keyChanges.map((change) => flipped(change)) });
  statement("invalid", "forged-key-change", "The operator key did not sign the key change.", await forged.proven(1));
  statement(
    "invalid",
    "revoked-by-second-receipt",
    "A second, damaged receipt revokes the first one's key.",
    withReceipts(good, receipt, flipped(receiptOf(await newer.proven(1)))),
  );
}
