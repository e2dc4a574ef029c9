//! One request's way: is it recorded, passed or turned away?

use std::sync::Arc;

use bytes::Bytes;
use http_body_util::{Either, Full};
use hyper::body::{Body, Incoming};
use hyper::header::EXPECT;
use hyper::http::request::Parts;
use hyper::upgrade::OnUpgrade;
use hyper::{Method, Request, Response, StatusCode, Version};
use hyper_util::rt::TokioIo;
use tallylog_scrapi::text::quoted;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::call::{Call, Calls};
use super::config::Limits;
use super::problem::{Problem, likely_api};
use super::relay::Relay;
use super::upstream::{SILENT, Upstream};
use super::{body, own_routes};
use crate::answer::Break;
use crate::api::{Api, Route, plain_path};
use crate::headers;

pub type Answer = Response<Either<Full<Bytes>, Relay>>;

pub struct Forwarder {
    pub calls: Arc<Calls>,
    pub limits: Limits,
    upstream: Upstream,
    /// A permit for each of `open_requests`.
    places: Arc<Semaphore>,
    /// A permit for each byte of `queue_bytes`.
    queue: Arc<Semaphore>,
}

enum Way {
    Record(Api, Option<String>),
    /// With the reason why it has no record.
    Pass(&'static str),
}

impl Forwarder {
    pub fn new(calls: Calls, upstream: Upstream, limits: Limits) -> Self {
        let permits = |count: usize| Arc::new(Semaphore::new(count.min(Semaphore::MAX_PERMITS)));
        let (places, queue) = (permits(limits.open_requests), permits(limits.queue_bytes));
        Self { calls: calls.into(), limits, upstream, places, queue }
    }

    pub async fn answer(&self, request: Request<Incoming>) -> Answer {
        let (mut head, mut body) = request.into_parts();
        if let Some(own) = own_routes::answer(head.uri.path(), &self.calls) {
            return own.map(Either::Left);
        }
        let way = self.way(&mut head, !body.is_end_stream());
        let api = match &way {
            Ok(Way::Record(api, _)) => *api,
            _ => likely_api(head.uri.path(), &head.headers),
        };
        // A caller who waits for leave to send its body is not given that only to be refused.
        let holds_its_body_back = head.headers.contains_key(EXPECT);
        let admitted = way.and_then(|way| Ok((way, self.place()?)));
        let problem = match admitted {
            Ok((Way::Pass(reason), place)) => {
                return self.pass(api, reason, head, body, place).await;
            }
            Ok((Way::Record(_, model), place)) => {
                match self.record(api, model, head, &mut body, place).await {
                    Ok(answer) => return answer,
                    Err(problem) => problem,
                }
            }
            Err(problem) => problem,
        };
        if !holds_its_body_back {
            body::discard(body);
        }
        self.calls.metrics.turned_away.get_or_create(&[("reason", problem.code)]).inc();
        problem.response(api).map(Either::Left)
    }

    /// Also gives the request its address at the upstream, since that is what it is told by.
    fn way(&self, head: &mut Parts, has_body: bool) -> Result<Way, Problem> {
        let address = self.upstream.address(&head.uri).filter(|_| head.method != Method::CONNECT);
        let path = address.as_ref().and_then(|address| plain_path(address.path()));
        let (Some(address), Some(path)) = (address, path) else {
            let message = "the request needs a plain path, with no `..`, `;`, `\\` or encoded `?`, `#` or `%`";
            return Err(Problem::new(StatusCode::BAD_REQUEST, "unclear_path", message));
        };
        let asked = std::mem::replace(&mut head.uri, address);
        let is_socket = headers::wants_websocket(&head.headers);
        match Route::of(&path) {
            _ if is_socket => {}
            Route::Model(api, model) if head.method == Method::POST => {
                return Ok(Way::Record(api, model));
            }
            Route::NoContent if head.method == Method::POST => return Ok(Way::Pass("no_content")),
            _ if !has_body && only_reads_or_deletes(head) => return Ok(Way::Pass("no_content")),
            _ => {}
        }
        let asked = plain_path(asked.path()).unwrap_or_default();
        if self.calls.unrecorded.has(&asked) {
            return Ok(Way::Pass("unrecorded_path"));
        }
        let message = format!(
            "{} {} may reach a model, but the gateway cannot tell its outcome, so it was not sent \
             on. The operator can let it pass with no record by listing its path with --unrecorded",
            if is_socket { "the WebSocket at" } else { head.method.as_str() },
            quoted(&asked),
        );
        Err(Problem::new(StatusCode::FORBIDDEN, "unrecordable_call", message))
    }

