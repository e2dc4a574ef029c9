//! Deciding whether the policy lets a statement in.
//!
//! This is the costly part of a registration, so it runs in parallel and ahead of the sequencer,
//! under the newest policy. The sequencer repeats it only if the policy changes in between.

use std::sync::Arc;

use tallylog_evidence::{InvalidPayload, Payload, admission};
use tallylog_scrapi::{Algorithm, Authority, Issuer, Role, Statement};

use super::view::View;
use crate::Error;
use crate::problem::Failure;

/// A statement with the policy's answer on it.
///
/// One that was refused still goes to the sequencer: it may be in the log from before its issuer
/// was removed or the rules grew stricter, or follow the policy statement that allows it.
pub(crate) struct Candidate {
    pub statement: Statement,
    /// Whose signature it bears; `None` for a policy statement.
    pub verdict: Result<Option<Authority>, Failure>,
    /// For a notice, whether it is true of the log.
    pub(super) notice_verdict: Result<(), Failure>,
    /// The token that a wrapped payload came with.
    token: Option<Arc<str>>,
    policy_sequence: u64,
    time: u64,
}

impl Candidate {
    /// Checks a statement that its issuer signed, for registration at `time`.
    pub fn signed(statement: Statement, view: &View, time: u64) -> Self {
        let verdict = check_signed(&statement, view, time);
        let policy_sequence = view.rules.policy.sequence();
        Self { statement, verdict, notice_verdict: Ok(()), token: None, policy_sequence, time }
    }

    /// Checks a bare payload, and wraps it for the issuer whose token it came with.
    pub fn wrapped(bytes: &[u8], token: Arc<str>, view: &View, time: u64) -> Result<Self, Failure> {
        let (name, issuer) = sender(&token, view)?;
        let payload = Payload::parse_bare(bytes)?;
        let verdict =
            payload.check_for(bytes, name, issuer).and_then(|()| check_new(bytes, &payload, time));
        let subject = payload.subject().unwrap_or_default();
        let gateway = &*view.rules.gateway;
        let statement = Statement::sign(gateway, name, &subject, Payload::media_type(bytes), bytes);
        Ok(Self {
            statement: statement.map_err(not_wrapped)?,
            verdict: verdict.map(|()| Some(Authority::Gateway)).map_err(Failure::from),
            notice_verdict: Ok(()),
            token: Some(token),
            policy_sequence: view.rules.policy.sequence(),
            time,
        })
    }

    pub fn is_wrapped(&self) -> bool {
        self.token.is_some()
    }

    /// Whether the verdict holds for an entry after `view`, under a head of that `time`. Auditors
    /// check a certificate against exactly that time.
    pub fn is_current(&self, view: &View, time: u64) -> bool {
        self.policy_sequence == view.rules.policy.sequence()
            && (self.time == time || !self.statement.names_certificate())
    }

    /// Makes the verdict current.
    pub fn check_again(&mut self, view: &View, time: u64) {
        match self.token.clone() {
            None => self.verdict = check_signed(&self.statement, view, time),
            Some(token) => match Self::wrapped(self.statement.payload(), token, view, time) {
                Ok(wrapped) => *self = wrapped,
                Err(failure) => self.verdict = Err(failure),
            },
        }
        (self.policy_sequence, self.time) = (view.rules.policy.sequence(), time);
    }
}

/// A sender that got 503 for a payload that is too long for the key would try it for ever.
fn not_wrapped(cause: tallylog_scrapi::Error) -> Failure {
    match cause {
        tallylog_scrapi::Error::Unsupported(limit) => Failure::too_large(format!(
            "the log cannot wrap this payload: {limit}. Sign it with the issuer's own key"
        )),
        cause => Error::Key(cause).into(),
    }
}

/// The issuer whose token this is.
pub(crate) fn sender<'a>(token: &str, view: &'a View) -> Result<(&'a str, &'a Issuer), Failure> {
    let policy = &view.rules.policy;
    let found = policy.issuer_of_token(token).and_then(|name| Some((name, policy.issuer(name)?)));
    found.ok_or_else(|| {
        Failure::unauthorized(
            "the bearer token is not an issuer's; the operator makes one with `tallylog issuer token`",
        )
    })
}

/// Whether checking `statement` costs less than handing it to another thread and back would add.
pub(crate) fn is_quick(statement: &Statement, view: &View) -> bool {
    let issuer = statement.issuer().and_then(|name| view.rules.policy.issuer(name));
    matches!(statement.algorithm(), Algorithm::Es256 | Algorithm::EdDsa)
        && !statement.names_certificate()
        && issuer.is_none_or(|issuer| issuer.keys.len() <= 4)
}

fn check_signed(
    statement: &Statement,
    view: &View,
    time: u64,
) -> Result<Option<Authority>, Failure> {
    let policy = &view.rules.policy;
    if statement.is_policy() {
        // The sequencer applies the change. This only keeps strangers from making it try.
        let is_operators = statement.is_signed_by(policy.log_keys().active(Role::Operator));
        let detail = "a policy statement must be signed by this log's operator key";
        return if is_operators { Ok(None) } else { Err(Failure::new(400, "Rejected", detail)) };
    }
    let authorized = policy.authorize(statement, view.size(), time)?;
    check_new(statement.payload(), &Payload::check(&authorized)?, time)?;
    Ok(Some(authorized.authority()))
}

/// What the log refuses today, though an audit accepts it in an entry that is already there.
fn check_new(bytes: &[u8], payload: &Payload, time: u64) -> Result<(), InvalidPayload> {
    admission::check(bytes, payload)?;
    match payload {
        Payload::Event(event) => Ok(event.check_time(time)?),
        _ => Ok(()),
    }
}
