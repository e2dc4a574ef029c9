//! An audit's result, with what it rests on and what it leaves open.

use serde::{Deserialize, Serialize};
use tallylog_evidence::audit::{Completeness, Finding, Scope, Summary};
use tallylog_scrapi::issuers::ProvenIssuer;
use tallylog_scrapi::text::quoted;
use tallylog_scrapi::{self as scrapi, Hash, Notices, SignedHead};

use crate::Error;

/// The result of an audit. It serializes as the summary's members, followed by the others.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The verdict, the findings and the figures.
    #[serde(flatten)]
    pub summary: Summary,
    /// The head that the verdict is about; `None` if no head verified.
    pub head: Option<HeadFacts>,
    /// The entries that were read.
    pub range: Range,
    /// The events that were judged.
    pub scope: Scope,
    /// Why the verdict is `unverifiable`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    /// The named witnesses that cosigned the head.
    pub witnesses: Vec<String>,
    /// How many newer entries were left out because those witnesses have not seen them.
    pub unwitnessed: u64,
    /// Whether only one issuer's entries were read.
    pub scoped: bool,
    /// Why the head's issuers' trees are believed; `None` if it has none.
    pub index: Option<Index>,
    /// The kids of the named monitors, if all of them vouched for the head.
    pub vouched_by: Vec<String>,
    /// How many newer entries were left out because those monitors have not vouched for them.
    pub unvouched: u64,
    /// Whether a vouch was demanded, and is missing.
    #[serde(skip)]
    lacks_vouch: bool,
    /// For a monitor that vouches: why it gave no vouch, or the log did not take it.
    #[serde(skip)]
    pub vouch_failure: Option<String>,
    /// If it is scoped: each change to the issuer's keys, tokens and roots.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub issuer_changes: Vec<Finding>,
    /// Each notice of an erasure, an expiry, a retention period or a hold.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub notices: Vec<Finding>,
    /// For a pack: how many issuers it names, beside the one that it is about.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub other_issuers_exposed: Option<u64>,
    /// For a monitor: how many entries of the head the log did not show when it was last asked.
    #[serde(skip_serializing_if = "is_zero")]
    pub behind: u64,
    /// Whether the window ends after the head's time. The verdict is then at best `pending`.
    pub window_open: bool,
    /// Each time that the log's operator set its clock back.
    pub clock_resets: Vec<ClockReset>,
    /// What even a `complete` verdict does not show.
    pub not_proved: Vec<String>,
}

/// Why the issuers' trees are believed to agree with the main tree.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Index {
    /// This audit read every entry, and computed them again.
    Recomputed,
    /// Each monitor that the user named did.
    Vouched,
    /// The log signed them. That is its word.
    Signed,
}

/// A policy statement by which the operator set the log's clock back.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ClockReset {
    /// The statement's index.
    pub entry: u64,
    /// The log's time before, in Unix seconds.
    pub from: u64,
    /// Its time after.
    pub to: u64,
}

/// What a verified head says.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct HeadFacts {
    /// The number of entries.
    pub size: u64,
    /// Their root.
    #[serde(with = "hex")]
    pub root: Hash,
    /// Unix seconds on the log's clock.
    pub time: u64,
    /// The name of the log.
    pub origin: String,
}

/// The entries from `start` up to, but not including, `end`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Range {
    /// The first index.
    pub start: u64,
    /// The index after the last.
    pub end: u64,
}

impl Report {
    /// What the verdict is about, in words: the entries, the issuer, the window and the grace.
    pub fn extent(&self) -> String {
        let Scope { issuer, from, to, grace, skew, max_lag, allow_unread, accept_erased, .. } =
            &self.scope;
        let issuer = issuer
            .as_ref()
            .map_or("every issuer".into(), |name| format!("issuer {}", quoted(name)));
        let window = match (from, to) {
            (None, None) => "of any time".into(),
            (Some(from), None) => format!("from {from} on"),
            (None, Some(to)) => format!("before {to}"),
            (Some(from), Some(to)) => format!("from {from} until {to}"),
        };
        let (first, last) = (self.range.start, self.range.end.saturating_sub(1));
        let as_of =
            self.head.as_ref().map(|head| format!(" as of {}", head.date())).unwrap_or_default();
        let further = [
            (!skew.is_zero()).then(|| format!(", skew {} s", skew.as_secs_f64())),
            max_lag.map(|lag| format!(", lag up to {} s", lag.as_secs_f64())),
            allow_unread.then(|| ", unread entries allowed".to_owned()),
            accept_erased.then(|| ", erasures accepted".to_owned()),
        ];
        format!(
            "in entries {first} to {last}{as_of}, for {issuer}, attempts {window}, grace {grace} s{}",
            further.into_iter().flatten().collect::<String>()
        )
    }

