//! One model call, from its ATTEMPT to its one outcome.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::Bytes;
use hyper::header::{HeaderName, HeaderValue};
use hyper::{HeaderMap, StatusCode};
use tallylog_recorder::{Attempt, Hasher, Outcome, Recorder, Request};

use super::config::Config;
use super::metrics::Metrics;
use super::problem::Problem;
use super::unrecorded::Unrecorded;
use crate::Rules;
use crate::answer::{Break, Reader};
use crate::api::Api;
use crate::headers::PROOF;
use crate::request::{Asked, as_name};

const DISCONNECTED: Break = Break("disconnected", "the caller left");
const SHUT_DOWN: Break = Break("shutdown", "the gateway stopped");
/// A larger body is read and hashed on a thread where it holds up no stream.
const SMALL_BODY: usize = 64 << 10;

/// What all calls share.
pub struct Calls {
    pub recorder: Recorder,
    pub metrics: Metrics,
    pub rules: Rules,
    pub unrecorded: Unrecorded,
    /// Whether calls that are dropped from now on are dropped by the gateway.
    pub is_cutting_off: AtomicBool,
    policy_id: Option<String>,
    body_bytes: usize,
}

/// However this ends, being dropped included, the attempt gets an outcome.
pub struct Call {
    calls: Arc<Calls>,
    api: Api,
    attempt: Option<Attempt>,
    reader: Option<Reader>,
}

/// The three headers that show a caller that its request was recorded.
pub type Proof = [(HeaderName, HeaderValue); 3];

impl Calls {
    pub fn new(config: &Config, recorder: Recorder, unrecorded: Unrecorded) -> Self {
        let of_rules = config.rules.digest().map(|digest| format!("rules:{digest}"));
        Self {
            recorder,
            metrics: Metrics::new(unrecorded.list().len()),
            rules: config.rules.clone(),
            unrecorded,
            is_cutting_off: false.into(),
            policy_id: config.policy_id.clone().or(of_rules),
            body_bytes: config.limits.body_bytes,
        }
    }

    /// Returns once the ATTEMPT is synced. If it fails, the request must not go upstream.
    pub async fn begin(
        self: &Arc<Self>,
        api: Api,
        model_in_path: Option<String>,
        headers: &HeaderMap,
        body: &Bytes,
    ) -> Result<(Call, Proof), Problem> {
        let unrecorded =
            |code, message| Problem::new(StatusCode::SERVICE_UNAVAILABLE, code, message);
        let failed =
            || unrecorded("not_recorded", "the request cannot be recorded, so it was not sent on");
        let mut salt = [0; 16];
        aws_lc_rs::rand::fill(&mut salt).map_err(|_| failed())?;
        let is_quick = body.len() <= SMALL_BODY
            && !headers.contains_key("content-encoding")
            && !self.recorder.has_actor_keys();
        let request = if is_quick {
            self.claims(api, model_in_path, headers, body, &salt)
        } else {
            let (this, headers, body) = (self.clone(), headers.clone(), body.clone());
            let reading = move || this.claims(api, model_in_path, &headers, &body, &salt);
            tokio::task::spawn_blocking(reading).await.map_err(|_| failed())?
        };
        let request = request.map_err(|cause| {
            tracing::error!(%cause, "a request cannot be recorded");
            failed()
        })?;

        let started = Instant::now();
        let attempt = self.recorder.attempt(request).await.map_err(|cause| match cause {
            tallylog_recorder::Error::NotRegistered(_) => unrecorded(
                "not_registered",
                "the log gave no receipt, so the request was not sent on",
            ),
            _ => failed(),
        })?;
        self.metrics.attempt_seconds.observe(started.elapsed().as_secs_f64());
        let [id, statement, salted] = PROOF;
        let proof = [
            (id, attempt.id().to_string()),
            (statement, URL_SAFE_NO_PAD.encode(attempt.statement().logged())),
            (salted, URL_SAFE_NO_PAD.encode(salt)),
        ];
        let proof = proof.map(|(name, value)| {
            (HeaderName::from_static(name), value.try_into().expect("ids and base64 fit a header"))
        });
        Ok((Call { calls: self.clone(), api, attempt: Some(attempt), reader: None }, proof))
    }

    fn claims(
        &self,
        api: Api,
        model_in_path: Option<String>,
        headers: &HeaderMap,
        body: &[u8],
        salt: &[u8],
    ) -> Result<Request, tallylog_recorder::Error> {
        let asked = Asked::read(api, headers, body, self.body_bytes, self.recorder.hasher());
        let mut commitment = Hasher::default().start();
        commitment.update(salt);
        commitment.update(body);
        let mut request = Request::new(&asked.prompt)
            .input_type(asked.input_type)
            .references(&asked.references)
            .claim("request-commitment", commitment.finish().to_string());
        if let Some(count) = asked.reference_count {
            request = request.claim("reference-count", count);
        }
        if let Some(model) = asked.model.or_else(|| as_name(&model_in_path?)) {
            request = request.model_id(&model);
        }
        if let Some(actor) = &asked.actor {
            request = self.recorder.attribute(request, actor, None)?;
        }
        if let Some(id) = &self.policy_id {
            request = request.policy_id(id);
        }
        if let Some(digest) = self.rules.digest() {
            request = request.claim("rules-hash", digest.to_string());
        }
        Ok(match self.unrecorded.list() {
            [] => request,
            paths => request.claim("unrecorded-paths", paths),
        })
    }
}

impl Call {
    pub fn see_head(&mut self, status: StatusCode, headers: &HeaderMap) {
        let Calls { rules, recorder, .. } = &*self.calls;
        self.reader =
            Some(Reader::new(self.api, status.as_u16(), headers, rules, recorder.hasher()));
    }

    pub fn see(&mut self, bytes: &[u8]) {
        if let Some(reader) = &mut self.reader {
            reader.push(bytes);
            if reader.is_over() {
                self.end(None);
            }
        }
    }

    /// Only the first end counts.
    pub fn end(&mut self, broke: Option<Break>) {
        let Some(attempt) = self.attempt.take() else { return };
        let outcome = match (self.reader.take(), broke.unwrap_or(DISCONNECTED)) {
            (Some(reader), _) => reader.outcome(broke),
            (None, Break(code, words)) => Outcome::error(code).message(words),
        };
        let labels = [("api", self.api.name()), ("outcome", outcome.kind().name())];
        attempt.settle(outcome);
        self.calls.metrics.outcomes.get_or_create(&labels).inc();
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        let is_ours = self.calls.is_cutting_off.load(Ordering::Relaxed);
        // In a panic the reader may be half way through a step, and the attempt knows what to say.
        if !std::thread::panicking() {
            self.end(Some(if is_ours { SHUT_DOWN } else { DISCONNECTED }));
        }
    }
}
