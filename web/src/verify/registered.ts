import type { Bytes } from "../encoding/bytes.ts";
import type { Jwk } from "../log/key.ts";
import { type CertNodeInputs, verifyCertNode } from "../seals/certnode.ts";
import { verifyGoldSeal } from "../seals/gold-seal.ts";
import type { Verdict } from "./verdict.ts";

/** What the user demands of a CertNode receipt. */
export type Expected = Omit<CertNodeInputs, "keys" | "isLogged">;

/** A Gold Seal or a CertNode receipt that is the payload of a statement. */
export function verifyRegistered(
  kind: "seal" | "certnode",
  payload: Bytes,
  issuerKeys: Jwk[] | undefined,
  expected: Expected = {},
): Promise<Verdict> {
  return kind === "seal"
    ? verifyGoldSeal(payload, issuerKeys)
    : verifyCertNode(payload, { ...expected, keys: issuerKeys, isLogged: true });
}
