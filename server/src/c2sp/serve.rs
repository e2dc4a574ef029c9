//! The routes of C2SP tlog-tiles, and the cosigned checkpoints.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderValue, header};
use axum::response::Response;
use axum::routing::get;
use serde_json::json;
use tallylog_merkle::tile::{Resource, WIDTH};
use tallylog_scrapi::Hash;
use tallylog_scrapi::c2sp::Checkpoint;
use tallylog_scrapi::media_type::JSON;
use tallylog_scrapi::text::quoted;

use super::Checkpoints;
use crate::Error;
use crate::http::{Answer, Segment, With, ok};
use crate::log::Log;
use crate::problem::Failure;

const BRIEFLY: &str = "public, max-age=1";
const FOR_GOOD: &str = "public, max-age=31536000, immutable";

impl Checkpoints {
    /// `/cosigned` is a second tlog-tiles prefix, for clients that demand cosignatures: on a busy
    /// log the newest checkpoint never has any yet.
    pub fn routes(self: Arc<Self>) -> Router {
        Router::new()
            .route("/checkpoint", get(newest))
            .route("/tile/{*path}", get(tile))
            .route("/cosigned/checkpoint", get(best_cosigned))
            .route("/cosigned/checkpoints", get(all_cosigned))
            .route("/cosigned/tile/{*path}", get(tile))
            .with_state((self.log.clone(), self))
    }
}

async fn newest(State((_, checkpoints)): With<Checkpoints>) -> Answer {
    let checkpoint = checkpoints.checkpoint().await?;
    let cosigned = checkpoints.cosigned.lock();
    let same = cosigned.all().find(|cosigned| cosigned.size() == checkpoint.size());
    Ok(note(same.unwrap_or(&checkpoint)))
}

async fn best_cosigned(State((_, checkpoints)): With<Checkpoints>) -> Answer {
    let answering = checkpoints.witnesses.iter().enumerate().filter(|(_, w)| w.is_answering());
    let answering = answering.map(|(index, _)| index).collect::<Vec<_>>();
    let best = checkpoints.cosigned.lock().best(&answering).map(note);
    best.ok_or_else(|| Failure::not_found("no witness has cosigned for this log"))
}

async fn all_cosigned(State((_, checkpoints)): With<Checkpoints>) -> Response {
    let list = json!({ "checkpoints": checkpoints.cosigned.lock().all().collect::<Vec<_>>() });
    cached(BRIEFLY, ok(JSON, list.to_string()))
}

async fn tile(State((log, _)): With<Checkpoints>, Segment(path): Segment) -> Answer {
    let path = format!("tile/{path}");
    let resource = Resource::parse(&path).ok_or_else(|| {
        Failure::not_found(format!("{} is not a path such as tile/0/x001/234.p/7", quoted(&path)))
    })?;
    let (Resource::Hashes(tile) | Resource::Entries(tile)) = resource;
    let size = log.current().await?.size();
    if tile.end() > size {
        return Err(Failure::not_found(format!("a log of {size} entries has no {path} yet")));
    }
    let bytes = log.blocking(move |log| Ok(read(log, resource)?)).await?;
    Ok(cached(FOR_GOOD, ok("application/octet-stream", bytes)))
}

/// An entry of the tree is a statement's digest, so a bundle reveals no statement.
fn read(log: &Log, resource: Resource) -> Result<Vec<u8>, Error> {
    const LENGTH: [u8; 2] = (size_of::<Hash>() as u16).to_be_bytes();
    match resource {
        Resource::Hashes(tile) => Ok(log.store.nodes(&tile.nodes().collect::<Vec<_>>())?.concat()),
        Resource::Entries(tile) => {
            let (start, count) = (tile.index() * u64::from(WIDTH), usize::from(tile.width()));
            let digests = log.store.digests(start, count)?;
            // A cache would keep a short bundle for good.
            if digests.len() != count {
                return Err(tallylog_store::Error::OutOfRange.into());
            }
            Ok(digests.iter().flat_map(|digest| LENGTH.iter().chain(digest)).copied().collect())
        }
    }
}

fn note(checkpoint: &Checkpoint) -> Response {
    cached(BRIEFLY, ok("text/plain; charset=utf-8", checkpoint.to_string()))
}

fn cached(how_long: &'static str, mut response: Response) -> Response {
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static(how_long));
    response
}
