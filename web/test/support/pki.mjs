// Certificates and RFC 3161 tokens, made by OpenSSL.

import { execFileSync } from "node:child_process";
import { createPrivateKey, generateKeyPairSync, X509Certificate } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { newFolder } from "./log.mjs";
import { date } from "./made-log.mjs";
import { bytes, Signer } from "./make.mjs";

export const AUTHORITY = ["basicConstraints=critical,CA:TRUE"];
export const STAMPER = ["extendedKeyUsage=critical,timeStamping"];

const [YEAR_2020, YEAR_2100] = [1_577_836_800, 4_102_444_800];
const KEYS = {
  ES256: ["ec", { namedCurve: "P-256" }],
  ES384: ["ec", { namedCurve: "P-384" }],
  ES512: ["ec", { namedCurve: "P-521" }],
  EdDSA: ["ed25519"],
  PS384: ["rsa", { modulusLength: 2048 }],
  weak: ["rsa", { modulusLength: 1024 }],
};
const CA = "[ca]\ndefault_ca=own\n[own]\ndatabase=index\nnew_certs_dir=.\nrand_serial=yes\npolicy=any\n[any]\n";
const TSA = "[tsa]\ndefault_tsa=own\n[own]\nserial=serial\ndefault_policy=1.2.3\ndigests=sha1,sha256,sha512\n";

function openssl(files, command) {
  const cwd = newFolder();
  for (const [name, contents] of Object.entries(files)) writeFileSync(join(cwd, name), contents);
  const run = (line) => execFileSync("openssl", line.trim().split(/ +/), { cwd, stdio: "pipe" });
  command.forEach(run);
  return new Uint8Array(readFileSync(join(cwd, "out")));
}

/** It is self-signed unless it is made `by` another. With no `extensions` it is of version 1. */
export function certificate(name, extensions, options = {}) {
  const { by, algorithm = "ES256", from = YEAR_2020, to = YEAR_2100, signing = "-md sha256" } = options;
  const key =
    options.key ?? generateKeyPairSync(...KEYS[algorithm]).privateKey.export({ type: "pkcs8", format: "pem" });
  const time = (seconds) => date(seconds).replace(/[-:T]/g, "");
  const files = { key, ca: CA, index: "", extensions: extensions.join("\n"), by: by?.pem ?? "", byKey: by?.key ?? key };
  const pem = openssl(files, [
    `req -new -key key -subj /O=Example/CN=${name} -out request`,
    `ca -batch -notext -preserveDN -config ca -in request -keyfile byKey ${by ? "-cert by" : "-selfsign"} ${signing}
     -startdate ${time(from)} -enddate ${time(to)} ${extensions.length > 0 ? "-extfile extensions" : ""} -out out`.replace(
      "\n",
      "",
    ),
  ]);
  const signer = () => new Signer(algorithm, createPrivateKey(key));
  return { key, pem, der: new Uint8Array(new X509Certificate(pem).raw), signer };
}

/** The answer of the authority `by`. It carries the signer's certificate and `chain`, unless that is null. */
export function stamp(content, by, { chain = [], imprint = "sha256", digest = "sha256", naming = "sha256" } = {}) {
  const tsa = `${TSA}signer_digest=${digest}\ness_cert_id_alg=${naming}\n`;
  const files = {
    content,
    tsa,
    key: by.key,
    signer: by.pem,
    chain: Buffer.concat((chain ?? []).map(({ pem }) => pem)),
  };
  return openssl(files, [
    `ts -query -data content -${imprint} ${chain ? "-cert" : ""} -out query`,
    `ts -reply -config tsa -signer signer -inkey key ${chain?.length ? "-chain chain" : ""} -queryfile query -out out`,
  ]);
}

export const pems = (...certificates) => bytes(certificates.map(({ pem }) => Buffer.from(pem)).join(""));