    /// Each reason why a verdict without a finding is not `complete`, in words.
    pub fn open_points(&self) -> Vec<String> {
        let Summary { pending, unread, undecided, erased, expired, .. } = self.summary;
        let count = |number: u64, one: &str, many: &str| {
            (number > 0).then(|| format!("{number} {}", if number == 1 { one } else { many }))
        };
        let points = [
            count(erased, "entry was", "entries were").filter(|_| !self.scope.accept_erased).map(
                |entries| format!("{entries} erased that could bear on it (see --accept-erased)"),
            ),
            count(expired, "entry has", "entries have")
                .map(|entries| format!("{entries} expired that could bear on it (see --from)")),
            count(pending, "event is still unpaired", "events are still unpaired"),
            count(unread, "entry", "entries").filter(|_| !self.scope.allow_unread).map(|entries| {
                format!("{entries} could hold an outcome and cannot be read (see --allow-unread)")
            }),
            count(undecided, "case needs", "cases need")
                .map(|cases| format!("{cases} earlier entries or exact registration times")),
            self.window_open.then(|| "the window was still open when the head was signed".into()),
            (self.unwitnessed > 0 && self.scope.to.is_none())
                .then(|| "the witnesses have not seen the newest entries".into()),
            self.lacks_vouch.then(|| "the named monitors have not vouched for this head".into()),
            (self.unvouched > 0 && self.scope.to.is_none())
                .then(|| "the named monitors have not vouched for the newest entries".into()),
            count(self.behind, "entry", "entries")
                .map(|entries| format!("the log now shows {entries} fewer than it did")),
        ];
        points.into_iter().flatten().collect()
    }

    /// Keeps the verdict from being `complete`.
    pub(super) fn leave_pending(&mut self) {
        if self.summary.verdict == Completeness::Complete {
            self.summary.verdict = Completeness::Pending;
        }
    }

    /// Lists the log's notices, and says what the verdict takes from them.
    pub(super) fn set_notices(&mut self, notices: &Notices) {
        self.notices = notices.iter().map(|(at, notice)| Finding::of_notice(at, notice)).collect();
        if self.summary.erased > 0 {
            self.not_proved.push(format!(
                "What the erased entries ({}) held. They are paired and counted by their notices, \
                 which is the operator's word.",
                self.summary.erased
            ));
        }
        if let Some((_, expiry, _)) = notices.expiries().last() {
            self.not_proved.push(format!(
                "Anything about the expired entries before {}. That none is dated after {}, and \
                 that none shares an id with a later event, is the operator's word.",
                expiry.size,
                date(expiry.latest)
            ));
        }
    }

    /// Marks it as resting on the issuer's tree, for which the monitors with these `kids` vouched.
    pub(super) fn set_scoped(
        &mut self,
        issuer: &ProvenIssuer,
        kids: Vec<String>,
        is_demanded: bool,
    ) {
        self.index = Some(if kids.is_empty() { Index::Signed } else { Index::Vouched });
        if kids.is_empty() {
            self.not_proved.push(
                "That the issuer's tree has all its entries. The log signed that, and a full audit or \
                 a monitor's vouch checks it."
                    .into(),
            );
        }
        let unsigned = issuer.changes().iter().filter(|change| !change.is_signed).count();
        if unsigned > 0 && kids.is_empty() {
            self.not_proved.push(format!(
                "That the operator made {unsigned} change(s) to the issuer's keys. Their statements \
                 name others too, or bear a revoked key, so that is the log's word."
            ));
        }
        self.set_notices(issuer.notices());
        self.issuer_changes =
            issuer.changes().iter().map(|one| Finding::of_change(issuer.name(), one)).collect();
        (self.scoped, self.lacks_vouch, self.vouched_by) =
            (true, is_demanded && kids.is_empty(), kids);
        if self.lacks_vouch {
            self.leave_pending();
        }
    }

