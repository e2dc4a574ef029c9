// `did:x509` version 0: an authority's fingerprint, and what the signer's certificate must say.

import { equal, fromBase64Url, hashWith, utf8 } from "../encoding/bytes.ts";
import { quote } from "../encoding/text.ts";
import { ensure, fail } from "../fault.ts";
import { type Certificate, LABELS } from "./certificate.ts";

const FULCIO_ISSUER = "1.3.6.1.4.1.57264.1.1";
const DOTTED = /^\d+(\.\d+)*$/;
/** The tag of each kind of GeneralName. */
const NAME_TAGS = new Map([
  ["email", 0x81],
  ["dns", 0x82],
  ["uri", 0x86],
]);

/**
 * `authorities` are those on the validated path of `leaf`. A name of another kind demands nothing, and a near
 * miss fails: as a plain name it would let every certificate under the root sign.
 */
export async function checkDid(name: string, leaf: Certificate, authorities: Certificate[]): Promise<void> {
  if (!/^did:x509:/i.test(name)) return;
  const [head = "", ...predicates] = name.split("::");
  const [, bits, written = ""] = /^did:x509:0:sha(256|384|512):([^:]*)$/.exec(head) ?? [];
  const fingerprint = fromBase64Url(written);
  ensure(bits && fingerprint && predicates.length > 0, `issuer ${quote(name)} is not a valid did:x509`);
  const digests = await Promise.all(authorities.map(({ der }) => hashWith(`SHA-${bits}`, der)));
  ensure(
    digests.some((digest) => equal(digest, fingerprint)),
    `${leaf.name} has no authority on its path with the fingerprint in the did:x509`,
  );
  for (const predicate of predicates)
    ensure(holds(predicate, leaf), `${leaf.name} does not meet the did:x509 predicate ${quote(predicate)}`);
}

function holds(predicate: string, leaf: Certificate): boolean {
  const [kind, ...parts] = predicate.split(":");
  const [first = "", second = ""] = parts;
  if (kind === "subject") return parts.length > 0 && parts.length % 2 === 0 && hasAttributes(leaf, parts);
  if (kind === "san" && parts.length === 2) {
    const wanted = utf8(decoded(second));
    return leaf.alternativeNames.some(({ tag, contents }) => tag === NAME_TAGS.get(first) && equal(contents, wanted));
  }
  if (kind === "eku" && parts.length === 1) return leaf.purposes?.includes(first) === true;
  const fulcio = leaf.extensions.get(FULCIO_ISSUER)?.value;
  return kind === "fulcio-issuer" && parts.length === 1 && !!fulcio && equal(fulcio, utf8(`https://${decoded(first)}`));
}

/** The method supports no attribute that is repeated, in the name or in the certificate. */
function hasAttributes({ attributes }: Certificate, parts: string[]): boolean {
  const keys = parts.filter((_, at) => at % 2 === 0);
  return keys.every((key, at) => {
    const [only, ...more] = attributes.filter(([known]) => known === key);
    const isKnown = [...LABELS.values()].includes(key) || DOTTED.test(key);
    return isKnown && keys.indexOf(key) === at && more.length === 0 && only?.[1] === decoded(parts[2 * at + 1] ?? "");
  });
}

function decoded(value: string): string {
  const problem = `${quote(value)} in the did:x509 is not percent-encoded text`;
  ensure(/^[\w.%-]+$/.test(value), problem);
  try {
    return decodeURIComponent(value);
  } catch {
    return fail(problem);
  }
}
