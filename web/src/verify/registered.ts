import type { Bytes } from "../encoding/bytes.ts";
import type { Jwk } from "../log/key.ts";
import { verifyCertNode } from "../seals/certnode.ts";
import { verifyGoldSeal } from "../seals/gold-seal.ts";
import type { Verdict } from "./verdict.ts";

/** A Gold Seal or a CertNode receipt that is the payload of a statement. */
export function verifyRegistered(
  kind: "seal" | "certnode",
  payload: Bytes,
  issuerKeys: Jwk[] | undefined,
): Promise<Verdict> {
  return kind === "seal"
    ? verifyGoldSeal(payload, issuerKeys)
    : verifyCertNode(payload, { keys: issuerKeys, isLogged: true });
}