    pub(super) fn new(
        head: &SignedHead,
        clock_resets: &[(u64, scrapi::ClockReset)],
        start: u64,
        scope: &Scope,
        mut summary: Summary,
        witnesses: Vec<String>,
    ) -> Self {
        let claims = head.claims();
        let window_open = scope.is_open_at(claims.time);
        if window_open && summary.verdict == Completeness::Complete {
            summary.verdict = Completeness::Pending;
        }
        let clock_resets: Vec<_> = (clock_resets.iter())
            .map(|(entry, reset)| ClockReset { entry: *entry, from: reset.from, to: reset.to })
            .collect();
        let mut not_proved = vec![
            "That every request was logged. One that never was leaves no trace here.".to_owned(),
            "That what the events say is true, their timestamps included.".to_owned(),
            format!(
                "Anything about entries added after {}, when the head was signed.",
                date(claims.time)
            ),
        ];
        if start > 0 {
            not_proved.push(format!(
                "Anything about the {start} entries before the range. That none of them is dated in \
                 the window rests on the log's clock, and one could share the id or the subject of a \
                 later event."
            ));
        }
        if summary.wrapped > 0 {
            not_proved.push(format!(
                "That the issuers sent the wrapped entries ({}). The log signed those for them, so \
                 they rest on its operator's word.",
                summary.wrapped
            ));
        }
        if scope.allow_unread && summary.unread > 0 {
            not_proved.push(format!("That no unread entry ({}) is an outcome.", summary.unread));
        }
        not_proved.extend(clock_resets.iter().map(|ClockReset { entry, from, to }| {
            format!(
                "When the entries around {entry} were registered. There the operator set the log's \
                 clock back from {} to {}.",
                date(*from),
                date(*to)
            )
        }));
        if witnesses.is_empty() {
            not_proved.push(
                "That the log shows everyone this same history. Witnesses check that.".into(),
            );
        }
        not_proved.push(
            "That the issuers' keys and certificates are theirs, or when each was used. The log's \
             policy and clock say so."
                .into(),
        );
        let problem = (summary.verdict == Completeness::Unverifiable)
            .then(|| "this machine has no room for the audit's temporary files; set TMPDIR".into());
        let (range, scope) = (Range { start, end: claims.size }, scope.clone());
        Self {
            summary,
            head: Some(head.into()),
            range,
            scope,
            problem,
            index: claims.issuers_root.map(|_| Index::Signed),
            witnesses,
            window_open,
            clock_resets,
            not_proved,
            ..Self::default()
        }
    }

    /// The report on a log whose answer does not verify. Any other error is given back.
    pub(super) fn unverifiable(
        head: Option<&SignedHead>,
        scope: &Scope,
        error: Error,
    ) -> Result<Self, Error> {
        match error {
            Error::Unverified(_) => Ok(Self::failed(head, scope, error.to_string())),
            error => Err(error),
        }
    }

    pub(super) fn failed(head: Option<&SignedHead>, scope: &Scope, problem: String) -> Self {
        Self {
            head: head.map(HeadFacts::from),
            scope: scope.clone(),
            problem: Some(problem),
            not_proved: vec![
                "Anything about the events, or about requests that were never logged.".into(),
            ],
            ..Self::default()
        }
    }
}

impl HeadFacts {
    /// The time in RFC 3339.
    pub fn date(&self) -> String {
        date(self.time)
    }
}

impl From<&SignedHead> for HeadFacts {
    fn from(head: &SignedHead) -> Self {
        let claims = head.claims();
        Self {
            size: claims.size,
            root: claims.root,
            time: claims.time,
            origin: claims.origin.clone(),
        }
    }
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

pub(super) fn date(time: u64) -> String {
    let moment = i64::try_from(time).ok().and_then(|time| jiff::Timestamp::from_second(time).ok());
    moment.map_or_else(|| time.to_string(), |moment| moment.to_string())
}
