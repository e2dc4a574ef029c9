//! The HTTP interface: C2SP tlog-witness, gossip, and what an operator watches.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use axum::extract::{DefaultBodyLimit, Path, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router, middleware};
use bytes::Bytes;
use hex::FromHex;
use serde_json::{Value, json};
use tallylog_scrapi::c2sp::{AddCheckpoint, Checkpoint, ForkProof, TreeHead, witness_path};
use tallylog_scrapi::media_type::JSON;
use tallylog_scrapi::{Hash, sha256};

use crate::history::{Finding, Refusal, Source};
use crate::metrics;
use crate::shared::Shared;
use crate::watched::{MAX_HEAD, TEXT, Watched};

type Witness = State<Arc<Shared>>;

pub fn router(shared: Arc<Shared>) -> Router {
    Router::new()
        .route("/add-checkpoint", post(add_checkpoint))
        .route("/heads", post(add_head))
        .route("/fork-proofs", post(add_proof).layer(DefaultBodyLimit::max(ForkProof::MAX_BYTES)))
        .route("/{log}/checkpoint", get(checkpoint))
        .route("/{log}/fork-proof", get(fork_proof))
        .route("/", get(status))
        .route("/status", get(status))
        .route("/healthz", get(health))
        .route("/metrics", get(metrics_page))
        .layer(DefaultBodyLimit::max(MAX_HEAD))
        .layer(middleware::map_response(never_cached))
        .with_state(shared)
}

async fn add_checkpoint(State(shared): Witness, body: Bytes) -> Result<String, Refusal> {
    let request = AddCheckpoint::parse(&body).map_err(malformed)?;
    let log = by_origin(&shared, request.checkpoint.origin())?;
    log.with(move |history| history.add_checkpoint(&request)).await
}

async fn add_head(State(shared): Witness, body: Bytes) -> Result<Response, Refusal> {
    let head = TreeHead::parse(&body, None).map_err(malformed)?;
    let (log, size) = (by_origin(&shared, head.origin())?, head.size());
    let finding = log.observe(head, Source::Stranger).await?;
    let mut answer = json!({ "result": finding, "origin": log.origin, "size": size });
    let status = match finding {
        Finding::Consistent => StatusCode::OK,
        Finding::Unproven => StatusCode::ACCEPTED,
        Finding::Forked => {
            answer["proof"] = witness_path(&log.origin, "fork-proof").into();
            StatusCode::CONFLICT
        }
    };
    Ok((status, Json(answer)).into_response())
}

async fn add_proof(State(shared): Witness, body: Bytes) -> Result<Json<Value>, Refusal> {
    let proof = ForkProof::parse(&body).map_err(malformed)?;
    let log = by_origin(&shared, proof.origin())?;
    log.convict(proof).await?;
    Ok(Json(json!({ "result": Finding::Forked, "origin": log.origin })))
}

async fn checkpoint(State(shared): Witness, Path(log): Path<String>) -> Result<Response, Refusal> {
    let log = by_hash(&shared, &log)?;
    let note = log.with(|history| history.cosigned().map(Checkpoint::to_string)).await;
    Ok(found(note, TEXT, "this witness has cosigned nothing for that log\n"))
}

async fn fork_proof(State(shared): Witness, Path(log): Path<String>) -> Result<Response, Refusal> {
    let log = by_hash(&shared, &log)?;
    let proof = log.with(|history| history.fork().map(ForkProof::to_json)).await;
    Ok(found(proof, JSON, "this witness holds no fork proof for that log\n"))
}

async fn status(State(shared): Witness) -> Json<Value> {
    let peers = shared.config.peers.iter().zip(&shared.peers_up).map(
        |(peer, is_up)| json!({ "url": peer.to_string(), "up": is_up.load(Ordering::Relaxed) }),
    );
    Json(json!({
        "name": shared.folder.key.name(),
        "key": shared.folder.key.to_string(),
        "logs": shared.reports().await,
        "logs_waiting": shared.waiting(),
        "peers": peers.collect::<Vec<_>>(),
    }))
}

/// Whether the witness does its job. A log that misbehaves later is an alert, and no fault of its.
async fn health(State(shared): Witness) -> (StatusCode, String) {
    let reports = shared.reports().await;
    let fault = if reports.iter().any(|report| report.is_write_failing) {
        "the data folder cannot be written".to_owned()
    } else if let Some(report) = reports.iter().find(|report| report.is_unreached) {
        format!("{}: {}", report.origin, report.detail)
    } else if reports.is_empty() && shared.waiting() > 0 {
        "no log is watched, for no file of keys has appeared".to_owned()
    } else {
        return (StatusCode::OK, "ok\n".to_owned());
    };
    (StatusCode::SERVICE_UNAVAILABLE, fault + "\n")
}

async fn metrics_page(State(shared): Witness) -> Result<impl IntoResponse, StatusCode> {
    let page = metrics::page(&shared).await.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], page))
}

async fn never_cached(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

fn by_origin(shared: &Shared, origin: &str) -> Result<Arc<Watched>, Refusal> {
    shared.log(&sha256(origin.as_bytes())).ok_or(Refusal::UnknownLog)
}

fn by_hash(shared: &Shared, hex: &str) -> Result<Arc<Watched>, Refusal> {
    Hash::from_hex(hex).ok().and_then(|hash| shared.log(&hash)).ok_or(Refusal::UnknownLog)
}

fn found(body: Option<String>, content_type: &'static str, otherwise: &'static str) -> Response {
    match body {
        Some(body) => ([(header::CONTENT_TYPE, content_type)], body).into_response(),
        None => (StatusCode::NOT_FOUND, otherwise).into_response(),
    }
}

fn malformed(cause: tallylog_scrapi::Error) -> Refusal {
    Refusal::Malformed(cause.to_string())
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = match self {
            Self::Malformed(_) => StatusCode::BAD_REQUEST,
            Self::Untrusted(_) => StatusCode::FORBIDDEN,
            Self::UnknownLog => StatusCode::NOT_FOUND,
            Self::Forked => StatusCode::GONE,
            Self::BadProof(_) => StatusCode::UNPROCESSABLE_ENTITY,
            Self::Full | Self::Storage(_) => {
                let later = [(header::RETRY_AFTER, "5")];
                let cause = match self {
                    Self::Full => format!("{self}\n"),
                    _ => "the witness cannot write its state\n".to_owned(),
                };
                return (StatusCode::SERVICE_UNAVAILABLE, later, cause).into_response();
            }
            Self::WrongOldSize(size) => {
                let content_type = [(header::CONTENT_TYPE, "text/x.tlog.size")];
                return (StatusCode::CONFLICT, content_type, format!("{size}\n")).into_response();
            }
        };
        (status, format!("{self}\n")).into_response()
    }
}
