// The log's own keys, and how they may change.

import { quote } from "../encoding/text.ts";
import { asArray, asMap, asText, optional, type Value } from "../encoding/value.ts";
import { ensure, fail } from "../fault.ts";
import { type Jwk, type PublicKey, readJwk, STATUSES } from "./key.ts";

const ROLES = { receipt: "ES256", gateway: "EdDSA", operator: "ES256" } as const;

export type Role = keyof typeof ROLES;

export interface LogKey extends Jwk {
  role: Role;
}

export class LogKeys {
  constructor(
    readonly checkpointKey: string,
    readonly keys: readonly LogKey[],
  ) {
    ensure(new Set(keys.map(({ kid }) => kid)).size === keys.length, "a key of the log is listed twice");
    for (const { kid, key, role } of keys) {
      ensure(kid === key.thumbprint, `kid ${quote(kid)} is not its key's thumbprint`);
      ensure(key.signsWith(ROLES[role]), `the ${role} key must be for ${ROLES[role]}`);
    }
    for (const role of Object.keys(ROLES)) {
      const active = keys.filter((key) => key.role === role && key.status === "active");
      ensure(active.length === 1, `the log needs exactly one active ${role} key`);
    }
  }

  /** Reads the `log` member of a policy. */
  static async read(value: Value): Promise<LogKeys> {
    const log = asMap(value, "the policy's log", ["checkpoint_key", "keys"]);
    return new LogKeys(asText(log.get("checkpoint_key"), "checkpoint_key"), await readLogKeys(log.get("keys")));
  }

  active(role: Role): PublicKey {
    return (this.keys.find((key) => key.role === role && key.status === "active") as LogKey).key;
  }

  find(kid: string | undefined): LogKey | undefined {
    return this.keys.find((key) => key.kid === kid);
  }

  /** `next` may forget no key and bring none back. */
  checkSuccessor(next: LogKeys): void {
    ensure(next.checkpointKey === this.checkpointKey, "the checkpoint key differs, and it never changes");
    for (const old of this.keys) {
      const kept = next.find(old.kid);
      const isKept = kept?.role === old.role && STATUSES.indexOf(kept.status) >= STATUSES.indexOf(old.status);
      ensure(isKept, `the ${old.role} key ${old.kid} is left out, has another role, or is brought back into use`);
    }
  }

  equals(other: LogKeys): boolean {
    const summary = (log: LogKeys): string =>
      JSON.stringify([log.checkpointKey, log.keys.map(({ kid, role, status }) => [kid, role, status])]);
    return summary(this) === summary(other);
  }
}

export function readLogKeys(value: Value | undefined): Promise<LogKey[]> {
  const read = async (item: Value): Promise<LogKey> => {
    const role = optional(asMap(item, "a key").get("role"), asText, "a key's role") ?? "receipt";
    if (!Object.hasOwn(ROLES, role)) fail(`a key has the unknown role ${quote(role)}`);
    return { ...(await readJwk(item)), role: role as Role };
  };
  return Promise.all(asArray(value, "keys").map(read));
}