    fn place(&self) -> Result<OwnedSemaphorePermit, Problem> {
        self.places.clone().try_acquire_owned().map_err(|_| {
            let most = self.limits.open_requests;
            let message = format!("the limit of {most} open requests is reached; try again");
            Problem::new(StatusCode::SERVICE_UNAVAILABLE, "overloaded", message)
        })
    }

    async fn record(
        &self,
        api: Api,
        model: Option<String>,
        mut head: Parts,
        body: &mut Incoming,
        place: OwnedSemaphorePermit,
    ) -> Result<Answer, Problem> {
        let body = body::read(body, &self.limits, &self.queue).await?;
        headers::remove_hop_by_hop(&mut head.headers);
        headers::offer_readable_codings(&mut head.headers);
        let (mut call, proof) = self.calls.begin(api, model, &head.headers, &body).await?;
        // From here on a caller who hangs up drops `call`, which records that.
        let mut answer = match self.upstream.send(head, Either::Left(Full::new(body))).await {
            Ok(response) => {
                call.see_head(response.status(), response.headers());
                self.relay(response, Some(call), place)
            }
            Err(broke) => {
                call.end(Some(broke));
                no_answer(api, broke)
            }
        };
        answer.headers_mut().reserve(proof.len());
        for (name, value) in proof {
            answer.headers_mut().insert(name, value);
        }
        Ok(answer)
    }

    async fn pass(
        &self,
        api: Api,
        reason: &'static str,
        mut head: Parts,
        body: Incoming,
        place: OwnedSemaphorePermit,
    ) -> Answer {
        self.calls.metrics.passed.get_or_create(&[("reason", reason)]).inc();
        let caller = head.extensions.remove::<OnUpgrade>();
        let caller = caller.filter(|_| headers::wants_websocket(&head.headers));
        headers::remove_hop_by_hop(&mut head.headers);
        if caller.is_some() {
            headers::ask_for_websocket(&mut head.headers);
        }
        match (self.upstream.send(head, Either::Right(body)).await, caller) {
            (Ok(mut response), Some(caller))
                if response.status() == StatusCode::SWITCHING_PROTOCOLS =>
            {
                tokio::spawn(tunnel(caller, hyper::upgrade::on(&mut response), place));
                response.map(|_| Either::Left(Full::default()))
            }
            (Ok(response), _) => self.relay(response, None, place),
            (Err(broke), _) => no_answer(api, broke),
        }
    }

    fn relay(
        &self,
        mut response: Response<Incoming>,
        call: Option<Call>,
        place: OwnedSemaphorePermit,
    ) -> Answer {
        *response.version_mut() = Version::HTTP_11;
        headers::remove_hop_by_hop(response.headers_mut());
        response.map(|body| Either::Right(Relay::new(body, call, self.upstream.patience, place)))
    }
}

/// Google's servers, among others, let a header or a parameter make a GET into a POST.
fn only_reads_or_deletes(head: &Parts) -> bool {
    let query = percent_encoding::percent_decode_str(head.uri.query().unwrap_or_default());
    let query = query.decode_utf8_lossy().to_ascii_lowercase();
    let overrides = ["x-http-method-override", "x-http-method", "x-method-override"];
    matches!(head.method, Method::GET | Method::HEAD | Method::OPTIONS | Method::DELETE)
        && !overrides.iter().any(|name| head.headers.contains_key(*name))
        && !query.split(['&', '=']).any(|word| matches!(word, "$httpmethod" | "_method"))
}

fn no_answer(api: Api, broke: Break) -> Answer {
    let status =
        if broke == SILENT { StatusCode::GATEWAY_TIMEOUT } else { StatusCode::BAD_GATEWAY };
    Problem::new(status, broke.0, broke.1).response(api).map(Either::Left)
}

async fn tunnel(caller: OnUpgrade, upstream: OnUpgrade, _place: OwnedSemaphorePermit) {
    if let Ok((caller, upstream)) = tokio::try_join!(caller, upstream) {
        let (mut caller, mut upstream) = (TokioIo::new(caller), TokioIo::new(upstream));
        tokio::io::copy_bidirectional(&mut caller, &mut upstream).await.ok();
    }
}
