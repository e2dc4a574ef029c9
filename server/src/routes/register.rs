//! `POST /entries`, and the steps that it shares with the batch route.

use std::net::IpAddr;
use std::sync::Arc;

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use tallylog_scrapi::media_type::{self, CBOR, COSE, JSON, STATEMENT};
use tallylog_scrapi::text::quoted;
use tallylog_scrapi::{EntryId, Registration};

use super::header_items::parse_within;
use super::{body, entries};
use crate::http::{Answer, Params, With, accepts, bearer, ok, text};
use crate::log::admission::{self, Candidate};
use crate::log::{Lane, Log, MemoryShare, Placed, View};
use crate::problem::Failure;
use crate::transport::{Sender, Settings, base_url};

/// A body up to this size may be checked on the thread that read it.
const SMALL: usize = 4096;

pub(super) async fn single(
    State((log, transport)): With<Settings>,
    Extension(sender): Extension<Sender>,
    request: Request,
) -> Answer {
    register_one(&log, &transport, sender.address, request).await
}

pub(crate) async fn register_one(
    log: &Arc<Log>,
    transport: &Settings,
    sender: IpAddr,
    request: Request,
) -> Answer {
    let (parts, body) = request.into_parts();
    let (params, headers) = (Params::of(&parts.uri), &parts.headers);
    let pyscitt = params.text("api-version")?.is_some();
    let waits =
        params.text("waitForCommit")?.is_some_and(|value| value.eq_ignore_ascii_case("true"));
    let placed = place(log, sender, headers, body).await;
    count_refusal(log, placed.as_ref().err());
    let Placed { candidate, index, view } = placed?;
    let id = EntryId::Index(index);

    let mut response = if pyscitt && !waits {
        StatusCode::SEE_OTHER.into_response()
    } else {
        let receipt = match view.batch_receipt(index) {
            Some(receipt) => receipt,
            None => log.blocking(move |log| Ok(log.receipt(index, &view.head)?)).await?,
        };
        created(headers, &candidate, index, receipt)
    };
    let header_value = |text: String| {
        HeaderValue::try_from(text).map_err(|_| Failure::malformed("the Host is not valid"))
    };
    let location = format!("{}/entries/{id}", base_url(transport, headers));
    response.headers_mut().insert(header::LOCATION, header_value(location)?);
    if pyscitt {
        response.headers_mut().insert("x-ms-ccf-transaction-id", header_value(id.to_string())?);
    }
    Ok(response)
}

/// The token of a request that has bare payloads, and a state in which it is an issuer's.
pub(super) async fn authenticate(
    log: &Arc<Log>,
    headers: &HeaderMap,
) -> Result<(Arc<str>, Arc<View>), Failure> {
    let token = bearer(headers).ok_or_else(|| {
        Failure::unauthorized(
            "a bare payload needs its issuer's token as `Authorization: Bearer`; \
             a signed statement goes as application/cose",
        )
    })?;
    let mut view = log.view();
    if admission::sender(token, &view).is_err() {
        // Another server may have taken in the token a moment ago.
        view = log.current().await?;
        admission::sender(token, &view)?;
    }
    Ok((token.into(), view))
}

pub(super) fn count_refusal(log: &Log, failure: Option<&Failure>) {
    if let Some(Failure(problem)) = failure {
        log.metrics.refused.inc();
        tracing::debug!(%problem, "not registered");
    }
}

pub(super) fn unsupported(headers: &HeaderMap, expected: &str) -> Failure {
    let found = quoted(text(headers, header::CONTENT_TYPE));
    Failure::new(
        415,
        "Unsupported Media Type",
        format!("the Content-Type is {found}; send {expected}"),
    )
}

async fn place(
    log: &Arc<Log>,
    sender: IpAddr,
    headers: &HeaderMap,
    body: axum::body::Body,
) -> Result<Placed, Failure> {
    let (bytes, memory) =
        body::read(log, sender, headers, body, log.settings.limits.body_bytes).await?;
    log.may_grow().await?;
    let is = |media_type| media_type::is(text(headers, header::CONTENT_TYPE), media_type);
    let (candidate, memory) = if is(COSE) || is(STATEMENT) {
        admit_signed(bytes, memory, log, sender).await?
    } else if is(JSON) || is(CBOR) {
        let (token, view) = authenticate(log, headers).await?;
        let time = log.now(&view);
        let is_quick = bytes.len() <= SMALL && !view.rules.is_gateway_in_module;
        let admit = move || Ok((Candidate::wrapped(&bytes, token, &view, time)?, memory));
        if is_quick { admit()? } else { log.checks.run(Lane::Single(sender), admit).await? }
    } else {
        let expected = "a signed statement as application/cose, or a bare payload as application/json or application/cbor";
        return Err(unsupported(headers, expected));
    };
    log.submit(vec![candidate], memory).await?.pop().unwrap_or_else(|| Err(Failure::panicked()))
}

async fn admit_signed(
    bytes: Vec<u8>,
    memory: MemoryShare,
    log: &Log,
    sender: IpAddr,
) -> Result<(Candidate, MemoryShare), Failure> {
    let (view, limit) = (log.view(), log.settings.limits.header_items);
    let time = log.now(&view);
    if bytes.len() <= SMALL {
        let statement = parse_within(&bytes, limit)?;
        if admission::is_quick(&statement, &view) {
            return Ok((Candidate::signed(statement, &view, time), memory));
        }
    }
    let admit = move || Ok((Candidate::signed(parse_within(&bytes, limit)?, &view, time), memory));
    log.checks.run(Lane::Single(sender), admit).await
}

fn created(headers: &HeaderMap, candidate: &Candidate, index: u64, receipt: Vec<u8>) -> Response {
    let mut response = if accepts(headers, JSON) {
        let statement = Some(candidate.statement.logged().to_vec());
        ok(JSON, format!("{}\n", Registration::new(index, receipt, statement).to_json()))
    } else {
        ok(entries::receipt_type(headers), receipt)
    };
    *response.status_mut() = StatusCode::CREATED;
    response
}
