//! The Verifiable Refusal Record (section 5.3): an attempt, its refusal and their proofs.

mod fetch;

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};
use tallylog_evidence::refusal::{Event, EventId, Kind};
use tallylog_evidence::{Payload, Status, Verdict};
use tallylog_scrapi::issuers::{IssuerProof, ProvenIssuer};
use tallylog_scrapi::text::{self, quoted};
use tallylog_scrapi::{
    self as scrapi, Authority, Authorized, ErasedEvent, Hash, Jwk, Notice, Policy, Statement,
    Trust, VerifiedHead,
};

pub use fetch::NoRecord;

use super::dating::Dates;
use super::proven::{self, others_named};
use super::report::HeadFacts;

const FORMAT: &str = "tallylog-record";
const MAX_BYTES: usize = 64 << 20;

/// A refusal record as it is stored. Nothing in it has been checked: see [`Record::verify`].
#[derive(Debug, Clone)]
pub struct Record(File);

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    format: String,
    version: u64,
    head: Base64,
    attempt: Base64,
    outcome: Base64,
    policy: Vec<Base64>,
    earlier: Vec<Earlier>,
    /// Version 2 has this in place of the policy.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    issuer: Option<IssuerProof>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Earlier {
    head: Base64,
    path: Vec<Base64>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
struct Base64(Vec<u8>);

impl Record {
    /// Whether a file says that it is a record, of any version.
    pub fn is_record(file: &[u8]) -> bool {
        label(file).is_some_and(|label| label.format == FORMAT)
    }

    /// Reads a record.
    ///
    /// # Errors
    /// If it is malformed, or [`scrapi::Error::Unsupported`] if it has another version.
    pub fn parse(file: &[u8]) -> Result<Self, scrapi::Error> {
        let malformed = |cause: &str| {
            scrapi::Error::Malformed(format!("not a refusal record: {}", quoted(cause)))
        };
        if file.len() > MAX_BYTES {
            return Err(malformed("it is larger than 64 MiB"));
        }
        match label(file).filter(|label| label.format == FORMAT) {
            None => return Err(malformed("it is not JSON with that format and a version")),
            Some(Label { version: 1 | 2, .. }) => {}
            Some(Label { version, .. }) => {
                let message =
                    format!("the record has version {version}; a later release may read it");
                return Err(scrapi::Error::Unsupported(message));
            }
        }
        let text = text::decode(file).map_err(|cause| malformed(&cause.to_string()))?;
        let file: File = serde_json::from_str(&text).map_err(|why| malformed(&why.to_string()))?;
        match (file.version, &file.issuer) {
            (1, None) => Ok(Self(file)),
            (2, Some(_)) if file.policy.is_empty() => Ok(Self(file)),
            (1, _) => Err(malformed("version 1 has no member `issuer`")),
            _ => Err(scrapi::Error::Unsupported(
                "the record has version 2, but is not scoped; a later release may read it".into(),
            )),
        }
    }

    /// The file.
    pub fn to_json(&self) -> String {
        format!("{:#}\n", serde_json::json!(self.0))
    }

    /// Checks the record offline, against the log's keys in `trust`.
    pub fn verify(&self, trust: &Trust) -> Verdict {
        self.verify_signed_by(trust, &[])
    }

    /// The same, and if `issuer` has any keys, both events must be signed by one of them. Otherwise
    /// the issuer's keys are the word of the log's policy.
    pub fn verify_signed_by(&self, trust: &Trust, issuer: &[Jwk]) -> Verdict {
        let mut verdict = Verdict::new("record");
        if let Err((layer, problem)) = self.check(trust, issuer, &mut verdict) {
            verdict.record(&layer, Status::Failed, problem);
        }
        verdict.does_not_prove("That the service produced nothing without logging it.");
        verdict.does_not_prove("That the attempt has no second outcome. An audit checks that.");
        verdict
            .does_not_prove("That the log shows everyone this same history. Witnesses check that.");
        verdict
    }

