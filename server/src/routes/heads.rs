//! Signed heads, and the proofs between them.

use axum::extract::State;
use axum::http::HeaderMap;
use tallylog_scrapi::media_type::{CBOR_SEQ, COSE};
use tallylog_scrapi::{SignedHead, cbor};

use super::entries::receipt_type;
use crate::http::{Answer, Params, With, ok};
use crate::problem::Failure;
use crate::transport::Settings;

const PAGE_HEADS: usize = 1000;

pub(super) async fn head(State((log, _)): With<Settings>, params: Params) -> Answer {
    let head = match (params.number("at")?, params.number("covering")?) {
        (None, None) => log.fresh().await?.head.clone(),
        (Some(time), None) => {
            let view = log.fresh().await?;
            log.blocking(move |log| log.head_at(time, &view)).await?
        }
        (None, Some(index)) => {
            let view = log.current().await?;
            log.blocking(move |log| log.head_covering(index.saturating_add(1), &view)).await?
        }
        (Some(_), Some(_)) => return Err(Failure::malformed("give `at` or `covering`, not both")),
    };
    Ok(ok(COSE, head.to_bytes()))
}

/// The heads that tell in which second each entry was registered.
pub(super) async fn page(State((log, _)): With<Settings>, params: Params) -> Answer {
    let (start, end) = (params.number("start")?.unwrap_or(0), params.number("end")?);
    let (count, view) = (params.count(PAGE_HEADS)?, log.current().await?);
    let heads = log.reading(move |log| log.last_heads(start, end, count, &view)).await?;
    Ok(ok(CBOR_SEQ, cbor::byte_strings(heads.iter().map(SignedHead::to_bytes))))
}

pub(super) async fn consistency(
    State((log, _)): With<Settings>,
    params: Params,
    headers: HeaderMap,
) -> Answer {
    let missing = || Failure::malformed("the parameter `first`, the older tree's size, is missing");
    let (first, second) = (params.number("first")?.ok_or_else(missing)?, params.number("second")?);
    let view = if second.is_some() { log.current().await? } else { log.fresh().await? };
    let receipt = log.blocking(move |log| {
        let head = log.head_of_size(second, &view)?;
        let second = head.claims().size;
        if first > second {
            return Err(Failure::malformed(format!(
                "`first` is {first}, past the newer tree's {second} entries"
            )));
        }
        Ok(head.consistency_receipt(first, &log.consistency_path(first, second)?))
    });
    Ok(ok(receipt_type(&headers), receipt.await?))
}
