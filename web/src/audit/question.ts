// What the verifier of a pack wants to know, as against what its maker chose to show.

import { type Bytes, sha256, toHex, utf8 } from "../encoding/bytes.ts";
import { decodeText } from "../encoding/text.ts";
import { unlessFault } from "../fault.ts";
import { DEFAULT_GRACE, hasWindow, type Scope } from "./scope.ts";

/** With nothing in it, it is the maker's. */
export type Question = { [Part in keyof Scope]?: Scope[Part] | undefined };

/** Once an issuer, a start or an end is given, nothing of the maker's choice is left. */
export function selects({ issuer, from, to }: Question): boolean {
  return (issuer ?? from ?? to) !== undefined;
}

export function scopeOf(question: Question, makers: Scope): Scope {
  const { issuer, from, to } = selects(question) ? question : makers;
  const grace = question.grace ?? (selects(question) ? Math.min(makers.grace, DEFAULT_GRACE) : makers.grace);
  const scope = { ...question, issuer, from, to, grace };
  if (!hasWindow(scope)) throw new Error("the window is empty: its start must be before its end");
  return scope;
}

/** A text area keeps no carriage return, though the request may have had them. */
export function typedPrompts(typed: string): Bytes[] {
  return typed === "" ? [] : [typed, typed.replaceAll("\n", "\r\n")].map(utf8);
}

/** An editor may add a byte-order mark or a line end that the request did not have, so it is also tried without. */
export async function promptHashes(prompt: Bytes, secret: string | undefined): Promise<string[]> {
  if (prompt.length === 0) throw new Error("the prompt is empty");
  const text = unlessFault(() => decodeText(prompt));
  const texts = (text === undefined ? [] : [text, text.replace(/\r\n?/g, "\n")]).flatMap((form) => [
    form,
    form.trim(),
    form.slice(0, form.split("").findLastIndex((unit) => !"\r\n".includes(unit)) + 1),
  ]);
  const hmac = { name: "HMAC", hash: "SHA-256" };
  const key = secret && (await crypto.subtle.importKey("raw", utf8(secret), hmac, false, ["sign"]));
  const hashes = new Set<string>();
  for (const form of [prompt, ...texts.map(utf8)]) {
    hashes.add(`sha256:${toHex(await sha256(form))}`);
    if (key) hashes.add(`hmac-sha256:${toHex(new Uint8Array(await crypto.subtle.sign(hmac, key, form)))}`);
  }
  return [...hashes];
}
