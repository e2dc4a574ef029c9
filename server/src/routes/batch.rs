//! `POST /entries/batch`.

use std::sync::Arc;

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, header};
use serde_json::value::RawValue;
use tallylog_scrapi::media_type::{self, CBOR_SEQ, JSON, JSON_LINES};
use tallylog_scrapi::{BatchResult, Registration, cbor};

use super::body;
use super::header_items::parse_within;
use super::register::{authenticate, count_refusal, unsupported};
use crate::http::{Answer, With, accepts, bearer, ok, text};
use crate::limits::Limits;
use crate::log::admission::Candidate;
use crate::log::{Lane, Log, MemoryShare, Placed, View};
use crate::problem::Failure;
use crate::transport::{Sender, Settings};

/// JSON Lines has no registered type, and tools send all of these.
const JSON_TYPES: [&str; 6] = [
    JSON_LINES,
    "application/x-ndjson",
    "application/ndjson",
    "application/jsonlines",
    "application/x-jsonlines",
    JSON,
];

const PORTION_ITEMS: usize = 8;
const PORTION_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq)]
enum Form {
    Cbor,
    Lines,
    Array,
}

type Token = Result<Arc<str>, Failure>;

pub(super) async fn register(
    State((log, _)): With<Settings>,
    Extension(sender): Extension<Sender>,
    request: Request,
) -> Answer {
    let (parts, body) = request.into_parts();
    let (log, headers) = (&log, &parts.headers);
    let (bytes, mut memory) =
        body::read(log, sender.address, headers, body, log.settings.limits.batch_bytes).await?;
    log.may_grow().await?;
    let sent = request_form(headers)?;
    let (token, view) = match authenticate(log, headers).await {
        Ok((token, view)) => (Ok(token), view),
        // Signed statements need no token, so among them only a bare item fails for lack of one.
        Err(failure) if sent == Form::Cbor => (Err(failure), log.view()),
        Err(failure) => return Err(failure),
    };
    let has_token = bearer(headers).is_some();

    let (lane, limit) = (Lane::Batch(sender.address), log.settings.limits.batch_items);
    let items = log.checks.run(lane, move || split(&bytes, sent, limit)).await?;
    memory.grow(items.len() * Limits::ITEM_OVERHEAD)?;
    let time = log.now(&view);
    let checks = portions(items).map(|portion| {
        let (token, view, limits) = (token.clone(), view.clone(), log.settings.limits.clone());
        let admit = move |item: Vec<u8>| admit(&item, has_token, &token, &view, time, &limits);
        log.checks.run(lane, || Ok(portion.into_iter().map(admit).collect::<Vec<_>>()))
    });
    let mut admitted = Vec::new();
    // From the last, which is done last, so that this task is woken once and not for each portion.
    for check in checks.collect::<Vec<_>>().into_iter().rev() {
        admitted.push(check.await?);
    }

    let results = place(log, admitted.into_iter().rev().flatten().collect(), memory).await?;
    // What is registered counts against its issuer's rate. What is refused has only an address.
    let is_refused = |result: &&Result<_, Failure>| {
        result.as_ref().is_err_and(|failure| !failure.is_transient())
    };
    sender.charge(results.iter().filter(is_refused).count().saturating_sub(1));
    let is_unavailable =
        |result: &Result<_, Failure>| result.as_ref().is_err_and(|Failure(p)| p.status == 503);
    if let (Some(Err(failure)), true) = (results.first(), results.iter().all(is_unavailable)) {
        return Err(failure.clone());
    }
    let should_wait =
        results.iter().any(|result| result.as_ref().is_err_and(Failure::is_transient));
    let form = answer_form(headers, sent);
    let mut response = log.blocking(move |log| Ok(answer(log, results, form))).await?;
    if should_wait {
        response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
    }
    Ok(response)
}

fn request_form(headers: &HeaderMap) -> Result<Form, Failure> {
    let is = |media_type| media_type::is(text(headers, header::CONTENT_TYPE), media_type);
    match () {
        () if is(CBOR_SEQ) => Ok(Form::Cbor),
        () if JSON_TYPES.into_iter().any(is) => Ok(Form::Lines),
        () => Err(unsupported(
            headers,
            "statements as application/cbor-seq, or events as application/jsonl",
        )),
    }
}

fn answer_form(headers: &HeaderMap, sent: Form) -> Form {
    match JSON_TYPES.into_iter().find(|media_type| accepts(headers, media_type)) {
        _ if accepts(headers, CBOR_SEQ) => Form::Cbor,
        Some(JSON) => Form::Array,
        Some(_) => Form::Lines,
        None => sent,
    }
}

/// A body that cannot be split registers nothing, since no result could be matched to its item.
fn split(body: &[u8], form: Form, limit: usize) -> Result<Vec<Vec<u8>>, Failure> {
    let items =
        if form == Form::Cbor { cbor_items(body, limit)? } else { json_items(body, limit)? };
    match items.len() {
        0 => Err(Failure::malformed("the batch is empty")),
        count if count > limit => {
            Err(Failure::too_large(format!("the batch has more than the limit of {limit} items")))
        }
        _ => Ok(items),
    }
}

