// Finding a path from a certificate to a root (RFC 5280 section 6), at a given time. No clock, system root or
// revocation list is consulted. Name constraints are not applied, so a path that has them is left in doubt.

import { equal } from "../encoding/bytes.ts";
import { dateTime } from "../encoding/text.ts";
import { attempt, ensure, Fault } from "../fault.ts";
import { type Certificate, EXTENSION } from "./certificate.ts";
import { schemeOf, verifies } from "./signature.ts";

export interface PathRules {
  /** Unix seconds. */
  time: number;
  /** The extensions that may be critical below the root, beside those that always may. */
  mayBeCritical?: string[];
  /** A further check of a path that is otherwise valid. Its authorities end with the root. */
  accept(authorities: Certificate[]): void | Promise<void>;
}

export interface Path {
  root: Certificate;
  /** Why it may be invalid all the same. */
  doubt: string | undefined;
}

const { keyUsage, alternativeNames, basicConstraints, nameConstraints, revocationLists, extendedKeyUsage } = EXTENSION;
const UNDERSTOOD = [keyUsage, alternativeNames, basicConstraints, nameConstraints, revocationLists, extendedKeyUsage];
const MAX_BETWEEN = 6;
const MAX_SIGNATURES = 100;

/** Fails with the most telling cause if no path leads from `leaf`, through any of `others`, to one of `roots`. */
export async function findPath(
  leaf: Certificate,
  others: Certificate[],
  roots: Certificate[],
  rules: PathRules,
): Promise<Path> {
  let [budget, cause] = [MAX_SIGNATURES, new Fault(`${leaf.name} does not lead to a trusted root`)];
  const holds = async (check: () => void | Promise<void>): Promise<boolean> => {
    const fault = await attempt(check);
    if (fault instanceof Fault) cause = fault;
    return !(fault instanceof Fault);
  };

  async function* pathsAbove(child: Certificate, between: Certificate[]): AsyncGenerator<Certificate[]> {
    for (const [at, parent] of [...roots, ...others].entries()) {
      const isRoot = at < roots.length;
      const isLoop = [leaf, ...between].some(
        ({ subject, publicKey }) => equal(subject, parent.subject) && equal(publicKey, parent.publicKey),
      );
      if (!equal(parent.subject, child.issuer) || (!isRoot && (isLoop || between.length === MAX_BETWEEN))) continue;
      ensure(budget-- > 0, `the search for a path from ${leaf.name} reached its limit`);
      if (!(await holds(() => checkIssued(child, parent)))) continue;
      if (isRoot) yield [...between, parent];
      else if (await holds(() => checkBelowRoot(parent, rules, between.length)))
        yield* pathsAbove(parent, [...between, parent]);
    }
  }

  checkBelowRoot(leaf, rules, undefined);
  let doubtful: Path | undefined;
  for await (const authorities of pathsAbove(leaf, [])) {
    if (!(await holds(() => rules.accept(authorities)))) continue;
    const root = authorities.at(-1) as Certificate;
    const confined = authorities.find(({ extensions }) => extensions.has(nameConstraints));
    if (!confined) return { root, doubt: undefined };
    doubtful = {
      root,
      doubt: `${confined.name} has name constraints, which this page does not check; use \`tallylog verify\``,
    };
  }
  if (doubtful) return doubtful;
  throw cause;
}

export function checkTime(certificate: Certificate, time: number): void {
  const [from, to] = certificate.validity.map(dateTime);
  ensure(
    certificate.isValidAt(time),
    `${certificate.name} is valid from ${from} to ${to}, and not at ${dateTime(time)}`,
  );
}

/** `below` is how many authorities stand between it and the leaf. */
export function checkAuthority(certificate: Certificate, below: number): void {
  const { constraints } = certificate;
  ensure(constraints?.isAuthority, `${certificate.name} is not a certificate authority's`);
  ensure(below <= constraints.below, `${certificate.name} has more authorities below it than its path length allows`);
}

export function checkCritical(certificate: Certificate, understood: string[]): void {
  for (const [id, { isCritical }] of certificate.extensions)
    ensure(
      !isCritical || understood.includes(id),
      `${certificate.name} has the critical extension ${id}, which is not understood`,
    );
}

/** `below` is absent for the leaf. */
function checkBelowRoot(
  certificate: Certificate,
  { time, mayBeCritical = [] }: Omit<PathRules, "accept">,
  below: number | undefined,
): void {
  ensure(certificate.version === 3, `${certificate.name} is not of version 3`);
  checkTime(certificate, time);
  checkCritical(certificate, [...UNDERSTOOD, ...mayBeCritical]);
  ensure(certificate.purposes?.length !== 0, `${certificate.name} has an empty extended key usage`);
  if (below !== undefined) checkAuthority(certificate, below);
  else
    ensure(
      !certificate.constraints?.isAuthority,
      `${certificate.name} is an authority's own, and must sign nothing else`,
    );
}

async function checkIssued(child: Certificate, parent: Certificate): Promise<void> {
  const scheme = schemeOf(child);
  ensure(scheme, `${child.name} is signed with an algorithm that is not accepted`);
  ensure(
    await verifies(parent, scheme, child.signed, child.signature),
    `the signature on ${child.name} is not its issuer's`,
  );
}
