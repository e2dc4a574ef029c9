//! The JSON that the routes take and give. A later release may add members to any object.

use serde_json::{Map, Value, json};

pub(super) fn all() -> Map<String, Value> {
    let groups = [registering(), keys(), proofs(), dashboard()];
    groups
        .iter()
        .filter_map(Value::as_object)
        .flatten()
        .map(|(k, v)| (k.clone(), v.clone()))
        .collect()
}

pub(super) fn named(name: &str) -> Value {
    json!({ "$ref": format!("#/components/schemas/{name}") })
}

pub(super) fn described(mut schema: Value, about: &str) -> Value {
    schema["description"] = about.into();
    schema
}

pub(super) fn text() -> Value {
    json!({ "type": "string" })
}

pub(super) fn matching(pattern: &str) -> Value {
    json!({ "type": "string", "pattern": format!("^{pattern}$") })
}

pub(super) fn whole() -> Value {
    json!({ "type": "integer", "minimum": 0, "maximum": u64::MAX })
}

pub(super) fn list(items: Value) -> Value {
    json!({ "type": "array", "items": items })
}

/// An object with these members. Those whose names end in `?` may be absent.
fn object(members: Value) -> Value {
    let (mut required, mut properties) = (Vec::new(), Map::new());
    for (name, schema) in members.as_object().into_iter().flatten() {
        required.extend((!name.ends_with('?')).then_some(name));
        properties.insert(name.trim_end_matches('?').to_owned(), schema.clone());
    }
    json!({ "type": "object", "required": required, "properties": properties })
}

fn or_null(schema: Value) -> Value {
    json!({ "anyOf": [schema, { "type": "null" }] })
}

fn base64() -> Value {
    json!({ "type": "string", "contentEncoding": "base64" })
}

fn hash() -> Value {
    matching("[0-9a-f]{64}")
}

fn registering() -> Value {
    let mut entry_id = matching("((1\\.)?[0-9]+|[0-9a-fA-F]{64})");
    entry_id["examples"] = json!(["1.0"]);
    let mut event = object(json!({
        "event-type": described(text(), "ATTEMPT, DENY, GENERATE or ERROR; another is only counted."),
        "event-id": text(),
        "timestamp": described(json!({ "type": ["string", "number"] }), "RFC 3339, or Unix seconds."),
        "issuer": described(text(), "The issuer whose token is sent."),
        "prompt-hash?": { "description": "An ATTEMPT needs it." },
        "input-type?": { "description": "An ATTEMPT needs it." },
        "attempt-id?": { "description": "An outcome needs it: the ATTEMPT's `event-id`." },
    }));
    let example = json!({
        "event-type": "ATTEMPT",
        "event-id": "019467a1-0001-7000-8000-000000000001",
        "timestamp": "2026-01-29T14:03:45Z",
        "issuer": crate::DataDir::TRIAL_ISSUER,
        "prompt-hash": format!("sha256:{}", hex::encode(tallylog_scrapi::sha256(b"a prompt"))),
        "input-type": "text",
    });
    event["examples"] = json!([example]);
    let seal = object(json!({ "schema": { "enum": tallylog_evidence::goldseal::SCHEMAS } }));
    let receipt = object(json!({ "data": { "type": "object" } }));
    let registered =
        json!({ "allOf": [named("Registration"), object(json!({ "status": { "const": 201 } }))] });
    json!({
        "EntryId": described(entry_id, "`1.<index>`, the bare index, or the statement's SHA-256."),
        "RefusalEvent": event,
        "BarePayload": {
            "anyOf": [
                named("RefusalEvent"),
                described(seal, "A Gold Seal."),
                described(receipt, "A CertNode receipt."),
            ],
        },
        "BarePayloads": {
            "description": "An array of BarePayload, or JSON Lines. An item that is none gets a \
                            problem as its result.",
            "examples": [[example]],
        },
        "Registration": object(json!({
            "entry_id": named("EntryId"),
            "index": whole(),
            "statement": described(base64(), "The statement as it is logged."),
            "receipt": base64(),
        })),
        "BatchResult": { "oneOf": [registered, named("Problem")] },
        "Problem": object(json!({
            "status": { "type": "integer", "minimum": 400, "maximum": 599 },
            "title": described(text(), "The kind of problem, in a few stable words."),
            "detail": described(text(), "The cause, and what to do about it."),
        })),
    })
}

fn keys() -> Value {
    json!({
        "LogKey": object(json!({
            "role": { "enum": ["receipt", "gateway", "operator"] },
            "kid": text(),
            "status": { "enum": ["active", "retired", "revoked"] },
            "kty": { "enum": ["EC", "OKP"] },
            "crv": { "enum": ["P-256", "Ed25519"] },
            "x": text(),
            "y?": text(),
            "alg?": { "enum": ["ES256", "EdDSA"] },
            "use?": { "const": "sig" },
        })),
        "KeySet": object(json!({
            "keys": list(named("LogKey")),
            "revoked": described(list(text()), "The kids of the revoked receipt keys."),
        })),
        "Trust": object(json!({
            "version": { "const": 1 },
            "origin": text(),
            "checkpoint_key": described(text(), "A C2SP verifier key."),
            "policy_sequence": whole(),
            "keys": list(named("LogKey")),
        })),
    })
}

