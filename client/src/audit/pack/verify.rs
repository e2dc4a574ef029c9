//! Checking a pack offline.

use std::io::{Read, Seek};

use serde::Deserialize;
use tallylog_evidence::audit::{Audit, Completeness, Scope, Summary};
use tallylog_evidence::{Status, Verdict};
use tallylog_scrapi::text::quoted;
use tallylog_scrapi::{Error, Policy, Trust, VerifiedHead};

use super::archive::{Archive, Summed};
use super::outsiders::{time_stamps, witnesses};
use super::range::Entries;
use super::{
    FORMAT, HEAD, KEYS, Listed, Manifest, POLICY, PackKeys, RESULT, VERSION, overdue, result_json,
};
use crate::audit::dating::check_not_future;
use crate::audit::{HeadFacts, Report, proven};

/// What checking a pack found.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct VerifiedPack {
    /// Each layer. Its facts are the report's members.
    pub verdict: Verdict,
    /// The audit of the range, computed anew; `unverifiable` if a layer failed.
    pub report: Report,
}

enum Stop {
    Failed(&'static str, String),
    Unusable(Error),
}

/// Recomputes everything in a pack from `keys`, on all cores.
///
/// # Errors
/// [`Error::Unsupported`] for a pack of another version, or a question that cannot be asked. A
/// damaged pack has a failed verdict.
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
        Err(Stop::Unusable(error)) => return Err(error),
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
    let (question, range) = (&keys.question, manifest.range);
    let scope = question.scope(&manifest.scope).map_err(Stop::Unusable)?;
    let mut passed = |layer, detail: &str| verdict.record(layer, Status::Passed, detail);
    passed("manifest", "it lists exactly the archive's files");

    let head = archive.read(HEAD).map_err(at("head"))?;
    let (trust, head) = proven::head(&keys.trust, &head).map_err(at("head"))?;
    check_not_future(&head).map_err(at("head"))?;
    let known = question.known_trees(&trust).map_err(Stop::Unusable)?;
    let facts = HeadFacts::from(&*head);
    passed(
        "head",
        &format!("log {} signed {} entries at {}", quoted(&facts.origin), facts.size, facts.date()),
    );

    let policy = policy(&mut archive, &trust, &head).map_err(at("policy"))?;
    passed("policy", "its whole history is proved under the head");

    let mut entries =
        Entries::open(&mut archive, &manifest, &trust, &head, &policy).map_err(at("range"))?;
    entries.note_roots_at(known.iter().map(|(size, _)| *size));
    let excerpt = entries.excerpt(question);
    let mut stored = Audit::of(manifest.scope.clone(), excerpt);
    let mut asked = Audit::of(scope.clone(), excerpt);
    // Another choice of issuer means other signatures to check, and so a second pass.
    let is_one_pass = scope.issuer == manifest.scope.issuer;
    let checked = if is_one_pass { &scope } else { &manifest.scope };
    let pass = entries.read(&mut archive, checked, |observation| {
        stored.add(observation.for_version_1());
        if is_one_pass {
            asked.add(observation);
        }
    });
    let readable = pass.flatten().map_err(at("range"))?;
    let mut unanswerable = entries.cannot_answer(&scope);
    if !is_one_pass {
        let pass = entries.read(&mut archive, &scope, |observation| asked.add(observation));
        if let Err(uncertified) = pass.map_err(at("range"))? {
            (unanswerable, asked) = (Some(uncertified), Audit::of(scope.clone(), excerpt));
        }
    }
    passed(
        "range",
        &format!("entries {} to {} lead to the signed root", range.start, range.end - 1),
    );

    same(&mut archive, &readable, "the statements say").map_err(at("readable_copy"))?;
    passed("readable_copy", "it says what the statements say");

    let mut result = Summed::new(());
    let summary = stored.summary(overdue(&entries.dates, &head, &manifest.scope));
    result.add(&result_json(&manifest.scope, range, &summary));
    same(&mut archive, &result.listed(RESULT), "the audit gives").map_err(at("result"))?;
    passed("result", "it is what the audit gives");

    let witnesses =
        witnesses(&mut archive, &trust, &head, keys, verdict).map_err(at("witnesses"))?;
    time_stamps(&mut archive, &trust, &head, range.start, keys, verdict)
        .map_err(at("time_stamps"))?;
    let is_known = entries.check_known(&known, verdict).map_err(at("known_heads"))?;
    let is_answered = question.record(unanswerable, excerpt.believed_seconds > 0, verdict);

    let mut summary = asked.summary(overdue(&entries.dates, &head, &scope));
    if !(is_known && is_answered) && summary.findings.is_empty() {
        summary.undecided += 1;
        summary.verdict = Completeness::Pending;
    }
    Ok(Report::new(&head, &policy, range.start, &scope, summary, witnesses))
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
        Label { version, .. } => {
            let message = format!("the pack has version {version}; a later release may read it");
            return Err(Stop::Unusable(Error::Unsupported(message)));
        }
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
    archive.each_item(POLICY, |bytes| {
        statements.push(proven::statement(trust, head, bytes)?.1);
        Ok(())
    })?;
    let policy = Policy::proven(trust, head, &statements).map_err(|cause| cause.to_string())?;
    if Trust::parse(&archive.read(KEYS)?).ok() != Some(policy.trust()) {
        return Err(format!("{KEYS} does not list the keys that the policy sets"));
    }
    Ok(policy)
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
    let Summary { verdict: found, counts, late, findings, .. } = &report.summary;
    let (status, what) = match found {
        Completeness::Complete => (
            Status::Passed,
            format!("each of {} attempt(s) has exactly one outcome", counts.attempt + late),
        ),
        Completeness::Pending => (Status::Undetermined, report.open_points().join("; ")),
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