/// Each item is a statement or a map, as it is or inside a byte string.
fn cbor_items(mut body: &[u8], limit: usize) -> Result<Vec<Vec<u8>>, Failure> {
    let mut items = Vec::new();
    while !body.is_empty() && items.len() <= limit {
        let numbered =
            |error| Failure::malformed(format!("item {} of the batch: {error}", items.len() + 1));
        let item = match body[0] {
            0x40..=0x5f => {
                cbor::take(&mut body, "it").map(|item| item.into_bytes().unwrap_or_default())
            }
            _ => cbor::split_off(&mut body, "it").map(<[u8]>::to_vec),
        };
        items.push(item.map_err(numbered)?);
    }
    Ok(items)
}

fn json_items(body: &[u8], limit: usize) -> Result<Vec<Vec<u8>>, Failure> {
    let text = tallylog_scrapi::text::decode(body)
        .map_err(|cause| Failure::malformed(cause.to_string()))?;
    let items: Vec<&str> = if text.trim_start().starts_with('[') {
        let array: Vec<&RawValue> = serde_json::from_str(&text).map_err(|cause| {
            Failure::malformed(format!("the batch is not a valid JSON array: {cause}"))
        })?;
        array.into_iter().map(RawValue::get).collect()
    } else {
        text.split(['\n', '\r']).map(str::trim).filter(|line| !line.is_empty()).collect()
    };
    Ok(items.into_iter().take(limit.saturating_add(1)).map(Vec::from).collect())
}

/// Runs of items that are quick to check, so that other senders soon have their turn.
fn portions(items: Vec<Vec<u8>>) -> impl Iterator<Item = Vec<Vec<u8>>> {
    let mut items = items.into_iter().peekable();
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let fitting = std::iter::from_fn(|| {
            items.next_if(|_| bytes < PORTION_BYTES).inspect(|item| bytes += item.len())
        });
        Some(Vec::from_iter(fitting.take(PORTION_ITEMS))).filter(|portion| !portion.is_empty())
    })
}

fn admit(
    item: &[u8],
    has_token: bool,
    token: &Token,
    view: &View,
    time: u64,
    limits: &Limits,
) -> Result<Candidate, Failure> {
    if item.len() > limits.body_bytes {
        let limit = limits.body_bytes;
        return Err(Failure::too_large(format!(
            "the item is larger than the limit of {limit} bytes"
        )));
    }
    let is_bare = match item {
        // A map, one that describes itself as CBOR, or a JSON object.
        [0xa0..=0xbf | b'{', ..] | [0xd9, 0xd9, 0xf7, ..] => true,
        // An array or a tag.
        [0x80..=0x9f | 0xc0..=0xdb, ..] => false,
        _ => has_token,
    };
    if is_bare {
        Candidate::wrapped(item, token.clone()?, view, time)
    } else {
        Ok(Candidate::signed(parse_within(item, limits.header_items)?, view, time))
    }
}

async fn place(
    log: &Arc<Log>,
    admitted: Vec<Result<Candidate, Failure>>,
    memory: MemoryShare,
) -> Result<Vec<Result<Placed, Failure>>, Failure> {
    let mut candidates = Vec::with_capacity(admitted.len());
    let early: Vec<_> =
        admitted.into_iter().map(|item| item.map(|one| candidates.push(one))).collect();
    let placed =
        if candidates.is_empty() { Vec::new() } else { log.submit(candidates, memory).await? };
    let mut placed = placed.into_iter();
    let mut next = |()| placed.next().unwrap_or_else(|| Err(Failure::panicked()));
    Ok(early.into_iter().map(|item| item.and_then(&mut next)).collect())
}

fn answer(
    log: &Log,
    results: Vec<Result<Placed, Failure>>,
    form: Form,
) -> axum::response::Response {
    let registration = |Placed { candidate, index, view }| {
        let receipt =
            view.batch_receipt(index).map_or_else(|| log.receipt(index, &view.head), Ok)?;
        let needs_statement = form != Form::Cbor || candidate.is_wrapped();
        Ok(Registration::new(
            index,
            receipt,
            needs_statement.then(|| candidate.statement.logged().to_vec()),
        ))
    };
    let results = results.into_iter().map(|result| {
        let result = result.and_then(registration);
        count_refusal(log, result.as_ref().err());
        BatchResult(result.map_err(|Failure(problem)| problem))
    });
    match form {
        Form::Cbor => {
            ok(CBOR_SEQ, results.map(|result| result.to_cbor()).collect::<Vec<_>>().concat())
        }
        Form::Lines => ok(
            JSON_LINES,
            results.map(|result| format!("{}\n", result.to_json())).collect::<String>(),
        ),
        Form::Array => ok(
            JSON,
            format!("{}\n", results.map(|result| result.to_json()).collect::<serde_json::Value>()),
        ),
    }
}
