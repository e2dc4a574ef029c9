//! Heads and proofs in the JSON forms of cn.receipt.v1 section 5.

use std::sync::Arc;

use axum::extract::State;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tallylog_evidence::certnode::tree;
use tallylog_scrapi::media_type::JSON;
use tallylog_scrapi::{EntryId, Hash, SignedHead};

use crate::Error;
use crate::http::{Answer, Params, Reader, Segment, With, ok};
use crate::log::{Log, View};
use crate::problem::Failure;

/// The latest head that was signed as a receipt, which most requests ask for again.
#[derive(Default)]
pub(super) struct Heads(Mutex<Option<(SignedHead, Value)>>);

pub(super) async fn head(State((log, heads)): With<Heads>, params: Params) -> Answer {
    let (size, view) = (params.number("size")?, log.fresh().await?);
    answer(log, heads, move |log, heads| heads.sign(log.head_of_size(size, &view)?, log, &view))
        .await
}

pub(super) async fn inclusion(
    State((log, heads)): With<Heads>,
    Segment(id): Segment,
    params: Params,
    reader: Result<Reader, Failure>,
) -> Answer {
    let (id, size) = (id.parse::<EntryId>()?, params.number("size")?);
    let view = log.current().await?;
    answer(log, heads, move |log, heads| {
        let head = log.head_of_size(size, &view)?;
        let size = head.claims().size;
        let index = log.index_of(id, size)?;
        let mut proof = json!({
            "leaf_index": index,
            "tree_size": size,
            "audit_path": in_hex(&log.inclusion_path(index, size)?),
            "entry_digest": log.store.digests(index, 1)?.first().map(hex::encode),
            "sth": heads.sign(head, log, &view)?,
        });
        if reader.is_ok() {
            proof["statement"] = BASE64_STANDARD.encode(log.statement(index)?.logged()).into();
        }
        Ok(proof)
    })
    .await
}

pub(super) async fn consistency(State((log, heads)): With<Heads>, params: Params) -> Answer {
    let (first, second) = (params.number("first")?, params.number("second")?);
    let view = log.current().await?;
    answer(log, heads, move |log, heads| {
        let head = log.head_of_size(second, &view)?;
        let second = head.claims().size;
        let first = first.filter(|first| (1..=second).contains(first)).ok_or_else(|| {
            Failure::malformed(format!("give `first`, the older tree's size, from 1 to {second}"))
        })?;
        let mut proof = json!({
            "first_size": first,
            "second_size": second,
            "proof": in_hex(&log.consistency_path(first, second)?),
            "sth": heads.sign(head, log, &view)?,
        });
        let older = log.head_covering(first, &view)?;
        if older.claims().size == first {
            proof["first_sth"] = heads.sign(older, log, &view)?;
        }
        Ok(proof)
    })
    .await
}

impl Heads {
    fn sign(&self, head: SignedHead, log: &Log, view: &View) -> Result<Value, Failure> {
        log.may_sign()?;
        if let Some((_, receipt)) = self.0.lock().as_ref().filter(|(known, _)| *known == head) {
            return Ok(receipt.clone());
        }
        // Whoever can write to the store must not get a head of their own signed here.
        let verified =
            view.rules.policy.trust().verify_head(head.clone()).map_err(Error::damaged)?;
        let receipt = tree::sign_head(&verified, &*view.rules.receipt).map_err(|error| {
            tracing::error!(%error, "a head could not be signed as a CertNode receipt");
            Failure::unavailable("the log cannot use one of its keys now; try again later")
        })?;
        if head == view.head {
            *self.0.lock() = Some((head, receipt.clone()));
        }
        Ok(receipt)
    }
}

async fn answer(
    log: Arc<Log>,
    heads: Arc<Heads>,
    work: impl FnOnce(&Log, &Heads) -> Result<Value, Failure> + Send + 'static,
) -> Answer {
    let body = log.reading(move |log| Ok(format!("{:#}\n", work(log, &heads)?)));
    Ok(ok(JSON, body.await?))
}

fn in_hex(path: &[Hash]) -> Vec<String> {
    path.iter().map(hex::encode).collect()
}
