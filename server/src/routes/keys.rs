//! Key discovery. These answers are the server's own word, for a person to compare and pin.

use axum::extract::State;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde_json::{Value, json};
use tallylog_scrapi::media_type::{CBOR, JSON};
use tallylog_scrapi::text::quoted;
use tallylog_scrapi::{LogKey, Role, cbor};

use crate::http::{Answer, Segment, With, ok};
use crate::log::View;
use crate::problem::Failure;
use crate::transport::Settings;

pub(super) async fn trust(State((log, _)): With<Settings>) -> Answer {
    Ok(ok(JSON, log.current().await?.rules.policy.trust().to_json()))
}

pub(super) async fn cose_keys(State((log, _)): With<Settings>) -> Answer {
    let view = log.current().await?;
    let keys =
        usable(&view).into_iter().map(|key| cbor::decode(&key.jwk.key.to_cose_key(), "a key"));
    Ok(ok(CBOR, cbor::encode(&keys.collect::<Result<Vec<_>, _>>()?.into())))
}

/// SCRAPI writes a kid in the path as base64url. Ours are text already, so both forms are taken.
pub(super) async fn cose_key(State((log, _)): With<Settings>, Segment(kid): Segment) -> Answer {
    let view = log.current().await?;
    let is_named =
        |key: &&LogKey| key.jwk.kid == kid || BASE64_URL_SAFE_NO_PAD.encode(&key.jwk.kid) == kid;
    let missing =
        || Failure::new(404, "No such key", format!("the log has no usable key {}", quoted(&kid)));
    Ok(ok(
        CBOR,
        usable(&view).into_iter().find(is_named).ok_or_else(missing)?.jwk.key.to_cose_key(),
    ))
}

pub(super) async fn jwks(State((log, _)): With<Settings>) -> Answer {
    let view = log.current().await?;
    let described = usable(&view).into_iter().map(|key| {
        let mut jwk = json!(key);
        jwk["alg"] = key.jwk.key.algorithm().to_string().into();
        jwk["use"] = "sig".into();
        jwk
    });
    let revoked = view.rules.policy.log_keys().all().iter().filter(|key| !key.jwk.is_usable());
    let revoked: Value = revoked.map(|key| key.jwk.kid.as_str()).collect();
    Ok(ok(
        JSON,
        format!("{:#}\n", json!({ "keys": described.collect::<Value>(), "revoked": revoked })),
    ))
}

/// A revoked key is left out, since other verifiers would not read its status. The active receipt
/// key comes first, for those that take the first.
fn usable(view: &View) -> Vec<&LogKey> {
    let all = view.rules.policy.log_keys().all().iter();
    let mut keys: Vec<_> = all.filter(|key| key.jwk.is_usable()).collect();
    keys.sort_by_key(|key| (key.role != Role::Receipt, key.jwk.status));
    keys
}
