// Issuers under X.509 certificates, with paths that the real log would refuse.

import { createHash } from "node:crypto";
import { answer, request } from "../conformance/events.mjs";
import { DAY, HOUR, MadeLog, MARCH, TRUST } from "../support/made-log.mjs";
import { bytes, editCose, flipped, map, sha256, text } from "../support/make.mjs";
import { AUTHORITY, certificate } from "../support/pki.mjs";

const SIGNER = ["basicConstraints=CA:FALSE"];
const PSS = "-md sha384 -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:digest";

/** A log with one refusal, signed under the first of `chain`. */
export function certifiedLog(roots, chain, { issuer = "urn:x509", headers, signer = chain[0].signer() } = {}) {
  const asked = request(1, MARCH, { issuer });
  const halves = [asked, answer("DENY", asked)].map((event) =>
    signer.statement(issuer, event, ...(headers ?? [[33n, chain.map(({ der }) => der)]])),
  );
  const listing = { [issuer]: { x509_roots: roots.map(({ der }) => text(der, "base64")) } };
  return new MadeLog().changePolicy(MARCH - DAY, { issuers: listing }).at(MARCH, ...halves);
}

export async function certificates(add) {
  const root = certificate("root", AUTHORITY);
  const middle = certificate("middle", AUTHORITY, { by: root });
  const under = (by, extensions = SIGNER, options = {}) => certificate("leaf", extensions, { by, ...options });
  const leaf = under(middle, ["subjectAltName=DNS:chat.example", "extendedKeyUsage=1.2.3.4"]);
  const record = async (expected, name, roots, chain, { page = expected, ...options } = {}) =>
    add(expected, name, await certifiedLog(roots, chain, options).record(2, 3), { trust: TRUST, page });
  const [good, bad] = ["valid", "fails attempt_signature"].map((expected) => record.bind(null, expected));
  const below = (extensions, options, leafOptions) => {
    const own = certificate("between", extensions, { by: root, ...options });
    return [[root], [under(own, SIGNER, leafOptions), own]];
  };
  const rooted = (extensions, options) => {
    const own = certificate("root", extensions, options);
    return [[own], [under(own)]];
  };
  const direct = (extensions, options) => [[root], [under(root, extensions, options)]];

  await good("a path through an intermediate", [root], [leaf, middle]);
  await good("a chain with strangers and its root", [root], [leaf, certificate("middle", AUTHORITY), root, middle]);
  for (const algorithm of ["ES384", "ES512", "EdDSA", "PS384"]) {
    const signing = algorithm === "EdDSA" ? "-md default" : "-md sha512";
    await good(`${algorithm} keys`, ...below(AUTHORITY, { algorithm }, { algorithm, signing }));
  }
  await good("a certificate signed with PSS", ...below(AUTHORITY, { algorithm: "PS384" }, { signing: PSS }));
  await good("a root of version 1", ...rooted([]));
  await good("a root with critical policies", ...rooted([...AUTHORITY, "certificatePolicies=critical,1.2.3"]));
  await good("valid for that one second", ...direct(SIGNER, { from: MARCH, to: MARCH }));
  const lapsed = certificate("root", AUTHORITY, { key: root.key, to: MARCH - 1 });
  await good("a root that was renewed", [lapsed, root], [leaf, middle]);

  await bad("an expired root", [lapsed], [leaf, middle]);
  await bad("no intermediate", [root], [leaf]);
  await bad("another root of the same name", [certificate("root", AUTHORITY)], [leaf, middle, root]);
  await bad("a changed certificate", [root], [{ ...leaf, der: flipped(leaf.der) }, middle]);
  await bad("another key than the certificate's", [root], [leaf, middle], { signer: middle.signer() });
  await bad("nine certificates", [root], [leaf, ...Array(8).fill(middle)]);
  await bad("an expired signer", ...direct(SIGNER, { to: MARCH - 1 }));
  await bad("a signer that is not yet valid", ...direct(SIGNER, { from: MARCH + 1 }));
  await bad("a signer that is an authority", ...direct(AUTHORITY));
  await bad("a signer of version 1", ...direct([]));
  await bad("a signer's key that is not for signing", ...direct(["keyUsage=keyAgreement"]));
  await bad("a signer's unknown critical extension", ...direct(["1.2.3.4=critical,DER:0500"]));
  await bad("a signer's critical policies", ...direct(["certificatePolicies=critical,1.2.3"]));
  await bad("SHA-1", ...direct(SIGNER, { signing: "-md sha1" }));
  await bad("an expired intermediate", ...below(AUTHORITY, { to: MARCH - 1 }));
  await bad("an intermediate that is no authority", ...below(SIGNER));
  await bad("an intermediate without keyCertSign", ...below([...AUTHORITY, "keyUsage=digitalSignature"]));
  await bad("an intermediate with a short RSA key", ...below(AUTHORITY, { algorithm: "weak" }));
  await bad("a root that is no authority", ...rooted(SIGNER));
  await bad("a root's unknown critical extension", ...rooted([...AUTHORITY, "1.2.3.4=critical,DER:0500"]));
  const short = certificate("root", ["basicConstraints=CA:TRUE,pathlen:0"], { key: root.key });
  await bad("a path that is too long for its root", [short], [leaf, middle]);
  for (const [expected, domain] of Object.entries({ valid: "chat.example", "fails attempt_signature": "b.example" })) {
    const constraints = [...AUTHORITY, `nameConstraints=critical,permitted;DNS:${domain}`];
    const confined = certificate("middle", constraints, { by: root, key: middle.key });
    await record(expected, `name constraints to ${domain}`, [root], [leaf, confined], { page: "inconclusive" });
  }

  const did = (authority, predicates) => ({
    issuer: `did:x509:0:sha256:${createHash("sha256").update(authority.der).digest("base64url")}${predicates}`,
  });
  const all = "::subject:CN:le%61f:O:Example::san:dns:chat.example::eku:1.2.3.4";
  await good("a did:x509", [root], [leaf, middle], did(middle, all));
  await bad("a did:x509 of an appended authority", [root], [leaf, middle, lapsed], did(lapsed, all));
  const unmet = [
    "",
    "::subject:CN:other",
    "::subject:CN:leaf:CN:leaf",
    "::san:uri:chat.example",
    "::eku:1.2.3",
    "::x:y",
  ];
  for (const predicates of unmet)
    await bad(`a did:x509 that ends in "${predicates}"`, [root], [leaf, middle], did(root, predicates));
  await packs(add, root, under(root, SIGNER, { to: MARCH }), under(root));
}

