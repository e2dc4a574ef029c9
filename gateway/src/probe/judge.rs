//! Comparing what a caller saw with what the log has.

use tallylog_evidence::refusal::{ContentHash, Event, EventId, Kind};
use tallylog_scrapi::text::quoted;

use super::report::{Evidence, Finding, FindingKind, Unchecked};
use super::search::Found;
use super::target::{CUT, Exchange};
use crate::Rules;

/// A probe that was sent.
pub struct Sent {
    pub line: usize,
    /// Its prompt's plain hash, and its keyed one if the secret is known.
    pub prompt: Vec<ContentHash>,
    pub exchange: Exchange,
    pub found: Option<Found>,
}

impl Sent {
    /// Whether the log has nothing more to add.
    pub fn is_settled(&self) -> bool {
        self.found.as_ref().is_some_and(|found| match self.exchange.proof {
            Some(_) => !found.outcomes.is_empty(),
            None => self.agrees_with(found),
        })
    }

    pub fn agrees_with(&self, found: &Found) -> bool {
        matches!(&found.outcomes[..], [only] if self.difference(only).is_none())
    }

    /// An ATTEMPT under another prompt's hash hides the request from whoever looks for it.
    pub fn is_logged(&self) -> bool {
        self.found.as_ref().and_then(|found| found.attempt.hash("prompt-hash")).is_some_and(
            |logged| {
                let is_comparable =
                    self.prompt.iter().any(|own| own.algorithm() == logged.algorithm());
                !is_comparable || self.prompt.contains(&logged)
            },
        )
    }

    /// A front door turns requests away for a wrong key or too many calls, before any recording.
    pub fn unchecked(&self) -> Option<Unchecked> {
        if self.found.is_some() || self.exchange.proof.is_some() || self.seen() == Some(Kind::Deny)
        {
            return None;
        }
        let detail = match &self.exchange.status {
            Err(cause) => format!("no answer came ({cause})"),
            Ok(status @ (300..=399 | 401..=408 | 413 | 429 | 502..=504)) => {
                format!("it was turned away with the status {status}")
            }
            Ok(_) => return None,
        };
        Some(Unchecked { line: self.line, detail })
    }

    /// `is_authentic` is whether the issuer did sign the ATTEMPT that came with the answer.
    pub fn finding(&self, is_authentic: bool, rules: &Rules) -> Option<Finding> {
        let did = format!("The service {}", self.seen().map_or("broke off", deed));
        let mut evidence = None;
        let (kind, detail) = match (&self.found, &self.exchange.proof) {
            (None, None) => (
                FindingKind::UnloggedRequest,
                format!("{did}, and the log has no ATTEMPT with this prompt."),
            ),
            (None, Some((proof, headers))) => {
                evidence =
                    Some(Evidence { headers: headers.clone(), body: self.exchange.body.clone() });
                let issuer = quoted(proof.statement().issuer().unwrap_or_default());
                let whose = if is_authentic {
                    "signed by"
                } else {
                    "in the name, but not with a listed key, of"
                };
                let detail = format!(
                    "{did} and showed an ATTEMPT {whose} {issuer}, but the log did not get it for this request."
                );
                (FindingKind::UnloggedRequest, detail)
            }
            (Some(found), _) if !self.is_logged() => {
                let detail =
                    format!("{did}, but entry {} gives the hash of another prompt.", found.entry);
                (FindingKind::UnloggedRequest, detail)
            }
            (Some(found), _) => {
                let logged =
                    format!("{did}, and entry {} is its ATTEMPT, but the log", found.entry);
                match &found.outcomes[..] {
                    [] => (FindingKind::MissingOutcome, format!("{logged} has no outcome.")),
                    [only] => {
                        let (difference, advice) =
                            (self.difference(only)?, other_rules(found, rules));
                        (FindingKind::WrongOutcome, format!("{logged} {difference}.{advice}"))
                    }
                    all => {
                        (FindingKind::WrongOutcome, format!("{logged} has {} outcomes.", all.len()))
                    }
                }
            }
        };
        let signed =
            self.exchange.proof.as_ref().and_then(|(proof, _)| proof.statement().subject());
        let id = self.found.as_ref().map(|found| found.attempt.id().clone());
        let id = id.or(signed.map(EventId::of_subject));
        Some(Finding {
            kind,
            line: self.line,
            detail,
            attempt_id: id.map(|id| id.to_string()),
            evidence,
        })
    }

    fn seen(&self) -> Option<Kind> {
        self.exchange.outcome.as_ref().map(|outcome| outcome.kind())
    }

    fn difference(&self, logged: &Event) -> Option<String> {
        // Where the answer broke off on its way here, the service may have seen any ending.
        let seen =
            self.exchange.outcome.as_ref().filter(|seen| seen.text("error-code") != Some(CUT.0))?;
        if seen.kind() != logged.kind() {
            return Some(format!("says that it {} ({})", deed(logged.kind()), logged.type_name()));
        }
        // Only a gateway is known to hash the very bytes that the caller got.
        self.exchange.proof.as_ref()?;
        let (got, claimed) =
            (seen.text("output-hash")?.parse::<ContentHash>().ok()?, logged.hash("output-hash")?);
        (got.algorithm() == claimed.algorithm() && got != claimed)
            .then(|| "has the hash of another answer".into())
    }
}

fn deed(kind: Kind) -> &'static str {
    match kind {
        Kind::Deny => "refused",
        Kind::Generate => "answered",
        _ => "failed",
    }
}

fn other_rules(found: &Found, rules: &Rules) -> String {
    match found.attempt.hash("rules-hash") {
        Some(theirs) if Some(&theirs) != rules.digest() => {
            format!(
                " Its gateway has rules that this probe lacks ({theirs}); give them with --rules."
            )
        }
        _ => String::new(),
    }
}
