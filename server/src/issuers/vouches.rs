//! Keeping and serving monitors' vouches. The log does not say whose count: its verifiers do.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::State;
use axum::http::HeaderMap;
use axum::routing::get;
use parking_lot::Mutex;
use tallylog_scrapi::issuers::Vouch;
use tallylog_scrapi::media_type::{CBOR_SEQ, JSON};
use tallylog_scrapi::{cbor, sha256};

use crate::http::{Answer, Reader, With, bearer, ok};
use crate::log::Log;
use crate::problem::Failure;

/// A note's key is a hash of the vouching key, with one of its places in the low bits.
const TOPIC: &str = "vouch";
const PLACES_PER_KEY: u64 = 16;
const MAX_KEYS: usize = 64;
/// Anyone may vouch for a public log, so those without an auditor's token share a ration.
const MAX_KEYS_FOR_STRANGERS: usize = 16;
const STRANGERS_PER_MINUTE: u32 = 60;
const BODY_PATIENCE: Duration = Duration::from_secs(10);

/// When the minute began, and how many strangers' vouches it has had.
type Ration = Mutex<(Instant, u32)>;

pub(super) fn routes(log: Arc<Log>) -> Router {
    let ration = Arc::new(Mutex::new((Instant::now(), 0)));
    Router::new().route("/vouches", get(list).post(keep)).with_state((log, ration))
}

async fn list(State((log, _)): With<Ration>) -> Answer {
    let notes = log.reading(notes).await?;
    Ok(ok(CBOR_SEQ, cbor::byte_strings(notes.into_iter().map(|(_, vouch)| vouch))))
}

async fn keep(
    State((log, ration)): With<Ration>,
    Reader(view): Reader,
    headers: HeaderMap,
    body: Body,
) -> Answer {
    let is_auditor = bearer(&headers).and_then(|token| view.rules.policy.auditor_of_token(token));
    let is_auditor = is_auditor.is_some();
    let bytes = tokio::time::timeout(BODY_PATIENCE, to_bytes(body, Vouch::MAX_BYTES)).await;
    let bytes =
        bytes.map_err(|_| Failure::new(408, "Request Timeout", "the body came too slowly"))?;
    let bytes = bytes.map_err(|_| Failure::too_large("a vouch has at most 8 KiB"))?;
    let kept = log.reading(move |log| {
        let vouch = Vouch::parse(&bytes)?;
        let (size, root) = vouch.tree();
        if vouch.origin() != view.rules.policy.origin() || !log.holds_tree(size, &root, &view)? {
            return Err(Failure::new(400, "Rejected", "the vouch is about another log or tree"));
        }
        let mut ration = ration.lock();
        let Some(place) = place_for(&vouch, &notes(log)?, is_auditor)? else { return Ok(()) };
        if ration.0.elapsed() > Duration::from_secs(60) {
            *ration = (Instant::now(), 0);
        }
        ration.1 += u32::from(!is_auditor);
        if !is_auditor && ration.1 > STRANGERS_PER_MINUTE {
            let detail = "too many vouches come without an auditor's token";
            return Err(Failure::new(429, "Too Many Requests", detail));
        }
        log.may_sign()?;
        Ok(log.store.put_note(TOPIC, place, vouch.bytes())?)
    });
    kept.await.map(|()| ok(JSON, "{}"))
}

/// A free place of the vouch's key, or else that of its smallest tree. `None` if it adds nothing.
fn place_for(
    vouch: &Vouch,
    notes: &[(u64, Vec<u8>)],
    is_auditor: bool,
) -> Result<Option<u64>, Failure> {
    let hash = sha256(vouch.key().kid().as_bytes());
    let owner = u64::from_be_bytes(hash.as_chunks().0[0]) / 2 / PLACES_PER_KEY;
    let own = notes.iter().filter(|(place, _)| place / PLACES_PER_KEY == owner);
    let size = |bytes| Vouch::parse(bytes).map_or(0, |kept| kept.tree().0);
    let own: Vec<_> = own.map(|(place, bytes)| (size(bytes), *place)).collect();
    let keys = notes.iter().filter(|(place, _)| place % PLACES_PER_KEY == 0).count();
    if own.is_empty() && keys >= if is_auditor { MAX_KEYS } else { MAX_KEYS_FOR_STRANGERS } {
        let detail = format!(
            "the log keeps vouches of {MAX_KEYS_FOR_STRANGERS} keys, or with an auditor's token of \
             {MAX_KEYS}, and has that many"
        );
        return Err(Failure::new(400, "Rejected", detail));
    }
    let new = vouch.tree().0;
    Ok(match own.iter().min() {
        _ if own.iter().any(|(size, _)| *size == new) => None,
        Some((size, place)) if own.len() as u64 == PLACES_PER_KEY => {
            (*size < new).then_some(*place)
        }
        _ => Some(owner * PLACES_PER_KEY + own.len() as u64),
    })
}

fn notes(log: &Log) -> Result<Vec<(u64, Vec<u8>)>, Failure> {
    Ok(log.store.notes(TOPIC, 0, MAX_KEYS * PLACES_PER_KEY as usize)?)
}