/** The signer's certificate expires with the second of its entries. */
async function packs(add, root, leaf, other) {
  const pack = async (expected, name, log, options, question) =>
    add(expected, name, await log.pack(options), { trust: TRUST, question });
  const dated = certifiedLog([root], [leaf]).at(MARCH + HOUR, request(2, MARCH), answer("DENY", request(2, MARCH)));
  await pack("valid", "a pack that dates a certificate", dated);
  const undated = { heads: ({ time }) => time !== MARCH };
  await pack("fails range", "a pack without that head", dated, undated);
  const anothers = { ...undated, issuer: "urn:example:a" };
  await pack("valid", "a pack of another issuer without it", dated, anothers);
  await pack("inconclusive", "asked about that issuer", dated, anothers, { issuer: "urn:x509" });

  const named = ({ der }) => certifiedLog([root], [leaf], { headers: [[34n, [-16n, bytes(sha256(der), "hex")]]] });
  const lent = ({ entries }) => ({
    chains: entries.slice(2).map((entry) => editCose(entry, () => ({ unprotected: map([33n, leaf.der]) }))),
  });
  const [right, wrong] = [named(leaf), named(other)];
  await pack("valid", "a thumbprint, and its chain in the pack", right, lent(right));
  await pack("fails range", "a thumbprint without its chain", right);
  await pack("fails range", "a thumbprint of another certificate", wrong, lent(wrong));
}
