//! SignedHeads and proofs in the JSON forms of cn.receipt.v1 section 5.

use std::sync::Arc;

use axum::extract::State;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
use tallylog_scrapi::media_type::JSON;
use tallylog_scrapi::{EntryId, Hash};

use super::signed_heads::SignedHeads;
use crate::http::{Answer, Params, ScopedReader, Segment, With, ok};
use crate::log::Log;
use crate::problem::Failure;

pub(super) async fn head(State((log, heads)): With<SignedHeads>, params: Params) -> Answer {
    let size = params.number("size")?;
    let view = if size.is_some() { log.current().await? } else { log.fresh().await? };
    answer(log, heads, move |log, heads| heads.sign(log.head_of_size(size, &view)?, log, &view))
        .await
}

pub(super) async fn inclusion(
    State((log, heads)): With<SignedHeads>,
    Segment(id): Segment,
    params: Params,
    reader: Result<ScopedReader, Failure>,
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
        if let Ok(reader) = reader
            && let Some(statement) = log.statement(index)?
            && reader.may_read(&statement)
        {
            proof["statement"] = BASE64_STANDARD.encode(statement.logged()).into();
        }
        Ok(proof)
    })
    .await
}

pub(super) async fn consistency(State((log, heads)): With<SignedHeads>, params: Params) -> Answer {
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

async fn answer(
    log: Arc<Log>,
    heads: Arc<SignedHeads>,
    work: impl FnOnce(&Log, &SignedHeads) -> Result<Value, Failure> + Send + 'static,
) -> Answer {
    let body = log.reading(move |log| Ok(format!("{:#}\n", work(log, &heads)?)));
    Ok(ok(JSON, body.await?))
}

fn in_hex(path: &[Hash]) -> Vec<String> {
    path.iter().map(hex::encode).collect()
}
