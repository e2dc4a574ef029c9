// Events with ids and dates that are the same on every run.

import { ISSUER } from "../support/made-log.mjs";
import { attempt, outcome } from "../support/make.mjs";

export const id = (number) => `019a0000-0000-7000-8000-${String(number).padStart(12, "0")}`;

export const request = (number, timestamp, claims) => attempt(ISSUER, { "event-id": id(number), timestamp, ...claims });

export function answer(type, asked, claims) {
  const prefix = { DENY: "019d", GENERATE: "019e", ERROR: "019f" }[type] ?? "019b";
  return outcome(type, asked, { "event-id": asked["event-id"].replace("019a", prefix), ...claims });
}

/** An attempt and its DENY. */
export function refusal(number, timestamp, claims) {
  const asked = request(number, timestamp, claims);
  return [asked, answer("DENY", asked)];
}