fn proofs() -> Value {
    json!({
        "Checkpoint": described(text(), "A C2SP signed note: origin, size, root and signatures."),
        "Checkpoints": object(json!({ "checkpoints": list(named("Checkpoint")) })),
        "StampedHead": object(json!({
            "format": { "const": tallylog_evidence::time_anchor::StampedHead::FORMAT },
            "version": { "const": 1 },
            "head": base64(),
            "tokens": list(object(json!({ "tsa": text(), "response": base64() }))),
        })),
        "CertNodeHead": object(json!({
            "tree_size": whole(),
            "root_hash": hash(),
            "timestamp": { "type": "string", "format": "date-time" },
            "sth_signature": described(text(), "A compact JWS."),
            "id": text(),
            "data": { "type": "object" },
            "hash": hash(),
            "signature": described(text(), "The same JWS."),
            "cose_head": base64(),
        })),
        "CertNodeInclusion": object(json!({
            "leaf_index": whole(),
            "tree_size": whole(),
            "audit_path": list(hash()),
            "entry_digest": hash(),
            "sth": named("CertNodeHead"),
            "statement?": described(base64(), "A private log gives it only to an auditor of its issuer."),
        })),
        "CertNodeConsistency": object(json!({
            "first_size": whole(),
            "second_size": whole(),
            "proof": list(hash()),
            "sth": named("CertNodeHead"),
            "first_sth?": named("CertNodeHead"),
        })),
    })
}

fn dashboard() -> Value {
    let any = || json!({ "type": "object" });
    let values = || described(list(json!({ "type": "array" })), "The most frequent, with counts.");
    let counted = || described(whole(), "How many of the `size` entries were looked at so far.");
    json!({
        "Health": object(json!({
            "status": { "const": "ok" },
            "size": whole(),
            "clock?": text(),
            "damage?": described(text(), "Present once damage has been met in the store."),
            "archive?": object(json!({
                "status": { "enum": ["ok", "slow or away"] },
                "waiting": described(whole(), "The segments that are due to move there."),
                "undeleted": described(whole(), "The replaced objects that it would not delete."),
            })),
        })),
        "Forgetting": object(json!({
            "size": whole(),
            "pending": described(list(whole()), "The entries of the notices that are not yet carried out."),
            "failure": described(or_null(text()), "Why the last try failed."),
            "kept": described(whole(), "The events that the last expiry left, to keep pairs whole."),
            "undeleted?": described(whole(), "The replaced objects that the archive would not delete."),
        })),
        "Status": object(json!({
            "private": { "type": "boolean" },
            "halted": described(or_null(text()), "Why the log signs nothing more."),
            "witnesses": list(object(json!({
                "name": or_null(text()),
                "answering": { "type": "boolean" },
                "size": or_null(whole()),
                "time": or_null(whole()),
            }))),
        })),
        "Figures": object(json!({
            "issuers": list(any()),
            "chosen": any(),
            "risk_categories": any(),
            "timelines": list(any()),
            "newest_findings": list(any()),
            "scope": described(or_null(list(text())), "The issuers of a scoped auditor's token."),
            "chosen_is_uncounted": described(json!({ "type": "boolean" }), "Whether the chosen issuer is past the limit of those with figures of their own."),
            "newest_unread": list(any()),
            "clock_resets": described(list(whole()), "The entries that set the log's clock back."),
            "gateway_key_revoked": { "type": "boolean" },
            "expired": described(whole(), "The entries below this index may have expired, and are then in no count."),
            "grace": whole(),
            "size": whole(),
            "counted": counted(),
        })),
        "Requests": object(json!({
            "requests": list(any()),
            "next": described(or_null(whole()), "The `before` of the next page."),
            "size": whole(),
            "counted": counted(),
        })),
        "Totals": object(json!({
            "counts": any(),
            "several": described(whole(), "The attempts with more than one outcome."),
            "timelines": list(any()),
            "issuers": values(),
            "models": values(),
            "categories": values(),
            "hashes": described(any(), "The attempts that the rest of the filter leaves, by their kind of prompt hash."),
            "prompt_elsewhere": described(whole(), "The attempts with the prompt that the rest of the filter leaves out."),
            "scope": or_null(list(text())),
            "size": whole(),
            "counted": counted(),
        })),
        "Found": object(json!({ "entries": list(whole()), "size": whole(), "counted": counted() })),
    })
}
