//! The three headers by which a gateway tells its caller that the request was recorded.

use std::io::{self, Read};
use std::ops::RangeInclusive;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use sha2::{Digest, Sha256};
use tallylog_evidence::refusal::{Event, EventId, Kind};
use tallylog_evidence::{Payload, Status, Verdict};
use tallylog_scrapi::text::{self, quoted};
use tallylog_scrapi::{self as scrapi, Statement};
use tokio::runtime::Handle;

use super::kind::header_values;
use super::options::Options;
use super::statement::{StatementKeys, check_signature, verify_statement};
use crate::endpoint::SMALL;
use crate::{Client, Error};

/// Salt and body are hashed as one, so a long salt could swallow the start of the body.
const SALT_BYTES: RangeInclusive<usize> = 16..=64;
/// A gateway delivers its events a moment after it answers, or when the log is back.
const DELIVERY_SECONDS: u64 = 300;

/// A signed ATTEMPT and its salt, as a caller got them. The signature has not been checked.
#[derive(Debug, Clone)]
pub struct AttemptHeaders {
    statement: Statement,
    event: Event,
    salt: Vec<u8>,
}

impl AttemptHeaders {
    /// Reads the values of `Tallylog-Attempt`, `Tallylog-Statement` and `Tallylog-Salt`.
    ///
    /// # Errors
    /// If one is malformed, or the statement is not that attempt.
    pub fn new(attempt: &str, statement: &str, salt: &str) -> Result<Self, scrapi::Error> {
        let malformed = |what: String| scrapi::Error::Malformed(what);
        let decode = |name, text: &str| {
            let bytes = BASE64_URL_SAFE_NO_PAD.decode(text.trim());
            bytes.map_err(|_| malformed(format!("Tallylog-{name} is not unpadded base64url")))
        };
        let statement = Statement::parse(&decode("Statement", statement)?)?.without_receipts();
        let salt = decode("Salt", salt)?;
        if !SALT_BYTES.contains(&salt.len()) {
            return Err(malformed("Tallylog-Salt does not have 16 to 64 bytes".into()));
        }
        let event = match Payload::parse(statement.payload()) {
            Ok(Payload::Event(event)) if event.kind() == Kind::Attempt => event,
            _ => return Err(malformed("Tallylog-Statement holds no valid ATTEMPT".into())),
        };
        let issuer = statement.issuer().unwrap_or_default();
        event.check_issuer(issuer).map_err(|cause| malformed(cause.to_string()))?;
        if *event.id() != EventId::from(attempt.trim()) {
            let (own, given) = (quoted(&event.id().to_string()), quoted(attempt));
            return Err(malformed(format!("the statement is attempt {own}, not {given}")));
        }
        Ok(Self { statement, event, salt })
    }

    /// The signed ATTEMPT.
    pub fn statement(&self) -> &Statement {
        &self.statement
    }

    /// Whether the ATTEMPT's `request-commitment` is to a request with this body.
    pub fn matches(&self, mut body: &[u8]) -> bool {
        self.is_for(&mut body).unwrap_or(false)
    }

    fn is_for(&self, body: &mut dyn Read) -> io::Result<bool> {
        let mut hash = Sha256::new_with_prefix(&self.salt);
        io::copy(body, &mut hash)?;
        let commitment = format!("sha256:{}", hex::encode(hash.finalize()));
        Ok(self.event.text("request-commitment") == Some(&commitment))
    }

    fn parse(file: &[u8]) -> Result<Self, scrapi::Error> {
        let file = text::decode(file).unwrap_or_default();
        let value = |name| match header_values(&file, name).as_slice() {
            [first, others @ ..] if others.iter().all(|other| other == first) => Ok(first.clone()),
            [] => Err(scrapi::Error::Malformed(format!("it lacks the header {name}"))),
            _ => Err(scrapi::Error::Malformed(format!("it has {name} twice, with other values"))),
        };
        let (attempt, statement) = (value("Tallylog-Attempt")?, value("Tallylog-Statement")?);
        Self::new(&attempt, &statement, &value("Tallylog-Salt")?)
    }
}

pub fn check(file: &[u8], options: &Options) -> Result<Verdict, Error> {
    let kind = super::Kind::AttemptHeaders.name();
    let headers = match AttemptHeaders::parse(file) {
        Ok(headers) => headers,
        Err(error) => return Ok(Verdict::malformed(kind, error)),
    };
    let mut verdict = Verdict::new(kind);
    verdict.set_fact("attempt_id", headers.event.id().to_string());
    verdict.set_fact("issuer", headers.statement.issuer());
    verdict.set_fact("event", headers.event.to_json());
    match &options.content {
        Some(body) if body.read(|body| headers.is_for(body))? => {
            verdict.record("request", Status::Passed, "the attempt commits to this very body");
        }
        Some(_) => {
            verdict.record("request", Status::Failed, "the attempt is not for this body and salt");
        }
        None => {
            verdict.record("request", Status::NotChecked, "give the request's body with --content");
            verdict.withhold();
        }
    }
    if let Some(log) = &options.log {
        let client = Client::new(log.clone(), options.trust()?.clone());
        Handle::current().block_on(ask_log(&headers, &client, options, &mut verdict))?;
    } else {
        check_signature(&headers.statement, None, &options.issuer_keys, &mut verdict);
        verdict.record("receipt", Status::NotChecked, "the log was not asked; --url does that");
        verdict.does_not_prove("That the attempt reached the log.");
        if options.issuer_keys.is_empty() {
            verdict.withhold();
        }
    }
    verdict
        .does_not_prove("That the attempt has its right outcome. An audit or a probe shows that.");
    Ok(verdict)
}

async fn ask_log(
    headers: &AttemptHeaders,
    log: &Client,
    options: &Options,
    verdict: &mut Verdict,
) -> Result<(), Error> {
    let mut statement = headers.statement.clone();
    match log.endpoint().get(&format!("entries/{}", hex::encode(statement.digest())), SMALL).await {
        Ok(receipt) => {
            statement.add_receipt(receipt);
            let mut keys = StatementKeys::default();
            (keys.trust, keys.issuer) = (options.trust.clone(), options.issuer_keys.clone());
            verdict.absorb("statement", verify_statement(&statement, &keys));
            return Ok(());
        }
        Err(error) if error.status() == Some(404) => {}
        Err(error) => return Err(error),
    }
    // Its absence is held against the service only if the service did sign it.
    let head = log.head().await?;
    let claims = head.claims();
    if options.issuer_keys.is_empty() {
        let policy = log.policy(&head).await?.0;
        let signer = policy.authorize(&statement, claims.size, claims.time).map(|authorized| {
            format!("signed by {}, as the log's policy knows it", quoted(authorized.name()))
        });
        verdict.check("issuer_signature", signer);
    } else {
        check_signature(&statement, None, &options.issuer_keys, verdict);
    }
    let dated = headers.event.timestamp();
    // The service chose the date, so one far ahead buys it no time.
    let age = claims.time.abs_diff(dated.earliest_micros().unsigned_abs() / 1_000_000);
    if age < DELIVERY_SECONDS {
        verdict.record("receipt", Status::Undetermined, "the log does not have it yet; ask again");
        verdict.withhold();
    } else {
        let detail = format!("the log says that it does not have this attempt, dated {dated}");
        verdict.record("receipt", Status::Failed, detail);
    }
    Ok(())
}
