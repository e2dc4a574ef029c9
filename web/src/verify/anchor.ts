// The head and the policy of a record or a pack, on which all else in it rests.

import { type Bytes, equal } from "../encoding/bytes.ts";
import { dateTime, quote } from "../encoding/text.ts";
import { ensure } from "../fault.ts";
import { IssuerPolicy } from "../log/issuer-proof.ts";
import { consistencyRoot } from "../log/merkle.ts";
import { Policy } from "../log/policy.ts";
import { type Head, readReceipt, type Receipt } from "../log/receipt.ts";
import { readStatement, type Statement } from "../log/statement.ts";
import { follow, type Trust, verifyHead, verifyInclusion } from "../log/trust.ts";
import { headToJson } from "./statement.ts";
import type { Verdict } from "./verdict.ts";

export interface Proven {
  index: number;
  statement: Statement;
}

export class Anchor {
  private constructor(
    /** After the head's key changes. */
    readonly trust: Trust,
    readonly head: Head,
    private readonly signed: Receipt,
  ) {}

  /** Records the `head` layer, which `demand` may fail too. */
  static establish(
    verdict: Verdict,
    pinned: Trust,
    bytes: Bytes,
    demand?: (head: Head) => void,
  ): Promise<Anchor | undefined> {
    const verify = async (): Promise<Anchor> => {
      const signed = readHead(bytes);
      const head = await verifyHead(pinned, signed);
      demand?.(head);
      verdict.facts.head = headToJson(head);
      return new Anchor(await follow(pinned, signed), head, signed);
    };
    return verdict.establish(
      "head",
      verify,
      ({ head }) => `log ${quote(head.origin)} had ${head.size} entries at ${dateTime(head.time)}`,
    );
  }

  /** A statement with exactly one receipt, which verifies and carries this head. */
  async prove(bytes: Bytes): Promise<Proven> {
    const statement = await readStatement(bytes);
    const [only, ...more] = statement.receipts;
    ensure(only && more.length === 0, "the statement must have exactly one receipt");
    const receipt = readReceipt(only);
    const { index, root } = await verifyInclusion(this.trust, statement, receipt);
    const isSame = this.hasSignatureOf(receipt) && equal(root, this.head.root);
    ensure(isSame, "the statement's receipt is under another head than the file's");
    return { index, statement };
  }

  /** Whether a head that has verified is this very one. */
  isOwn(bytes: Bytes): boolean {
    return this.hasSignatureOf(readHead(bytes));
  }

  async policy(statements: Iterable<Bytes>): Promise<Policy> {
    const proven: Proven[] = [];
    for (const bytes of statements) proven.push(await this.prove(bytes));
    return Policy.proven(this.trust, this.head, proven);
  }

  /** Verifies an earlier head. The caller must still tie it to this one's tree. */
  async earlier(bytes: Bytes): Promise<Head> {
    const head = await verifyHead(this.trust, readHead(bytes));
    ensure(
      head.size <= this.head.size && head.time <= this.head.time,
      "an earlier head is larger or later than the file's head",
    );
    return head;
  }

  /** Verifies an earlier head, and the consistency proof from it to this one. */
  async linked(bytes: Bytes, path: Bytes[]): Promise<Head> {
    const head = await this.earlier(bytes);
    await this.checkExtends(head, path);
    return head;
  }

  async checkExtends({ size, root }: Head, path: Bytes[]): Promise<void> {
    ensure(
      path.every((hash) => hash.length === 32),
      "a hash in a consistency proof is not 32 bytes",
    );
    ensure(
      equal(await consistencyRoot(size, this.head.size, root, path), this.head.root),
      `the head does not extend the earlier one of ${size} entries`,
    );
  }

  private hasSignatureOf(receipt: Receipt): boolean {
    const parts = ({ envelope, keyChanges }: Receipt): Bytes[] => [
      envelope.protectedBytes,
      envelope.signature,
      ...keyChanges,
    ];
    const [theirs, ours] = [parts(receipt), parts(this.signed)];
    return theirs.length === ours.length && theirs.every((part, at) => equal(part, ours[at] as Bytes));
  }
}

/** Nothing would check the proof in a receipt. */
function readHead(bytes: Bytes): Receipt {
  const signed = readReceipt(bytes);
  ensure(!signed.inclusion && !signed.consistency, "a receipt stands where a head must");
  return signed;
}

export function describePolicy(policy: Policy | IssuerPolicy): string {
  if (policy instanceof IssuerPolicy) {
    const { issuer, changes } = policy.proof;
    const word = policy.unsigned > 0 ? `; the terms of ${policy.unsigned} are the log's word` : "";
    return `the head signs the tree of ${quote(issuer)}, and its ${changes.length} policy change(s)${word}`;
  }
  return `all ${policy.length} policy statement(s) are on the log, and agree with the trust file`;
}