    fn rules(&self, trust: &Trust, head: &VerifiedHead) -> Result<Rules, scrapi::Error> {
        if let Some(proof) = &self.0.issuer {
            return Ok(Rules::One(proof.verify(trust, head)?.into()));
        }
        let history = self.0.policy.iter().map(|one| Ok(proven::statement(trust, head, &one.0)?.1));
        let history: Vec<_> = history.collect::<Result<_, scrapi::Error>>()?;
        Ok(Rules::All(Policy::proven(trust, head, &history)?.into()))
    }

    fn check(
        &self,
        pinned: &Trust,
        issuer: &[Jwk],
        verdict: &mut Verdict,
    ) -> Result<(), (String, String)> {
        let (trust, head) = proven::head(pinned, &self.0.head.0).map_err(at("head"))?;
        let facts = HeadFacts::from(&*head);
        let signed = format!(
            "log {} signed {} entries at {}",
            quoted(&facts.origin),
            facts.size,
            facts.date()
        );
        verdict.record("head", Status::Passed, signed);
        verdict.set_fact("head", serde_json::json!(facts));
        let policy = self.rules(&trust, &head).map_err(at("policy"))?;
        let extent =
            if self.0.issuer.is_some() { "the issuer's part" } else { "its whole history" };
        verdict.record("policy", Status::Passed, format!("{extent} is proved under the head"));
        let mut dates = Dates::new(&head);
        for earlier in &self.0.earlier {
            dates.add(earlier.verify(&trust, &head).map_err(at("earlier_heads"))?);
        }
        if !self.0.earlier.is_empty() {
            verdict.record(
                "earlier_heads",
                Status::Passed,
                "the head extends those that date the events",
            );
        }
        let proofs = Proofs { trust, head, policy, dates, issuer };
        let attempt = proofs.event("attempt", &self.0.attempt.0, verdict)?;
        let outcome = proofs.event("outcome", &self.0.outcome.0, verdict)?;
        match &proofs.policy {
            Rules::All(policy) => {
                verdict.set_fact(
                    "other_issuers_exposed",
                    others_named(policy, Some(attempt.issuer())),
                );
            }
            Rules::One(issuer) => {
                verdict.set_fact("other_issuers_exposed", 0);
                verdict.does_not_prove(
                    "That the issuer's part of the policy is whole. The log signed that.",
                );
                if issuer.changes().iter().any(|change| !change.is_signed) {
                    verdict.does_not_prove(
                        "That the operator listed the issuer's keys. The log says so.",
                    );
                }
            }
        }
        if let Some(entry) = proofs.policy.erased_about(Some(attempt.issuer()), attempt.id()) {
            let detail = format!("entry {entry} was about this attempt, and has been erased");
            verdict.record("erasures", Status::Undetermined, detail);
            verdict.withhold();
        }
        verdict.check("refusal", refusal(&attempt, &outcome));
        let (asked, refused) = (attempt.timestamp(), outcome.timestamp());
        let times = format!("requested at {asked}, refused at {refused}");
        verdict.check("order", if refused.is_before(asked) { Err(times) } else { Ok(times) });
        Ok(())
    }
}

#[derive(Deserialize)]
struct Label {
    format: String,
    version: u64,
}

fn label(file: &[u8]) -> Option<Label> {
    serde_json::from_str(&text::decode(file).ok()?).ok()
}

fn at<E: ToString>(layer: &str) -> impl Fn(E) -> (String, String) {
    move |error| (layer.to_owned(), error.to_string())
}

impl Earlier {
    fn verify(&self, trust: &Trust, head: &VerifiedHead) -> Result<VerifiedHead, scrapi::Error> {
        let earlier = proven::earlier_head(trust, &self.head.0, head)?;
        let path: Result<Vec<Hash>, _> =
            self.path.iter().map(|hash| hash.0[..].try_into()).collect();
        let path = path.map_err(|_| scrapi::Error::Malformed("a hash is not 32 bytes".into()))?;
        let (old, new) = (earlier.claims(), head.claims());
        tallylog_merkle::verify_consistency(old.size, new.size, &old.root, &new.root, &path)?;
        Ok(earlier)
    }
}

/// The policy, or one issuer's part of it.
enum Rules {
    All(Box<Policy>),
    One(Arc<ProvenIssuer>),
}

