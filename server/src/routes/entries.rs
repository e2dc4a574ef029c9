//! Receipts and statements.

use axum::extract::State;
use axum::http::HeaderMap;
use tallylog_scrapi::media_type::{CBOR_SEQ, COSE, RECEIPT, STATEMENT};
use tallylog_scrapi::{EntryId, Notices, cbor, sha256};

use crate::http::{Answer, Params, Reader, ScopedReader, Segment, With, accepts, ok};
use crate::page::Page;
use crate::problem::Failure;
use crate::transport::{Settings, base_url};

pub(super) async fn receipt(
    State((log, _)): With<Settings>,
    Segment(id): Segment,
    params: Params,
    headers: HeaderMap,
) -> Answer {
    let (id, size) = (id.parse::<EntryId>()?, params.number("size")?);
    let view = log.current().await?;
    let receipt = log.blocking(move |log| {
        let head = log.head_of_size(size, &view)?;
        Ok(log.receipt(log.index_of(id, head.claims().size)?, &head)?)
    });
    Ok(ok(receipt_type(&headers), receipt.await?))
}

pub(super) async fn statement(
    State((log, _)): With<Settings>,
    reader: ScopedReader,
    Segment(id): Segment,
    params: Params,
    headers: HeaderMap,
) -> Answer {
    let (id, size) = (id.parse::<EntryId>()?, params.number("size")?);
    let statement = log.reading(move |log| {
        let head = log.head_of_size(size, &reader.view)?;
        let index = log.index_of(id, head.claims().size)?;
        let Some(mut statement) = log.statement(index)? else {
            reader.check(&String::from_utf8_lossy(&log.entry(index)?.annex))?;
            return Err(gone(index, log.view().rules.policy.notices()));
        };
        if !reader.may_read(&statement) {
            reader.check_all()?;
        }
        statement.add_receipt(log.receipt(index, &head)?);
        Ok(statement.to_bytes())
    });
    Ok(ok(if accepts(&headers, STATEMENT) { STATEMENT } else { COSE }, statement.await?))
}

pub(super) async fn statements(
    State((log, transport)): With<Settings>,
    reader: ScopedReader,
    params: Params,
    headers: HeaderMap,
) -> Answer {
    let (page, subject) = (Page::asked(&params, &log, &reader.view)?, params.text("subject")?);
    let contents = match subject.as_ref().map(|subject| sha256(subject.as_bytes())) {
        Some(key) => {
            let find = |start, count| {
                log.reading(move |log| Ok::<_, Failure>(log.store.by_subject(&key, start, count)?))
            };
            let found = page.find(&log, &reader, find).await?;
            log.reading(move |log| page.read(log, found)).await?
        }
        None => {
            reader.check_all()?;
            log.reading(move |log| page.read_range(log)).await?
        }
    };
    let url = format!("{}/statements", base_url(&transport, &headers));
    Ok(page.answer(contents, &url, subject.as_deref().map(|subject| ("subject", subject))))
}

/// The policy statements from sequence number `start`, each with its receipt under one head.
pub(super) async fn policy(
    State((log, _)): With<Settings>,
    Reader(view): Reader,
    params: Params,
) -> Answer {
    let start = params.number("start")?.unwrap_or(0).try_into().unwrap_or(usize::MAX);
    let (count, size) = (params.count(log.settings.limits.page_items)?, params.number("size")?);
    let body = log.reading(move |log| {
        let head = log.head_of_size(size, &view)?;
        let covered =
            view.rules.policy.statements().take_while(|(index, _)| *index < head.claims().size);
        let mut body = Vec::new();
        for (index, statement) in covered.skip(start).take(count) {
            let mut statement = statement.clone();
            statement.add_receipt(log.receipt(index, &head)?);
            body.extend(cbor::byte_strings([statement.to_bytes()]));
            if body.len() >= log.settings.limits.page_bytes {
                break;
            }
        }
        Ok(body)
    });
    Ok(ok(CBOR_SEQ, body.await?))
}

fn gone(index: u64, notices: &Notices) -> Failure {
    let what = match (notices.erased(index), notices.expiry_of(index)) {
        (Some((notice, ..)), _) => format!("was erased; the notice is entry {notice}"),
        (_, Some((notice, _))) => format!("has expired; the notice is entry {notice}"),
        _ => "is gone, and this server knows of no notice for it".into(),
    };
    Failure::new(410, "Gone", format!("the statement of entry {index} {what}"))
}

/// Every SCRAPI revision takes `application/cose`, so the newer name goes only to who asks for it.
pub(super) fn receipt_type(headers: &HeaderMap) -> &'static str {
    if accepts(headers, RECEIPT) { RECEIPT } else { COSE }
}
