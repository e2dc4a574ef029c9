// The log's HTTP API. Every address is relative, so the page works behind a proxy's prefix.

import type { Finding } from "../audit/summary.ts";
import type { Bytes } from "../encoding/bytes.ts";
import { decodeSequence } from "../encoding/cbor.ts";
import type { Row } from "../encoding/csv.ts";
import { asBytes } from "../encoding/value.ts";
import type { Kind } from "../payload/claims.ts";
import { token } from "./memory.ts";

export type Counts = Record<Kind, number>;

export interface Line {
  issuer: string | null;
  counts: Counts;
  refusal_rate: number | null;
  pending: number;
  /** Entries that could be outcomes, and cannot be read as such. They are no findings. */
  unread: number;
  /** They are in no other count. */
  erased: number;
  findings: Partial<Record<Finding["kind"], number>>;
}

export interface Timeline {
  /** The seconds in a period. */
  step: number;
  /** By the Unix time at which each starts. */
  periods: Record<string, Counts>;
}

/** How many of the log's entries an answer is drawn from. */
export interface Coverage {
  size: number;
  counted: number;
}

export interface Figures extends Coverage {
  grace: number;
  issuers: Line[];
  chosen: Line;
  risk_categories: Record<string, number>;
  timelines: Timeline[];
  newest_findings: Finding[];
  newest_unread: Finding[];
  /** The entries that set the log's clock back. */
  clock_resets: number[];
  gateway_key_revoked: boolean;
  /** The entries below this index may have expired. */
  expired: number;
  /** The issuers of a scoped token. */
  scope: string[] | null;
}

interface Half {
  entry: number;
  event: Row;
}

export interface Request {
  attempt: Half;
  /** Its first. */
  outcome: Half | null;
  second_outcome: number | null;
  /** The entry of its first outcome, if that is erased. */
  forgotten_outcome: number | null;
}

export interface Requests extends Coverage {
  requests: Request[];
  next: number | null;
}

/** The most frequent values of a claim, each with its count. */
export type Values = [string, number][];

export interface Totals extends Coverage {
  counts: Counts;
  several: number;
  timelines: Timeline[];
  issuers: Values;
  models: Values;
  categories: Values;
  /** The requests that the rest of the filter leaves, by their kind of prompt hash. */
  hashes: Record<"sha256" | "hmac-sha256" | "other", number>;
  /** The requests that have the prompt, and that the rest of the filter leaves out. */
  prompt_elsewhere: number;
  scope: string[] | null;
}

export interface Found extends Coverage {
  entries: number[];
}

export interface Status {
  private: boolean;
  halted: string | null;
  witnesses: { name: string | null; answering: boolean; size: number | null; time: number | null }[];
}

type Query = Record<string, string | number | undefined>;

const PATIENCE_MS = 60_000;

export class Refused extends Error {
  constructor(
    readonly status: number,
    detail: string,
  ) {
    super(detail);
  }
}

export async function getBytes(path: string, query: Query = {}): Promise<Bytes> {
  return new Uint8Array(await (await get(path, query)).arrayBuffer());
}

export async function getJson<T>(path: string, query: Query = {}): Promise<T> {
  return (await (await get(path, query)).json()) as T;
}

/** `count` items from `start`, or as many as there are. The server may give them in smaller pages. */
export async function getItems(path: string, start: number, count: number, query: Query = {}): Promise<Bytes[]> {
  const items: Bytes[] = [];
  while (items.length < count) {
    const page = [
      ...decodeSequence(
        await getBytes(path, { ...query, start: start + items.length, count: Math.min(count - items.length, 1000) }),
        path,
      ),
    ];
    if (page.length === 0) break;
    items.push(...page.map((item) => asBytes(item, `an item from ${path}`)));
  }
  return items;
}

/** Gives nothing for that one status. */
export function unless<T>(status: number, request: Promise<T>): Promise<T | undefined> {
  return request.catch((error: unknown) =>
    error instanceof Refused && error.status === status ? undefined : Promise.reject(error as Error),
  );
}

async function get(path: string, query: Query): Promise<Response> {
  const given = Object.entries(query).flatMap(([name, value]) => (value === undefined ? [] : [[name, String(value)]]));
  const headers = new Headers({ accept: "application/problem+json, */*" });
  const secret = token.get();
  if (secret) headers.set("authorization", `Bearer ${secret}`);
  const address = given.length > 0 ? `${path}?${new URLSearchParams(given).toString()}` : path;
  const response = await fetch(address, { headers, signal: AbortSignal.timeout(PATIENCE_MS) }).catch(() => {
    throw new Error("the log's server cannot be reached");
  });
  if (response.ok) return response;
  const problem = (await response.json().catch(() => ({}))) as { detail?: string };
  throw new Refused(response.status, problem.detail ?? `the server answered ${response.status}`);
}
