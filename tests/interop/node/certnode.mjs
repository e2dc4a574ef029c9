// CertNode receipts by other people's code: `check RECEIPT JWKS`, or `mint CLAIMS RECEIPT JWKS`.

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { argv, stdout } from "node:process";

import canonicalize from "canonicalize";
import { SignJWT, createLocalJWKSet, exportJWK, generateKeyPair, jwtVerify } from "jose";

const read = (path) => JSON.parse(readFileSync(path, "utf8"));
const sha256 = (text) => createHash("sha256").update(text).digest("hex");

async function check(receiptFile, jwksFile) {
  const receipt = read(receiptFile);
  const { payload } = await jwtVerify(receipt.signature, createLocalJWKSet(read(jwksFile)), {
    algorithms: ["ES256"],
    subject: receipt.id,
  });
  const { iss, sub, iat, ...claims } = payload;
  assert.equal(canonicalize(claims), canonicalize(receipt.data));
  assert.equal(sha256(canonicalize(receipt.data)), receipt.hash);
  stdout.write(JSON.stringify({ iss, sub, iat, stamped: canonicalize(receipt.certnode_timestamp) }));
}

// Without `schema_version` the receipt is a legacy one, hashed as JSON.stringify writes it.
async function mint(claimsFile, receiptFile, jwksFile) {
  const data = read(claimsFile);
  const { publicKey, privateKey } = await generateKeyPair("ES256");
  const signature = await new SignJWT(data)
    .setProtectedHeader({ alg: "ES256", kid: "node" })
    .setIssuer("certnode")
    .setSubject("from-node")
    .setIssuedAt()
    .sign(privateKey);
  const hash = sha256(data.schema_version ? canonicalize(data) : JSON.stringify(data));
  writeFileSync(receiptFile, JSON.stringify({ id: "from-node", data, hash, signature }));
  const key = { ...(await exportJWK(publicKey)), kid: "node", status: "active" };
  writeFileSync(jwksFile, JSON.stringify({ keys: [key], revoked: [] }));
}

await { check, mint }[argv[2]](...argv.slice(3));
