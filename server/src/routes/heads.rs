//! Signed heads, and the proofs between them.

use std::sync::Arc;

use axum::extract::State;
use axum::http::HeaderMap;
use tallylog_scrapi::media_type::COSE;

use super::entries::receipt_type;
use super::{Answer, App, Params, ok};
use crate::problem::Failure;

pub(super) async fn head(State(app): State<Arc<App>>, params: Params) -> Answer {
    let log = &app.log;
    let head = match (params.number("at")?, params.number("covering")?) {
        (None, None) => log.fresh().await?.head.clone(),
        (Some(time), None) => {
            let view = log.fresh().await?;
            log.blocking(move |log| log.head_at(time, &view)).await?
        }
        (None, Some(index)) => {
            let view = log.current().await?;
            log.look_up(move |log| log.head_covering(index.saturating_add(1), &view)).await?
        }
        (Some(_), Some(_)) => return Err(Failure::malformed("give `at` or `covering`, not both")),
    };
    Ok(ok(COSE, head.to_bytes()))
}

pub(super) async fn consistency(
    State(app): State<Arc<App>>,
    params: Params,
    headers: HeaderMap,
) -> Answer {
    let missing = || Failure::malformed("the parameter `first`, the older tree's size, is missing");
    let (first, second) = (params.number("first")?.ok_or_else(missing)?, params.number("second")?);
    let view = if second.is_some() { app.log.current().await? } else { app.log.fresh().await? };
    let receipt = app.log.look_up(move |log| {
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
