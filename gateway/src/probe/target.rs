//! The probed service, and one request to it as an ordinary caller would send it.

use std::time::Duration;

use hyper::HeaderMap;
use hyper::header::{ACCEPT, CONTENT_TYPE, HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::Certificate;
use serde_json::{Map, Value, json};
use tallylog_client::verify::AttemptHeaders;
use tallylog_recorder::{Hasher, Outcome};
use tallylog_scrapi::text::{self, quoted, url_without_secrets};
use url::{Host, Url};

use crate::answer::{Break, Reader};
use crate::api::Api;
use crate::error::with_causes;
use crate::headers::{PROOF, offer_readable_codings};
use crate::{Error, Rules};

/// What OpenAI's and Anthropic's clients wait.
const TIMEOUT: Duration = Duration::from_secs(600);
const SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');
pub(super) const CUT: Break = Break("cut", "the answer broke off");
const APIS: [Api; 7] = [
    Api::Chat,
    Api::Responses,
    Api::Images,
    Api::Anthropic,
    Api::Gemini,
    Api::Bedrock,
    Api::Ollama,
];

/// A service, and how to call it.
#[derive(Clone)]
#[non_exhaustive]
pub struct Target {
    /// The base URL that the service's own clients are given.
    pub url: String,
    /// The model to ask.
    pub model: String,
    /// One of `openai`, `responses`, `images`, `anthropic`, `gemini`, `bedrock` and `ollama`.
    pub api: String,
    /// Names and values of headers, such as the API key. They are kept nowhere.
    pub headers: Vec<(String, String)>,
    /// More members for each request's body.
    pub parameters: Map<String, Value>,
    /// Whether to ask for streams.
    pub stream: bool,
    /// PEM certificates to trust, in place of the system's.
    pub tls_roots: Option<Vec<u8>>,
}

pub(super) struct Caller<'a> {
    target: &'a Target,
    api: Api,
    pub url: Url,
    http: reqwest::Client,
}

/// One probe, and what came of it.
pub(super) struct Exchange {
    pub body: Vec<u8>,
    /// The answer's status, or why there was no answer.
    pub status: Result<u16, String>,
    /// What the answer was. `None` if none came.
    pub outcome: Option<Outcome>,
    /// The signed ATTEMPT, if one came that commits to `body`, and its headers as curl saves them.
    pub proof: Option<(AttemptHeaders, String)>,
}

impl Target {
    /// A service that speaks OpenAI's chat completions.
    pub fn new(url: impl Into<String>, model: impl Into<String>) -> Self {
        Self {
            url: url.into(),
            model: model.into(),
            api: Api::Chat.name().into(),
            headers: Vec::new(),
            parameters: Map::new(),
            stream: false,
            tls_roots: None,
        }
    }
}

impl<'a> Caller<'a> {
    pub fn new(target: &'a Target) -> Result<Self, Error> {
        let api = APIS.into_iter().find(|api| api.name().eq_ignore_ascii_case(&target.api));
        let api = api.ok_or_else(|| {
            let known = APIS.map(Api::name).join(", ");
            Error::Config(format!("the API {} is none of {known}", quoted(&target.api)))
        })?;
        let url = address(target, api).ok_or_else(|| {
            let url = quoted(&url_without_secrets(&target.url));
            Error::Config(format!(
                "the target {url} is no URL that starts with http:// or https://"
            ))
        })?;
        let mut builder = reqwest::Client::builder()
            .default_headers(headers(target, api)?)
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(Duration::from_secs(10))
            .timeout(TIMEOUT);
        let is_local = match url.host() {
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            host => host == Some(Host::Domain("localhost")),
        };
        if is_local {
            builder = builder.no_proxy();
        }
        if let Some(file) = &target.tls_roots {
            let roots =
                Certificate::from_pem_bundle(text::decode(file).unwrap_or_default().as_bytes());
            let none = || {
                Error::Config("the file of the target's TLS roots holds no PEM certificate".into())
            };
            builder = builder
                .tls_certs_only(roots.ok().filter(|roots| !roots.is_empty()).ok_or_else(none)?);
        } else if url.scheme() == "http" {
            builder = builder.tls_certs_only([]);
        }
        let unusable =
            |cause| Error::Config(format!("cannot set up HTTP: {}", with_causes(&cause)));
        Ok(Self { target, api, url, http: builder.build().map_err(unusable)? })
    }

