//! Checking a pack offline.

use std::collections::BTreeMap;
use std::io::{BufReader, Read, Seek};

use serde::Deserialize;
use tallylog_evidence::audit::{Audit, Completeness, Scope, Summary};
use tallylog_evidence::{Status, Verdict};
use tallylog_merkle::Frontier;
use tallylog_scrapi::c2sp::Quorum;
use tallylog_scrapi::text::quoted;
use tallylog_scrapi::{Error, Hash, Policy, Statement, Trust, VerifiedHead};

use super::archive::{Archive, Summed, byte_string};
use super::outsiders::{time_stamps, witnesses};
use super::{
    CHAINS, FORMAT, HEAD, HEADS, KEYS, Listed, Manifest, POLICY, READABLE, RESULT, STATEMENTS,
    VERSION, before_window, result_json,
};
use crate::audit::check::Checker;
use crate::audit::proven::{self, Dates};
use crate::audit::{HeadFacts, Range, Report};
use crate::time_anchor::TsaRoots;

const PAGE_ITEMS: usize = 4096;
const PAGE_BYTES: usize = 16 << 20;

/// What the verifier of a pack trusts.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PackKeys {
    /// The log.
    pub trust: Trust,
    /// The witnesses that must have cosigned the pack's head.
    pub quorum: Option<Quorum>,
    /// The authorities whose time stamps count.
    pub tsa_roots: TsaRoots,
}

/// What checking a pack found.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct VerifiedPack {
    /// Each layer. Its facts are the report's members.
    pub verdict: Verdict,
    /// The audit of the range, computed anew; `unverifiable` if a layer failed.
    pub report: Report,
}

impl PackKeys {
    /// Trusts this log, and demands no witnesses.
    pub fn new(trust: Trust) -> Self {
        Self { trust, quorum: None, tsa_roots: TsaRoots::default() }
    }
}

