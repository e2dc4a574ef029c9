// The fields in which the user asks a pack their own question, and names its witnesses.

import { promptHashes, type Question, typedPrompts } from "../audit/question.ts";
import type { Bytes } from "../encoding/bytes.ts";
import { fail, within } from "../fault.ts";
import { type Quorum, readQuorum } from "../log/witness.ts";
import { readHash } from "../payload/claims.ts";
import { readDateTime, type Timestamp } from "../payload/timestamp.ts";
import { byId } from "../ui/dom.ts";

const SECONDS: Record<string, number> = { ms: 0.001, s: 1, m: 60, h: 3600, d: 86_400 };

/** Gives nothing if every field is empty. A field that cannot be read stops the verification. */
export async function readQuestion(promptFile: Bytes | undefined): Promise<Question | undefined> {
  const grace = await field("grace", readDuration);
  const question: Question = {
    issuer: await field("ask-issuer", String),
    from: await field("from", readMoment),
    to: await field("to", readMoment),
    grace: grace === undefined ? undefined : Math.ceil(grace),
    skew: await field("skew", readDuration),
    maxLag: await field("max-lag", readDuration),
    allowUnread: byId<HTMLInputElement>("allow-unread").checked || undefined,
    acceptErased: byId<HTMLInputElement>("accept-erased").checked || undefined,
    prompts: await readPrompts(promptFile),
  };
  return Object.values(question).some((part) => part !== undefined) ? question : undefined;
}

export async function readWitnesses(): Promise<Quorum | undefined> {
  const threshold = await field("quorum", Number);
  const quorum = await field("witnesses", (keys) => readQuorum(keys, threshold));
  return quorum ?? (threshold === undefined ? undefined : fail("a quorum goes with the witnesses' keys; give them"));
}

async function readPrompts(file: Bytes | undefined): Promise<string[] | undefined> {
  const [typed, secret] = [byId<HTMLTextAreaElement>("prompt").value, await field("prompt-secret", String)];
  const prompts = [...typedPrompts(typed), ...(file ? [file] : [])];
  if (secret !== undefined && prompts.length === 0) fail("the issuer's secret goes with a prompt; give one");
  const hashes = await Promise.all(prompts.map((prompt) => promptHashes(prompt, secret)));
  const all = [...hashes.flat(), ...((await field("prompt-hash", (hash) => [readHash(hash)])) ?? [])];
  return all.length > 0 ? all : undefined;
}

async function field<T>(id: string, read: (text: string) => T | Promise<T>): Promise<T | undefined> {
  const input = byId<HTMLInputElement>(id);
  const [text, label] = [input.value.trim(), input.labels?.[0]?.textContent.trim() ?? id];
  return text === "" ? undefined : within(`the field “${label}”`, () => read(text));
}

function readMoment(text: string): Timestamp {
  if (!/^\d{4}-\d\d-\d\d/.test(text)) fail("must be a date such as 2026-03-01, or a time such as 2026-03-01T09:00:00Z");
  return readDateTime(text.length === 10 ? `${text}T00:00:00Z` : text);
}

/** In seconds. */
function readDuration(text: string): number {
  const [, number, unit = ""] =
    /^(\d{1,9}(?:\.\d{1,6})?) ?(ms|s|m|h|d)$/.exec(text) ??
    fail("must be a number with a unit, such as 500ms, 30s, 5m, 2h or 1d");
  return Number(number) * (SECONDS[unit] as number);
}