impl Rules {
    /// The first erased entry that, by its notice, was this attempt or an outcome of it.
    fn erased_about(&self, issuer: Option<&str>, attempt: &EventId) -> Option<u64> {
        let notices = match self {
            Self::All(policy) => policy.notices(),
            Self::One(issuer) => issuer.notices(),
        };
        let is_about = |event: &ErasedEvent| {
            EventId::from(event.attempt_id.as_deref().unwrap_or(&event.event_id)) == *attempt
        };
        notices.iter().find_map(|(_, notice)| match notice {
            Notice::Erased(erasure) if issuer.is_none_or(|name| name == erasure.issuer) => {
                let mut entries = erasure.entries.iter();
                entries.find(|one| one.event.as_ref().is_some_and(is_about)).map(|one| one.entry)
            }
            _ => None,
        })
    }

    fn authorize<'a>(
        &'a self,
        statement: &'a Statement,
        index: u64,
        time: u64,
    ) -> Result<Authorized<'a>, scrapi::Error> {
        match self {
            Self::All(policy) => policy.authorize(statement, index, time),
            Self::One(issuer) => issuer.authorize(statement, index, time),
        }
    }
}

struct Proofs<'a> {
    trust: Trust,
    head: VerifiedHead,
    policy: Rules,
    dates: Dates,
    issuer: &'a [Jwk],
}

impl Proofs<'_> {
    fn event(
        &self,
        role: &str,
        bytes: &[u8],
        verdict: &mut Verdict,
    ) -> Result<Event, (String, String)> {
        let (receipt, signature) = (format!("{role}_receipt"), format!("{role}_signature"));
        let (index, statement) =
            proven::statement(&self.trust, &self.head, bytes).map_err(at(&receipt))?;
        verdict.record(&receipt, Status::Passed, format!("it is entry {index}"));
        let authorized = self
            .policy
            .authorize(&statement, index, self.dates.time(index))
            .map_err(at(&signature))?;
        let Payload::Event(event) = Payload::check(&authorized).map_err(at(&signature))? else {
            return Err(at(&signature)("its payload is no refusal event"));
        };
        let mut signers =
            self.issuer.iter().filter(|jwk| statement.is_signed_by(&jwk.key)).peekable();
        if !self.issuer.is_empty() && (signers.peek().is_none() || !signers.all(Jwk::is_usable)) {
            return Err(at(&signature)("it is not signed by a usable key among those given"));
        }
        let issuer = quoted(authorized.name());
        let wrapped = authorized.authority() == Authority::Gateway;
        let detail = if wrapped {
            verdict.does_not_prove(
                "That the issuer sent a wrapped event. That is the log operator's word.",
            );
            format!("wrapped: the log's gateway key signed it for {issuer}")
        } else {
            format!("signed by {issuer}, as the log's policy knows it")
        };
        verdict.record(&signature, Status::Passed, detail);
        verdict.set_fact(
            &format!("{role}_event"),
            serde_json::json!({ "entry": index, "wrapped": wrapped, "event": event.to_json() }),
        );
        Ok(event)
    }
}

fn refusal(attempt: &Event, outcome: &Event) -> Result<String, String> {
    if (attempt.kind(), outcome.kind()) != (Kind::Attempt, Kind::Deny) {
        let (first, second) = (quoted(attempt.type_name()), quoted(outcome.type_name()));
        return Err(format!("the events are {first} and {second}, not an ATTEMPT and a DENY"));
    }
    if attempt.issuer() != outcome.issuer() || outcome.attempt_id() != Some(attempt.id()) {
        return Err("the DENY is about another attempt".into());
    }
    let prompt = attempt.hash("prompt-hash").map(|hash| hash.to_string()).unwrap_or_default();
    let category = outcome.text("risk-category").map(|name| format!(" as {}", quoted(name)));
    let id = quoted(&attempt.id().to_string());
    Ok(format!("attempt {id}, with prompt {prompt}, was refused{}", category.unwrap_or_default()))
}

impl TryFrom<String> for Base64 {
    type Error = base64::DecodeError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        BASE64_STANDARD.decode(text).map(Self)
    }
}

impl From<Base64> for String {
    fn from(bytes: Base64) -> Self {
        BASE64_STANDARD.encode(bytes.0)
    }
}
