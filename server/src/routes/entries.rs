//! Receipts and statements.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{HeaderMap, HeaderValue, header};
use tallylog_scrapi::media_type::{CBOR_SEQ, COSE, RECEIPT, STATEMENT};
use tallylog_scrapi::{EntryId, cbor, sha256};

use super::request::{Params, Reader, Segment, accepts};
use super::{Answer, App, ok};
use crate::log::Log;
use crate::problem::Failure;
use crate::transport::base_url;

pub(super) async fn receipt(
    State(app): State<Arc<App>>,
    Segment(id): Segment,
    params: Params,
    headers: HeaderMap,
) -> Answer {
    let (id, size) = (id.parse::<EntryId>()?, params.number("size")?);
    let view = app.log.current().await?;
    let receipt = app.log.look_up(move |log| {
        let head = log.head_of_size(size, &view)?;
        Ok(log.receipt(log.index_of(id, head.claims().size)?, &head)?)
    });
    Ok(ok(receipt_type(&headers), receipt.await?))
}

pub(super) async fn statement(
    State(app): State<Arc<App>>,
    Reader(view): Reader,
    Segment(id): Segment,
    params: Params,
    headers: HeaderMap,
) -> Answer {
    let (id, size) = (id.parse::<EntryId>()?, params.number("size")?);
    let statement = app.log.reading(move |log| {
        let head = log.head_of_size(size, &view)?;
        let index = log.index_of(id, head.claims().size)?;
        let mut statement = log.statement(index)?;
        statement.add_receipt(log.receipt(index, &head)?);
        Ok(statement.to_bytes())
    });
    Ok(ok(if accepts(&headers, STATEMENT) { STATEMENT } else { COSE }, statement.await?))
}

pub(super) async fn statements(
    State(app): State<Arc<App>>,
    Reader(view): Reader,
    params: Params,
    headers: HeaderMap,
) -> Answer {
    let start = params.number("start")?.unwrap_or(0);
    let count = page_size(&app.log, &params)?;
    let subject = params.text("subject")?.map(String::from);
    let encoded =
        |subject: &str| String::from_iter(url::form_urlencoded::byte_serialize(subject.as_bytes()));
    let query = subject
        .as_deref()
        .map(|subject| format!("subject={}&", encoded(subject)))
        .unwrap_or_default();
    let size = view.size();
    let page = app.log.reading(move |log| match subject {
        _ if start >= size || count == 0 => Ok(Page::default()),
        Some(subject) => about(log, &subject, start, count, size),
        None => range(log, start, count, size),
    });
    let Page { body, next } = page.await?;
    let mut response = ok(CBOR_SEQ, body);
    let link = next.and_then(|next| {
        let base = base_url(&app.log.config, &headers);
        let url = format!("{base}/statements?{query}start={next}&count={count}");
        HeaderValue::try_from(format!("<{url}>; rel=\"next\"")).ok()
    });
    response.headers_mut().extend(link.map(|link| (header::LINK, link)));
    Ok(response)
}

/// The policy statements from sequence number `start`, each with its receipt under one head.
pub(super) async fn policy(
    State(app): State<Arc<App>>,
    Reader(view): Reader,
    params: Params,
) -> Answer {
    let start = params.number("start")?.unwrap_or(0).try_into().unwrap_or(usize::MAX);
    let (count, size) = (page_size(&app.log, &params)?, params.number("size")?);
    let body = app.log.reading(move |log| {
        let head = log.head_of_size(size, &view)?;
        let covered =
            view.rules.policy.statements().take_while(|(index, _)| *index < head.claims().size);
        let mut body = Vec::new();
        for (index, statement) in covered.skip(start).take(count) {
            let mut statement = statement.clone();
            statement.add_receipt(log.receipt(index, &head)?);
            body.extend(cbor::byte_strings([statement.to_bytes()]));
            if body.len() >= log.config.limits.page_bytes {
                break;
            }
        }
        Ok(body)
    });
    Ok(ok(CBOR_SEQ, body.await?))
}

/// Every SCRAPI revision takes `application/cose`, so the newer name goes only to who asks for it.
pub(super) fn receipt_type(headers: &HeaderMap) -> &'static str {
    if accepts(headers, RECEIPT) { RECEIPT } else { COSE }
}

#[derive(Default)]
struct Page {
    body: Vec<u8>,
    /// Where the next page starts, if there is one.
    next: Option<u64>,
}

fn page_size(log: &Log, params: &Params) -> Result<usize, Failure> {
    let asked = params.number("count")?.and_then(|count| count.try_into().ok());
    Ok(asked.unwrap_or(usize::MAX).min(log.config.limits.page_items))
}

fn range(log: &Log, start: u64, count: usize, size: u64) -> Result<Page, Failure> {
    let count = count.min((size - start).try_into().unwrap_or(usize::MAX));
    let entries = log.store.entries(start, count, log.config.limits.page_bytes)?;
    Ok(Page {
        next: Some(start + entries.len() as u64).filter(|next| *next < size),
        body: cbor::byte_strings(entries.iter().map(|entry| &entry.statement)),
    })
}

fn about(log: &Log, subject: &str, start: u64, count: usize, size: u64) -> Result<Page, Failure> {
    let found =
        log.store.by_subject(&sha256(subject.as_bytes()), start, count.saturating_add(1))?;
    let mut page = Page::default();
    for (taken, index) in found.into_iter().take_while(|index| *index < size).enumerate() {
        if taken == count || page.body.len() >= log.config.limits.page_bytes {
            page.next = Some(index);
            break;
        }
        page.body.extend(cbor::byte_strings([log.statement(index)?.logged()]));
    }
    Ok(page)
}
