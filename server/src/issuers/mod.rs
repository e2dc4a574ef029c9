//! One issuer's evidence: its proof, its entries, and the task that builds the trees.

mod vouches;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::State;
use axum::routing::get;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::json;
use tallylog_scrapi::issuers::IssuerTrees;
use tallylog_scrapi::media_type::{CBOR_SEQ, JSON};
use tallylog_scrapi::text::quoted;
use tallylog_scrapi::{SignedHead, cbor};

use crate::Error;
use crate::http::{Answer, Params, ScopedReader, With, ok};
use crate::log::{Log, View};
use crate::problem::Failure;

/// How long a request waits for the trees before it is told to try again.
const PATIENCE: Duration = Duration::from_secs(5);
const IDLE: Duration = Duration::from_millis(200);
const AFTER_FAILURE: Duration = Duration::from_secs(10);
const BETWEEN_REPORTS: Duration = Duration::from_secs(5);

pub(crate) fn routes(log: Arc<Log>) -> Router {
    let routes = Router::new().route("/issuers/proof", get(proof));
    let routes = routes.route("/issuers/entries", get(entries));
    routes.with_state((log.clone(), Arc::new(()))).merge(vouches::routes(log))
}

/// Keeps the trees level with the store, and saves them now and then. Runs until the server stops.
pub(crate) async fn follow(log: Arc<Log>) {
    let mut reported: Option<Instant> = None;
    loop {
        let step = log.blocking(|log| {
            let (view, store) = (log.view(), &*log.store);
            let step = log.issuers.step(store, &view.rules.policy, view.size());
            log.metrics.issuer_trees_size.set(log.issuers.size().cast_signed());
            step.and_then(|()| log.issuers.save(store, true)).map_err(failed)?;
            Ok((log.issuers.size(), view.size()))
        });
        match step.await {
            Err(_) => tokio::time::sleep(AFTER_FAILURE).await,
            Ok((reached, size)) if reached >= size => {
                if reported.take().is_some() {
                    tracing::info!("the issuers' trees cover all {size} entries");
                }
                tokio::time::sleep(IDLE).await;
            }
            Ok((reached, size)) => {
                if size - reached > 10_000
                    && reported.is_none_or(|at| at.elapsed() > BETWEEN_REPORTS)
                {
                    tracing::info!("building the issuers' trees: {reached} of {size} entries");
                    reported = Some(Instant::now());
                }
            }
        }
    }
}

async fn proof(State((log, _)): With<()>, reader: ScopedReader, params: Params) -> Answer {
    let by = params.number("by")?;
    let (name, head) = asked(&log, &reader, &params).await?;
    let answer = log.reading(move |log| {
        let (policy, size) = (&reader.view.rules.policy, head.claims().size);
        let unknown = || {
            Failure::new(404, "No such issuer", format!("the log has no issuer {}", quoted(&name)))
        };
        // The trees of an earlier size take time for each issuer.
        if !policy.has_named(&name) {
            return Err(unknown());
        }
        let trees = log.issuers.at(size, policy).map_err(failed)?;
        let prove = |changes: &[u64]| Ok::<_, Failure>(log.joint_path(changes, size)?);
        let proof = trees.prove(&name, policy, prove)?.ok_or_else(unknown)?;
        let resets = policy.clock_resets().iter().filter(|(entry, _)| *entry < size);
        let tree =
            log.issuers.before_last(&IssuerTrees::key(policy.origin(), &name), size, |leaf| {
                let later = resets.clone().filter(|(entry, _)| *entry > leaf.index());
                by >= Some(later.fold(leaf.time(), |time, (_, reset)| time.min(reset.to)))
            });
        let tree = tree.map_err(failed)?;
        Ok(json!({
            "head": BASE64_STANDARD.encode(with_root(log, head, &trees, &reader.view)?.to_bytes()),
            "proof": proof,
            "start": tree.size(),
            "frontier": Vec::from_iter(tree.hashes().iter().map(hex::encode)),
        }))
    });
    Ok(ok(JSON, answer.await?.to_string()))
}

async fn entries(State((log, _)): With<()>, reader: ScopedReader, params: Params) -> Answer {
    let start = params.number("start")?.unwrap_or(0).min(reader.view.size());
    let count = params.count(log.settings.limits.page_items)?;
    let (name, head) = asked(&log, &reader, &params).await?;
    let page = log.reading(move |log| {
        let (key, size) = (IssuerTrees::key(&head.claims().origin, &name), head.claims().size);
        let (mut places, mut indexes, mut statements) = (Vec::new(), Vec::new(), Vec::new());
        for leaf in log.issuers.leaves(&key, start, count, size).map_err(failed)? {
            places.extend_from_slice(leaf.place());
            indexes.push(leaf.index());
            statements.extend(cbor::byte_strings([match log.statement(leaf.index())? {
                Some(statement) => statement.to_bytes(),
                None => log.digest(leaf.index())?.to_vec(),
            }]));
            if statements.len() >= log.settings.limits.page_bytes {
                break;
            }
        }
        let path = log.joint_path(&indexes, size)?.concat();
        Ok([cbor::byte_strings([places, path]), statements].concat())
    });
    Ok(ok(CBOR_SEQ, page.await?))
}

/// The issuer and the head that a request is about, once the trees have reached that head.
async fn asked(
    log: &Arc<Log>,
    reader: &ScopedReader,
    params: &Params,
) -> Result<(String, SignedHead), Failure> {
    let name = params.text("issuer")?;
    let name = name.ok_or_else(|| Failure::malformed("the parameter `issuer` is missing"))?;
    reader.check(&name)?;
    let (size, view, deadline) =
        (params.number("size")?, reader.view.clone(), Instant::now() + PATIENCE);
    let head = log.blocking(move |log| log.head_of_size(size, &view)).await?;
    loop {
        let (reached, size) =
            (log.blocking(|log| Ok(log.issuers.size())).await?, head.claims().size);
        if reached >= size {
            return Ok((name.into_owned(), head));
        }
        if Instant::now() > deadline {
            let detail = format!("the issuers' trees cover {reached} of {size} entries so far");
            return Err(Failure::unavailable(format!("{detail}; try again")));
        }
        tokio::time::sleep(IDLE / 4).await;
    }
}

/// A head from before the log kept the trees is signed again as it was, with their root.
fn with_root(
    log: &Log,
    head: SignedHead,
    trees: &IssuerTrees,
    view: &View,
) -> Result<SignedHead, Failure> {
    if head.claims().issuers_root.is_some() {
        return Ok(head);
    }
    log.may_sign()?;
    // Someone who can only write to the store must not get the log's signature on a head.
    let mut claims =
        view.rules.policy.trust().verify_head(head).map_err(Error::damaged)?.claims().clone();
    claims.issuers_root = Some(trees.root());
    let head = SignedHead::sign(claims, &*view.rules.receipt).map_err(Error::Key)?;
    Ok(head.with_key_changes(view.rules.key_changes.clone()))
}

fn failed(error: io::Error) -> Failure {
    tracing::error!(%error, "the issuers' trees cannot be used now");
    Failure::unavailable("the issuers' trees cannot be read now; try again")
}