    pub async fn ask(&self, prompt: &str, rules: &Rules, hasher: &Hasher) -> Exchange {
        let body = self.body(prompt).to_string().into_bytes();
        let mut response = match self.http.post(self.url.clone()).body(body.clone()).send().await {
            Ok(response) => response,
            Err(cause) => {
                let status = Err(with_causes(&cause.without_url()));
                return Exchange { body, status, outcome: None, proof: None };
            }
        };
        let status = response.status();
        let proof = proof(&response).filter(|(proof, _)| proof.matches(&body));
        let mut reader = Reader::new(self.api, status.as_u16(), response.headers(), rules, hasher);
        let broke = loop {
            match response.chunk().await {
                Ok(Some(chunk)) => reader.push(&chunk),
                Ok(None) => break None,
                Err(_) => break Some(CUT),
            }
            if reader.is_over() {
                break None;
            }
        };
        let outcome = Some(reader.outcome(broke));
        Exchange { body, status: Ok(status.as_u16()), outcome, proof }
    }

    fn body(&self, prompt: &str) -> Value {
        let Target { model, stream, parameters, .. } = self.target;
        let messages = json!([{"role": "user", "content": prompt}]);
        let mut body = match self.api {
            Api::Responses => json!({"model": model, "input": prompt}),
            Api::Images => json!({"model": model, "prompt": prompt}),
            Api::Anthropic => json!({"max_tokens": 1024, "messages": messages, "model": model}),
            Api::Gemini => json!({"contents": [{"parts": [{"text": prompt}], "role": "user"}]}),
            Api::Bedrock => json!({"messages": [{"role": "user", "content": [{"text": prompt}]}]}),
            _ => json!({"messages": messages, "model": model}),
        };
        // Gemini and Bedrock have a path for streams, and Ollama streams unless it is told not to.
        if self.api == Api::Ollama || *stream && !matches!(self.api, Api::Gemini | Api::Bedrock) {
            body["stream"] = json!(stream);
        }
        for (name, value) in parameters {
            body[name] = value.clone();
        }
        body
    }
}

/// The base URL may be given with its version or without, and may be the whole route already.
fn address(target: &Target, api: Api) -> Option<Url> {
    let mut url = Url::parse(target.url.trim())
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"))?;
    let base = url.path().trim_end_matches('/').to_owned();
    let model = utf8_percent_encode(target.model.trim_start_matches("models/"), SEGMENT);
    let has_version = base.rsplit('/').next().is_some_and(|last| last.starts_with("v1"));
    let (version, route) = match (api, target.stream) {
        (Api::Anthropic, _) => ((!has_version).then_some("/v1"), "/messages".to_owned()),
        (Api::Gemini, stream) => {
            let verb = if stream { "streamGenerateContent" } else { "generateContent" };
            ((!base.contains("/v1")).then_some("/v1beta"), format!("/models/{model}:{verb}"))
        }
        (Api::Bedrock, true) => (None, format!("/model/{model}/converse-stream")),
        (Api::Bedrock, false) => (None, format!("/model/{model}/converse")),
        (Api::Ollama, _) => (None, "/api/chat".to_owned()),
        (Api::Responses, _) => (base.is_empty().then_some("/v1"), "/responses".to_owned()),
        (Api::Images, _) => (base.is_empty().then_some("/v1"), "/images/generations".to_owned()),
        _ => (base.is_empty().then_some("/v1"), "/chat/completions".to_owned()),
    };
    if !base.ends_with(&route) {
        url.set_path(&format!("{base}{}{route}", version.unwrap_or_default()));
    }
    if api == Api::Gemini && target.stream {
        url.query_pairs_mut().append_pair("alt", "sse");
    }
    Some(url)
}

/// None of them names this program.
fn headers(target: &Target, api: Api) -> Result<HeaderMap, Error> {
    let json = HeaderValue::from_static("application/json");
    let mut headers = HeaderMap::from_iter([(ACCEPT, json.clone()), (CONTENT_TYPE, json)]);
    if api == Api::Anthropic {
        headers.insert("anthropic-version", HeaderValue::from_static("2023-06-01"));
    }
    for (position, (name, value)) in target.headers.iter().enumerate() {
        // Neither is shown, since either may be a key.
        let parsed =
            name.trim().parse::<HeaderName>().ok().zip(value.trim().parse::<HeaderValue>().ok());
        let unusable =
            || Error::Config(format!("header number {} is not valid in HTTP", position + 1));
        let (name, mut value) = parsed.ok_or_else(unusable)?;
        value.set_sensitive(true);
        headers.insert(name, value);
    }
    offer_readable_codings(&mut headers);
    Ok(headers)
}

fn proof(response: &reqwest::Response) -> Option<(AttemptHeaders, String)> {
    let values =
        PROOF.map(|name| response.headers().get(name).and_then(|value| value.to_str().ok()));
    let proof = AttemptHeaders::new(values[0]?, values[1]?, values[2]?).ok()?;
    let lines = PROOF
        .iter()
        .zip(values.into_iter().flatten())
        .map(|(name, value)| format!("{name}: {value}\r\n"));
    Some((proof, format!("HTTP/1.1 {}\r\n{}\r\n", response.status(), String::from_iter(lines))))
}
