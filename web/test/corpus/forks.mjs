import { cpSync } from "node:fs";
import { readReceipt } from "../../src/log/receipt.ts";
import { Log, newFolder, TRIAL } from "../support/log.mjs";
import { attempt, bytes, editJson, flipped, replaced, sha256, text } from "../support/make.mjs";

/** Two logs with the same keys and the same entry 0. */
export async function twins() {
  const first = await Log.start();
  await first.stop();
  const copy = newFolder();
  cpSync(first.dir, copy, { recursive: true });
  return Promise.all([Log.start([], first.dir), Log.start([], copy)]);
}

export async function forks(add) {
  const [[log, twin], other] = await Promise.all([twins(), Log.start()]);
  try {
    const trust = log.trust();
    const grow = async (which, count) => {
      await which.registerAll(Array.from({ length: count }, () => attempt(TRIAL)));
      return { head: await which.get("/sth"), checkpoint: await which.get("/checkpoint") };
    };
    const [ours, theirs, later] = [await grow(log, 2), await grow(twin, 2), await grow(log, 4)];
    const compare = (one, another) => log.output("compare", log.write("one", one), log.write("another", another));
    const [equal, unequal, notes] = [
      await compare(ours.head, theirs.head),
      await compare(theirs.checkpoint, later.head),
      await compare(ours.checkpoint, theirs.checkpoint),
    ];
    add("valid", "two heads of one size", equal, { trust });
    add("valid", "a checkpoint and a larger head", unequal, { trust });
    add("valid", "two checkpoints", notes, { trust });

    const tamper = (expected, name, proof, change) => add(expected, name, editJson(proof, change), { trust });
    const cose = (head) => ({ cose: text(head, "base64") });
    tamper("unable", "a later version", equal, (proof) => (proof.version = 2));
    tamper("fails format", "an unknown member", equal, (proof) => (proof.note = ""));
    add("fails signatures", "another log's trust file", equal, { trust: other.trust() });
    tamper("fails signatures", "another origin", equal, (proof) => (proof.origin += "x"));
    tamper("fails signatures", "a forged head", equal, (proof) => (proof.second = cose(flipped(theirs.head))));
    tamper(
      "fails signatures",
      "a forged checkpoint",
      notes,
      (proof) => (proof.second.checkpoint = text(replaced(bytes(proof.second.checkpoint), "\n3\n", "\n4\n"))),
    );
    tamper("fails conflict", "one tree as a head and as a checkpoint", equal, (proof) =>
      Object.assign(proof, { first: cose(ours.head), second: { checkpoint: text(ours.checkpoint) } }),
    );
    tamper("fails conflict", "an honest extension", unequal, (proof) => (proof.first = cose(ours.head)));
    tamper("fails conflict", "an invented prefix", unequal, (proof) =>
      Object.assign(proof, { first: cose(ours.head), prefix: { ...proof.prefix, root: sha256("x") } }),
    );
    tamper("fails conflict", "a changed path", unequal, ({ prefix }) => prefix.path.fill(sha256("x"), -1));
    tamper("fails format", "a short hash", unequal, ({ prefix }) => (prefix.root = "ab"));
    tamper("fails format", "a head in both forms", equal, ({ first }) => (first.checkpoint = text(ours.checkpoint)));
    const note = (name, change) =>
      add(
        "fails format",
        name,
        editJson(notes, ({ first }) => (first.checkpoint = change(first.checkpoint))),
        { trust, page: "fails signatures" },
      );
    note("a checkpoint without its last line feed", (written) => written.trimEnd());
    note("a malformed signature line", (written) => `${written}x\n`);
    note("too many signatures", (written) => written + "— other AAAAAAAA\n".repeat(100));
    add("unable", "only the log's receipt keys", equal, {
      trust: await log.get("/.well-known/jwks.json"),
      page: "fails signatures",
    });
    for (const key of [
      "x",
      "x+00000000+AA==",
      JSON.parse(text(trust)).checkpoint_key.replace(/\+[0-9a-f]{8}\+/, "+00000000+"),
    ]) {
      add("unable", "a checkpoint key that is none", notes, {
        trust: editJson(trust, (file) => (file.checkpoint_key = key)),
        page: "fails signatures",
      });
    }
    tamper("fails conflict", "a prefix left out", unequal, (proof) => delete proof.prefix);
    tamper("fails conflict", "the larger head first", unequal, (proof) =>
      Object.assign(proof, { first: proof.second, second: proof.first }),
    );

    await log.cli("key", "rotate");
    await log.cli("key", "revoke", readReceipt(ours.head).envelope.kid);
    add("fails signatures", "heads under a key since revoked", equal, { trust: log.trust() });
    add("valid", "checkpoints outlive a revocation", notes, { trust: log.trust() });
    const informed = await log.get("/sth?covering=2");
    tamper("fails signatures", "a revocation that the other head carries", equal, (proof) =>
      Object.assign(proof, { first: cose(theirs.head), second: cose(informed) }),
    );
  } finally {
    await Promise.all([log.stop(), twin.stop(), other.stop()]);
  }
}
