//! Exchanging one log's checkpoint or fork proof with one peer.
//!
//! Each exchange goes both ways, so it is enough that one of two peers knows the other. All that
//! a peer says is signed by the log, so peers need no keys and no trust.

use std::error::Error;
use std::sync::atomic::Ordering;

use tallylog_client::Endpoint;
use tallylog_scrapi::c2sp::{Checkpoint, ForkProof, TreeHead, witness_path};
use tallylog_scrapi::media_type::JSON;

use crate::history::Source;
use crate::shared::Shared;
use crate::watched::{MAX_HEAD, TEXT, Watched};

type Failure = Box<dyn Error + Send + Sync>;

pub async fn run(shared: &Shared, index: usize, log: &Watched) {
    let peer = &shared.config.peers[index];
    let mut was_up = true;
    loop {
        let result = exchange(peer, log).await;
        match &result {
            Ok(()) if !was_up => tracing::info!(origin = ?log.origin, "peer {peer} is back"),
            Err(cause) if was_up => tracing::warn!(origin = ?log.origin, "peer {peer}: {cause}"),
            _ => {}
        }
        was_up = result.is_ok();
        shared.peers_up[index].store(was_up, Ordering::Relaxed);
        shared.pause().await;
    }
}

async fn exchange(peer: &Endpoint, log: &Watched) -> Result<(), Failure> {
    let their_proof = get(peer, log, "fork-proof", ForkProof::MAX_BYTES).await?;
    if let Some(proof) = log.with(|history| history.fork().map(ForkProof::to_json)).await {
        return if their_proof.is_none() {
            post(peer, "fork-proofs", JSON, proof).await
        } else {
            Ok(())
        };
    }
    // A proof that fails here, as under a key that we know to be revoked, must not end the gossip.
    let mut result = Ok(());
    if let Some(file) = their_proof {
        result = take_proof(log, &file).await;
    }
    exchange_heads(peer, log).await.and(result)
}

async fn take_proof(log: &Watched, file: &[u8]) -> Result<(), Failure> {
    let taken = log.convict(ForkProof::parse(file)?).await;
    Ok(taken.map_err(|cause| format!("its fork proof was not taken: {cause}"))?)
}

async fn exchange_heads(peer: &Endpoint, log: &Watched) -> Result<(), Failure> {
    let theirs = get(peer, log, "checkpoint", MAX_HEAD).await?;
    let theirs =
        theirs.map(|note| Checkpoint::parse(&note).map(TreeHead::Checkpoint)).transpose()?;
    let ours = log.with(|history| history.cosigned().cloned()).await;
    let is_news = |ours: &Checkpoint| {
        theirs.as_ref().is_none_or(|head| (head.size(), head.root()) != (ours.size(), ours.root()))
    };
    let told = match ours.filter(is_news) {
        Some(ours) => post(peer, "heads", TEXT, ours.to_string()).await,
        None => Ok(()),
    };
    if let Some(theirs) = theirs {
        log.observe(theirs, Source::Fetched).await?;
    }
    told
}

async fn get(
    peer: &Endpoint,
    log: &Watched,
    resource: &str,
    limit: usize,
) -> Result<Option<Vec<u8>>, Failure> {
    match peer.get(&witness_path(&log.origin, resource), limit).await {
        Err(error) if error.status() == Some(404) => Ok(None),
        body => Ok(Some(body?)),
    }
}

/// 404 is from a peer that does not watch this log, or a plain C2SP witness. 409 tells of a fork,
/// whose proof the next exchange fetches.
async fn post(
    peer: &Endpoint,
    path: &str,
    content_type: &'static str,
    body: String,
) -> Result<(), Failure> {
    let response = peer.post(path, content_type, body.into_bytes(), MAX_HEAD).await?;
    if !matches!(response.status(), 404 | 409) {
        response.into_success()?;
    }
    Ok(())
}
