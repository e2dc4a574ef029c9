// Which time-stamp authorities are trusted, and how far that makes a token believed.

import { equal, sha256, toHex } from "../encoding/bytes.ts";
import { attempt, ensure, Fault } from "../fault.ts";
import { type Certificate, EXTENSION } from "../x509/certificate.ts";
import { checkTime, findPath } from "../x509/path.ts";
import { signerOf, type Token } from "./token.ts";

/** The roots of cn.receipt.v1 step 5a, by the SHA-256 of their keys. They count where a token carries them. */
const PINNED = new Map([
  ["52c54ba340885605314daa1857c8763b94087d05c636092938d4e2d1818e99b5", "FreeTSA"],
  ["59df317bfa9f4f0ab7ca514d7772296aa2c765b87664d08b96e57399e364729c", "DigiCert"],
  ["23f2edff3ede90259a9e30f40af8f912a5e5b3694e6938440341f6060e014ffa", "DigiCert"],
  ["c784333d20bcd742b9fdc3236f4e509b8937070e73067e254dd3bf9c45bf4dde", "USERTrust"],
]);
const TIME_STAMPING = "1.3.6.1.5.5.7.3.8";
const ANY_PURPOSE = "2.5.29.37.0";

export interface Standing {
  /** It fails if it is bad whichever roots are trusted, and is undetermined if no trusted root vouches for it. */
  status: "passed" | "failed" | "undetermined";
  detail: string;
}

/** `own` are the user's roots. Paths are validated as of the token's own time, so the answer never ages. */
export async function judgeToken(token: Token, own: Certificate[]): Promise<Standing> {
  const time = Math.floor(Date.parse(token.time) / 1000);
  const unconfirmed = (why: string): Standing => ({
    status: "undetermined",
    detail: `unconfirmed: ${why}; it claims ${token.time}`,
  });
  const signer = await attempt(async () => {
    const found = await signerOf(token, own);
    if (typeof found === "string") return found;
    ensure(found.purposes?.includes(TIME_STAMPING), "the signer's certificate lacks the timeStamping key usage");
    checkTime(found, time);
    return found;
  });
  if (signer instanceof Fault) return { status: "failed", detail: `invalid token: ${signer.message}` };
  if (typeof signer === "string") return unconfirmed(signer);

  const owners = await Promise.all(token.certificates.map(ownerOf));
  const roots = [...token.certificates.filter((_, at) => owners[at]), ...own];
  // Only the signer may start a path, so a well-known certificate that merely lies in the token lends nothing.
  const path = own.some(({ der }) => equal(der, signer.der))
    ? { root: signer, doubt: undefined }
    : await attempt(() =>
        findPath(signer, token.certificates, roots, {
          time,
          mayBeCritical: [EXTENSION.policies],
          accept: checkPurposes,
        }),
      );
  if (path instanceof Fault) return unconfirmed(path.message);
  if (path.doubt !== undefined) return unconfirmed(path.doubt);
  const owner = await ownerOf(path.root);
  const root = owner ? `the root of ${owner}` : `your ${path.root.name}`;
  return { status: "passed", detail: `stamped at ${token.time} by ${signer.name}, under ${root}` };
}

async function ownerOf({ publicKey }: Certificate): Promise<string | undefined> {
  return PINNED.get(toHex(await sha256(publicKey)));
}

/** An authority that is confined to other purposes, such as TLS, cannot vouch for a time stamp. */
function checkPurposes(authorities: Certificate[]): void {
  for (const authority of authorities.slice(0, -1)) {
    const { purposes = [ANY_PURPOSE] } = authority;
    ensure(
      purposes.includes(TIME_STAMPING) || purposes.includes(ANY_PURPOSE),
      `the extended key usage of ${authority.name} is for other purposes`,
    );
  }
}
