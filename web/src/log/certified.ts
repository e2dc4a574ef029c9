// Issuers that sign under X.509 certificates (RFC 9360).

import { type Bytes, equal, hashWith, toBase64 } from "../encoding/bytes.ts";
import type { Value } from "../encoding/value.ts";
import { ensure, unlessFault } from "../fault.ts";
import { Certificate, EXTENSION } from "../x509/certificate.ts";
import { checkDid } from "../x509/did.ts";
import { checkAuthority, checkCritical, checkTime, findPath } from "../x509/path.ts";
import { byteStrings, HASHES, HEADER } from "./cose.ts";
import { PublicKey } from "./key.ts";
import { signedBy, type Statement } from "./statement.ts";

const MAX_CHAIN = 8;
const MAX_REMEMBERED = 1000;
const { keyUsage, alternativeNames, basicConstraints, nameConstraints, policies, extendedKeyUsage } = EXTENSION;
/** What may be critical in an authority's certificate. Any policy is acceptable. */
const UNDERSTOOD = [keyUsage, alternativeNames, basicConstraints, nameConstraints, policies, extendedKeyUsage];

/** One issuer's roots. Its entries mostly share a chain and a time, so the last results are kept. */
export class IssuerRoots {
  private readonly signers = new Map<string, Promise<{ key: PublicKey; doubt: string | undefined }>>();

  constructor(
    private readonly name: string,
    private readonly roots: Bytes[],
  ) {}

  /** Checks that it is signed under a certificate that chains to a root at `time`. Gives what is left in doubt. */
  async check(statement: Statement, time: number): Promise<string | undefined> {
    const chain = await chainOf(statement);
    const name = [time, ...chain.map(toBase64)].join();
    const signer = this.signers.get(name) ?? this.validate(chain, time);
    if (this.signers.size === MAX_REMEMBERED) this.signers.clear();
    this.signers.set(name, signer);
    const { key, doubt } = await signer;
    ensure(await signedBy(statement, key), "the signature does not verify under the first certificate in x5chain (33)");
    return doubt;
  }

  private async validate(chain: Bytes[], time: number): Promise<{ key: PublicKey; doubt: string | undefined }> {
    const readable = (all: Bytes[]): Certificate[] =>
      all.flatMap((der) => unlessFault(() => new Certificate(der)) ?? []);
    const leaf = new Certificate(chain[0] as Bytes);
    ensure(leaf.allows("digitalSignature"), `${leaf.name} has a key usage without digitalSignature`);
    // Only the validated path counts: anyone can append a real authority's certificate to a chain.
    const accept = (authorities: Certificate[]): Promise<void> => {
      for (const [below, authority] of authorities.entries()) {
        checkTime(authority, time);
        // Version 1 has no extensions. Only a root, which the operator chose, gets here as one.
        if (authority.version > 1) checkAuthority(authority, below);
        ensure(authority.allows("keyCertSign"), `${authority.name} has a key usage without keyCertSign`);
        checkCritical(authority, UNDERSTOOD);
      }
      return checkDid(this.name, leaf, authorities);
    };
    const { doubt } = await findPath(leaf, readable(chain.slice(1)), readable(this.roots), { time, accept });
    return { key: await PublicKey.fromDer(leaf.publicKey), doubt };
  }
}

/** The signer's certificate comes first. The signature must cover it (section 5). */
async function chainOf({ envelope }: Statement): Promise<Bytes[]> {
  const thumbprint = envelope.protected.get(HEADER.x5t) as [Value, Bytes] | undefined;
  const signed = byteStrings(envelope.protected.get(HEADER.x5chain), "x5chain (33)");
  const chain = signed.length > 0 ? signed : byteStrings(envelope.unprotected.get(HEADER.x5chain), "x5chain (33)");
  ensure(
    chain[0] && (thumbprint || chain === signed),
    "x5t (34) names a certificate, but no x5chain (33) comes with it",
  );
  ensure(chain.length <= MAX_CHAIN, `x5chain (33) has ${chain.length} certificates; the limit is ${MAX_CHAIN}`);
  if (!thumbprint) return chain;
  const hash = HASHES.get(thumbprint[0]);
  ensure(
    hash && equal(await hashWith(hash, chain[0]), thumbprint[1]),
    "x5t (34) is not the SHA-256, SHA-384 or SHA-512 of the first certificate in x5chain (33)",
  );
  return chain;
}