enum Stop {
    Failed(&'static str, String),
    Version(u64),
}

/// Recomputes everything in a pack from `keys`, on all cores.
///
/// # Errors
/// Only [`Error::Unsupported`], for a pack of another version. A damaged pack has a failed verdict.
pub fn verify_pack(file: impl Read + Seek, keys: &PackKeys) -> Result<VerifiedPack, Error> {
    let mut verdict = Verdict::new("pack");
    let report = match check(file, keys, &mut verdict) {
        Ok(report) => {
            conclude(&report, &mut verdict);
            report
        }
        Err(Stop::Failed(layer, problem)) => {
            verdict.record(layer, Status::Failed, &problem);
            Report::failed(None, &Scope::default(), problem)
        }
        Err(Stop::Version(version)) => {
            let message = format!("the pack has version {version}; a later release may read it");
            return Err(Error::Unsupported(message));
        }
    };
    report.not_proved.iter().for_each(|claim| verdict.does_not_prove(claim));
    if let serde_json::Value::Object(members) = serde_json::json!(report) {
        members.into_iter().for_each(|(name, value)| verdict.set_fact(&name, value));
    }
    Ok(VerifiedPack { verdict, report })
}

fn check(file: impl Read + Seek, keys: &PackKeys, verdict: &mut Verdict) -> Result<Report, Stop> {
    let mut archive = Archive::open(file).map_err(at("manifest"))?;
    let manifest = manifest(&mut archive)?;
    let (scope, range) = (&manifest.scope, manifest.range);
    let mut passed = |layer, detail: &str| verdict.record(layer, Status::Passed, detail);
    passed("manifest", "it lists exactly the archive's files");

    let head = archive.read(HEAD).map_err(at("head"))?;
    let (trust, head) = proven::head(&keys.trust, &head).map_err(at("head"))?;
    let facts = HeadFacts::from(&*head);
    passed(
        "head",
        &format!("log {} signed {} entries at {}", quoted(&facts.origin), facts.size, facts.date()),
    );

    let policy = policy(&mut archive, &trust, &head).map_err(at("policy"))?;
    passed("policy", "its whole history is proved under the head");

    let (summary, readable) =
        audit(&mut archive, &manifest, &trust, &head, policy).map_err(at("range"))?;
    passed(
        "range",
        &format!("entries {} to {} lead to the signed root", range.start, range.end - 1),
    );

    same(&mut archive, &readable, "the statements say").map_err(at("readable_copy"))?;
    passed("readable_copy", "it says what the statements say");

    let mut result = Summed::new(());
    result.add(&result_json(scope, range, &summary));
    same(&mut archive, &result.listed(RESULT), "the audit gives").map_err(at("result"))?;
    passed("result", "it is what the audit gives");

    let witnesses =
        witnesses(&mut archive, &trust, &head, keys, verdict).map_err(at("witnesses"))?;
    time_stamps(&mut archive, &trust, &head, keys, verdict).map_err(at("time_stamps"))?;
    Ok(Report::new(&head, range.start, scope, summary, witnesses))
}

fn at<E: ToString>(layer: &'static str) -> impl Fn(E) -> Stop {
    move |error| Stop::Failed(layer, error.to_string())
}

fn manifest(archive: &mut Archive<impl Read + Seek>) -> Result<Manifest, Stop> {
    #[derive(Deserialize)]
    struct Label {
        format: String,
        version: u64,
    }
    let malformed = |cause: serde_json::Error| at("manifest")(quoted(&cause.to_string()));
    let bytes = archive.manifest().map_err(at("manifest"))?;
    match serde_json::from_slice(&bytes).map_err(malformed)? {
        Label { format, .. } if format != FORMAT => {
            return Err(at("manifest")("it is not a pack's"));
        }
        Label { version: VERSION, .. } => {}
        Label { version, .. } => return Err(Stop::Version(version)),
    }
    let manifest: Manifest = serde_json::from_slice(&bytes).map_err(malformed)?;
    if manifest.to_bytes() != bytes {
        return Err(at("manifest")("it was edited: it is not in its one spelling"));
    }
    if !manifest.scope.has_window() {
        return Err(at("manifest")("its window is empty"));
    }
    archive.expect(&manifest.files).map_err(at("manifest"))?;
    Ok(manifest)
}

fn policy(
    archive: &mut Archive<impl Read + Seek>,
    trust: &Trust,
    head: &VerifiedHead,
) -> Result<Policy, String> {
    let mut statements = Vec::new();
    each_item(archive, POLICY, |bytes| {
        statements.push(proven::statement(trust, head, bytes)?.1);
        Ok(())
    })?;
    let policy = Policy::proven(trust, head, &statements).map_err(|cause| cause.to_string())?;
    if Trust::parse(&archive.read(KEYS)?).ok() != Some(policy.trust()) {
        return Err(format!("{KEYS} does not list the keys that the policy sets"));
    }
    Ok(policy)
}

/// Returns the summary, and what the readable copy must be.
fn audit(
    archive: &mut Archive<impl Read + Seek>,
    manifest: &Manifest,
    trust: &Trust,
    head: &VerifiedHead,
    policy: Policy,
) -> Result<(Summary, Listed), String> {
    let (scope, Range { start, end }) = (&manifest.scope, manifest.range);
    if end != head.claims().size || start >= end {
        return Err("the range must hold an entry, and run to the head".into());
    }
    let (dates, mut roots) = dates(archive, trust, head)?;
    if start > 0 && dates.size_at(before_window(scope)).is_none_or(|size| size < start) {
        return Err(format!(
            "nothing shows that the {start} entries before the range precede the window"
        ));
    }
    let hashes = manifest.frontier.iter().map(|hash| hash.0).collect();
    let mut frontier = Frontier::new(start, hashes).map_err(|cause| cause.to_string())?;
    let mut tick_off = |frontier: &Frontier| {
        let size = frontier.size();
        if size < end && roots.get(&size).is_some_and(|root| *root == frontier.root()) {
            roots.remove(&size);
        }
    };
    tick_off(&frontier);
    let mut checker = Checker::new(policy, scope);
    checker.reads_out = true;
    let (mut audit, mut readable) = (Audit::starting_at(scope.clone(), start), Summed::new(()));
    archive.stream(STATEMENTS, |file| {
        let mut file = BufReader::with_capacity(1 << 16, file);
        while frontier.size() < end {
            let page = page(&mut file, frontier.size(), end)?;
            let page = checker.finish(checker.examine(frontier.size(), page), &dates);
            // The pack's maker supplies chains and dates, and could make an honest entry fail.
            if let Some((entry, cause)) = page.uncertified {
                return Err(format!(
                    "the pack does not show that entry {entry} had a valid certificate ({cause}); \
                     only an audit of the log can tell whose fault that is"
                ));
            }
            for leaf in page.leaves {
                frontier.push(leaf);
                tick_off(&frontier);
            }
            readable.add(page.lines.as_bytes());
            page.observations.into_iter().for_each(|observation| audit.add(observation));
        }
        byte_string(&mut file)?.map_or(Ok(()), |_| Err("it goes on after the range".into()))
    })?;
    if frontier.root() != head.claims().root {
        return Err(
            "the entries do not lead to the signed root: some were changed, left out or moved"
                .into(),
        );
    }
    if let Some(size) = roots.keys().find(|size| **size != end) {
        return Err(format!("the earlier head of size {size} is not of this range"));
    }
    let overdue = dates.size_at(head.claims().time.checked_sub(scope.grace));
    Ok((audit.summary(overdue.unwrap_or(0)), readable.listed(READABLE)))
}

/// Also returns the root that the heads give for each size.
fn dates(
    archive: &mut Archive<impl Read + Seek>,
    trust: &Trust,
    head: &VerifiedHead,
) -> Result<(Dates, BTreeMap<u64, Hash>), String> {
    let mut dates = Dates::new(head);
    let mut roots = BTreeMap::from([(head.claims().size, head.claims().root)]);
    each_item(archive, HEADS, |bytes| {
        let earlier = proven::earlier_head(trust, bytes, head)?;
        let claims = earlier.claims();
        if *roots.entry(claims.size).or_insert(claims.root) != claims.root {
            return Err(Error::Untrusted(format!("two heads of size {} differ", claims.size)));
        }
        dates.add(earlier);
        Ok(())
    })?;
    each_item(archive, CHAINS, |bytes| {
        let statement = Statement::parse(bytes)?;
        dates.chains.insert(*statement.digest(), statement);
        Ok(())
    })?;
    Ok((dates, roots))
}

fn page(file: &mut dyn Read, start: u64, end: u64) -> Result<Vec<Vec<u8>>, String> {
    let (mut page, mut bytes) = (Vec::new(), 0);
    for entry in (start..end).take(PAGE_ITEMS) {
        let statement =
            byte_string(file)?.ok_or_else(|| format!("it ends before entry {entry}"))?;
        bytes += statement.len();
        page.push(statement);
        if bytes >= PAGE_BYTES {
            break;
        }
    }
    Ok(page)
}

fn each_item(
    archive: &mut Archive<impl Read + Seek>,
    name: &str,
    mut take: impl FnMut(&[u8]) -> Result<(), Error>,
) -> Result<(), String> {
    archive.stream(name, |file| {
        while let Some(item) = byte_string(file)? {
            take(&item).map_err(|cause| cause.to_string())?;
        }
        Ok(())
    })
}

/// Compares the checksums first, so that a file of another size is never expanded.
fn same(
    archive: &mut Archive<impl Read + Seek>,
    expected: &Listed,
    what: &str,
) -> Result<(), String> {
    if archive.listed(&expected.name) != Some(expected) {
        return Err(format!("{} is not what {what}", expected.name));
    }
    archive.stream(&expected.name, |_| Ok(()))
}

fn conclude(report: &Report, verdict: &mut Verdict) {
    let Summary { verdict: found, counts, pending, findings, .. } = &report.summary;
    let (status, what) = match found {
        Completeness::Complete => (
            Status::Passed,
            format!("each of {} attempt(s) has exactly one outcome", counts.attempt),
        ),
        Completeness::Pending => (Status::Undetermined, format!("{pending} event(s) are unpaired")),
        Completeness::Empty => (Status::Undetermined, "no event is selected".to_owned()),
        _ => (Status::Failed, format!("{} finding(s)", findings.len())),
    };
    if status == Status::Undetermined {
        verdict.withhold();
    }
    verdict.record(
        "completeness",
        status,
        format!("{}: {what}, {}", found.name(), report.extent()),
    );
}
