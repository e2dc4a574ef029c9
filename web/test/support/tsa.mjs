// An RFC 3161 authority on loopback, made of `openssl ts`.

import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { newFolder } from "./log.mjs";

const SETTINGS = [
  "[tsa]",
  "default_tsa = own",
  "[own]",
  "serial = serial",
  "signer_digest = sha256",
  "default_policy = 1.2.3",
  "digests = sha256",
];

/** Makes `name.key`, and its certificate `name.pem`. */
export function certify(cwd, name, options = "") {
  openssl(
    cwd,
    `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=${name} -keyout ${name}.key -out ${name}.pem ${options}`,
  );
}

/** Gives its address, and its certificate. */
export async function startAuthority(test) {
  const folder = newFolder();
  certify(folder, "tsa", "-addext extendedKeyUsage=critical,timeStamping -addext basicConstraints=CA:FALSE");
  writeFileSync(join(folder, "tsa.cnf"), SETTINGS.join("\n"));
  const server = createServer(async (request, response) => {
    writeFileSync(join(folder, "query"), await buffer(request));
    response.end(openssl(folder, "ts -reply -config tsa.cnf -signer tsa.pem -inkey tsa.key -queryfile query"));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  test.after(() => server.close());
  return { url: `http://127.0.0.1:${server.address().port}`, root: readFileSync(join(folder, "tsa.pem")) };
}

function openssl(cwd, command) {
  return execFileSync("openssl", command.trim().split(" "), { cwd, stdio: "pipe" });
}
