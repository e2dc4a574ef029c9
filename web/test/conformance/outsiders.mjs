// Packs that rest on parties outside the log: witnesses, time-stamping authorities and certificate authorities.

import { certifiedLog } from "../corpus/certificates.mjs";
import { HOUR, MadeLog, MARCH, namedKey, noteSigner, rotatedKeys } from "../support/made-log.mjs";
import { bytes } from "../support/make.mjs";
import { AUTHORITY, certificate, stamp, STAMPER } from "../support/pki.mjs";
import { refusal } from "./events.mjs";
import { packAdder } from "./packs.mjs";

export async function witnessOf(name) {
  const signer = await namedKey(name, "EdDSA");
  const { key, line } = noteSigner(name, 4, signer);
  const time = Buffer.alloc(8);
  time.writeBigUInt64BE(BigInt(MARCH));
  const cosign = (body) => line(time, signer.sign(bytes(`cosignature/v1\ntime ${MARCH}\n${body}`)));
  return { key, plainKey: noteSigner(name, 1, signer).key, cosign };
}

export async function outsiders(add) {
  const pack = packAdder(add);
  const log = new MadeLog().at(MARCH, ...refusal(1, MARCH));
  const bare = await log.pack();

  const [witness, other] = [await witnessOf("witness.example/1"), await witnessOf("witness.example/2")];
  const demand = (as, { key }) => ({ as, files: { witness: [`keys/${as}.txt`, bytes(`${key}\n`)] } });
  const cosigned = async (cosign) => log.pack({ more: { "checkpoint.txt": await log.checkpoint(cosign) } });
  const good = await cosigned(witness.cosign);
  pack("complete", "cosigned", "The witness that is demanded cosigned.", good, demand("witness", witness));
  pack("unverifiable", "cosigned", "Another witness is demanded.", good, demand("other-witness", other));
  pack("unverifiable", "bare", "A witness is demanded, and it has no checkpoint.", bare, demand("witness", witness));
  const forged = await cosigned((body) => witness.cosign(`${body}x`));
  pack("unverifiable", "bad-cosignature", "The witness signed another text.", forged, demand("witness", witness));

  // An Ed25519 root with a named key stays the same root when only some files are written anew.
  const key = (await namedKey("root", "EdDSA")).key.export({ type: "pkcs8", format: "pem" });
  const signing = "-md default";
  const root = certificate("root", AUTHORITY, { key, signing });
  const tsa = certificate("tsa", STAMPER, { by: root, signing });
  const rooted = { as: "root", files: { "tsa-root": ["keys/tsa-root.pem", root.pem] } };
  const { head } = await log.sign();
  const stamped = async (token) => log.pack({ more: { "stamps.jsonl": await log.stamped(head, 3, token) } });
  pack("complete", "stamped", "A stamp is demanded, and it has one.", await stamped(stamp(head, tsa)), rooted);
  pack("unverifiable", "stamp-of-other", "Its token is over other bytes.", await stamped(stamp(bytes("x"), tsa)));
  add("inconclusive", "pack/bare.zip", "A stamp is demanded, and it has none.", bare, {
    ...rooted,
    audit: { verdict: "complete", findings: [] },
  });
  log.changePolicy(MARCH + HOUR, { log: rotatedKeys("revoked") });
  const about = "The receipt key was revoked after it signed the stamped head.";
  pack("complete", "stamped-then-revoked", about, await stamped(stamp(head, tsa)), rooted);

  const under = (to) =>
    certifiedLog([root], [certificate("leaf", ["keyUsage=digitalSignature"], { by: root, signing, to })]);
  pack("complete", "certified", "The issuer's certificate expired just after its entries.", await under(MARCH).pack());
  pack("unverifiable", "certificate-expired", "It expired just before them.", await under(MARCH - 1).pack());
}
