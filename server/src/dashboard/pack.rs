//! Making an evidence pack for a reader who has only a browser.
//!
//! The client's own writer makes it from the log's own routes, which it calls in this process with
//! the reader's token. So the pack is the command's, and holds only what the reader could fetch.

use std::io::Cursor;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::State;
use axum::http::{HeaderMap, HeaderValue, Request, header};
use axum::response::IntoResponse;
use axum::routing::get;
use futures_util::FutureExt;
use tallylog_client::audit::Options;
use tallylog_client::evidence::audit::Completeness;
use tallylog_client::{Client, Endpoint, Error};
use tokio::runtime::Handle;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep_until, timeout};
use tower::ServiceExt;

use super::filter::window;
use crate::http::{Answer, Params, ScopedReader, With, ok};
use crate::log::Log;
use crate::problem::Failure;

/// A pack of all issuers needs every entry of the log checked, whatever its window.
const MAX_ENTRIES: u64 = 100_000;
const MAX_READ_BYTES: usize = 128 << 20;
/// After a pack, the next waits this many times as long as that one took.
const REST: u32 = 3;
const PATIENCE: Duration = Duration::from_secs(10);

struct Packer {
    /// The routes that an auditor reads.
    log_routes: Router,
    /// Whoever holds it makes a pack, from this time on.
    turn: Arc<Mutex<Instant>>,
}

pub fn routes(log: Arc<Log>, log_routes: Router) -> Router {
    let packer = Packer { log_routes, turn: Arc::new(Mutex::new(Instant::now())) };
    Router::new().route("/dashboard/pack", get(pack)).with_state((log, Arc::new(packer)))
}

async fn pack(
    State((log, packer)): With<Packer>,
    reader: ScopedReader,
    params: Params,
    headers: HeaderMap,
) -> Answer {
    let options = asked(&reader, &params)?;
    let turn = timeout(PATIENCE, async {
        let turn = packer.turn.clone().lock_owned().await;
        sleep_until(*turn).await;
        turn
    });
    let mut turn = turn.await.map_err(|_| {
        Failure::unavailable("the server is busy with other packs; try again in a minute")
    })?;
    let endpoint = packer.endpoint(headers.get(header::AUTHORIZATION).cloned(), MAX_READ_BYTES)?;
    let (client, runtime) =
        (Client::new(endpoint, reader.view.rules.policy.trust()), Handle::current());
    // The writer compresses between its calls, which no async thread may wait for.
    let made = log.blocking(move |_| {
        let (started, mut file) = (Instant::now(), Cursor::new(Vec::new()));
        let report = runtime.block_on(client.pack(&options, &mut file));
        *turn = Instant::now() + started.elapsed() * REST;
        Ok((report.map_err(failed)?.summary.verdict, file.into_inner()))
    });
    let (verdict, file) = made.await?;
    if verdict == Completeness::Unverifiable {
        return Err(Failure::unavailable(
            "the log's own entries do not verify; `tallylog pack` says why, and saves what it serves",
        ));
    }
    let mut response = ok("application/zip", file);
    let name = HeaderValue::from_static("attachment; filename=\"pack.zip\"");
    response.headers_mut().insert(header::CONTENT_DISPOSITION, name);
    Ok(response)
}

/// One issuer's pack is scoped, so that handing it on shows nothing of another.
fn asked(reader: &ScopedReader, params: &Params) -> Result<Options, Failure> {
    let mut options = Options::default();
    [options.scope.from, options.scope.to] = window(params)?;
    let only = reader.issuers.as_deref().filter(|own| own.len() == 1).map(|own| own[0].clone());
    options.scope.issuer = params.text("issuer")?.map(String::from).or(only);
    options.pack_verifier = Some(super::VERIFIER_PAGE);
    options.scoped = options.scope.issuer.is_some();
    match &options.scope.issuer {
        Some(issuer) => reader.check(issuer)?,
        None if reader.issuers.is_some() => {
            return Err(Failure::malformed("a pack is for one of this token's issuers; choose it"));
        }
        None if reader.view.size() > MAX_ENTRIES => return Err(too_large()),
        None => {}
    }
    Ok(options)
}

impl Packer {
    /// The log as the holder of `token` sees it, until `budget` bytes have been read.
    fn endpoint(&self, token: Option<HeaderValue>, budget: usize) -> Result<Endpoint, Failure> {
        let (routes, read) = (self.log_routes.clone(), Arc::new(AtomicUsize::new(0)));
        let endpoint = Endpoint::in_process(move |path| {
            let (routes, read, token) = (routes.clone(), read.clone(), token.clone());
            async move {
                let mut request = Request::new(Body::empty());
                *request.uri_mut() = path.parse().unwrap_or_default();
                request.headers_mut().extend(token.map(|token| (header::AUTHORIZATION, token)));
                let Ok(response) = match read.load(Ordering::Relaxed) < budget {
                    true => routes.oneshot(request).await,
                    false => Ok(too_large().into_response()),
                };
                let (parts, body) = response.into_parts();
                let body = Vec::from(to_bytes(body, usize::MAX).await.unwrap_or_default());
                read.fetch_add(body.len(), Ordering::Relaxed);
                (parts.status.as_u16(), parts.headers, body)
            }
            .boxed()
        });
        endpoint.map_err(failed)
    }
}

fn too_large() -> Failure {
    Failure::too_large(
        "this pack is too large for the server to make; choose one issuer and a later start, or \
         run `tallylog pack`",
    )
}

fn failed(error: Error) -> Failure {
    match error {
        Error::Refused(problem) => Failure(problem),
        error => {
            tracing::error!(%error, "a pack could not be made");
            Failure::unavailable("the pack could not be made; see the server's log")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn reading_stops_at_the_budget() {
        let log_routes = Router::new().route("/page", get(async || "12345"));
        let packer = Packer { log_routes, turn: Arc::new(Mutex::new(Instant::now())) };
        let endpoint = packer.endpoint(None, 8).unwrap();
        for _ in 0..2 {
            assert_eq!(endpoint.get("page", 5).await.unwrap(), b"12345");
        }
        let refusal = failed(endpoint.get("page", 5).await.unwrap_err());
        assert_eq!(refusal.0.to_string(), too_large().0.to_string());
    }
}
