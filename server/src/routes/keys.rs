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
    let detail =
        format!("the log has no usable receipt key {}; /trust.json has all its keys", quoted(&kid));
    let missing = || Failure::new(404, "No such key", detail);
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
    let revoked = receipt_keys(&view).filter(|key| !key.jwk.is_usable());
    let revoked: Value = revoked.map(|key| key.jwk.kid.as_str()).collect();
    Ok(ok(
        JSON,
        format!("{:#}\n", json!({ "keys": described.collect::<Value>(), "revoked": revoked })),
    ))
}

/// A plain SCITT client takes every key here for a receipt key, and reads no role or status. So the
/// other roles and revoked keys are left out. The active key comes first, for those that take one.
fn usable(view: &View) -> Vec<&LogKey> {
    let mut keys: Vec<_> = receipt_keys(view).filter(|key| key.jwk.is_usable()).collect();
    keys.sort_by_key(|key| key.jwk.status);
    keys
}

fn receipt_keys(view: &View) -> impl Iterator<Item = &LogKey> {
    view.rules.policy.log_keys().all().iter().filter(|key| key.role == Role::Receipt)
}
