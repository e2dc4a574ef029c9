//! Checking a pack offline.

use std::io::{Read, Seek};
use std::path::Path;

use serde::Deserialize;
use tallylog_evidence::audit::{Completeness, Scope, Summary};
use tallylog_evidence::{Status, Verdict};
use tallylog_scrapi::text::quoted;
use tallylog_scrapi::{Error, Policy, Trust, VerifiedHead};

use super::archive::{Archive, Summed};
use super::format::*;
use super::outsiders::{time_stamps, witnesses};
use super::question::PackKeys;
use super::range::Entries;
use super::{folder, presentation, scoped, tables};
use crate::audit::dating::check_not_future;
use crate::audit::proven::{self, others_named};
use crate::audit::report::{HeadFacts, Report};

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
    verify(Archive::open(file), keys)
}

/// The same for the folder into which a pack was unzipped.
///
/// # Errors
/// As for [`verify_pack`], and if the folder cannot be read, or holds anything but the pack.
pub fn verify_pack_folder(folder: &Path, keys: &PackKeys) -> Result<VerifiedPack, Error> {
    let (folder, members) = folder::list(folder).map_err(Error::Unsupported)?;
    verify(Archive::in_folder(&folder, members), keys)
}

fn verify(
    archive: Result<Archive<impl Read + Seek>, String>,
    keys: &PackKeys,
) -> Result<VerifiedPack, Error> {
    let mut verdict = Verdict::new("pack");
    let checked = archive.map_err(at("manifest")).and_then(|one| check(one, keys, &mut verdict));
    verdict.set_fact("authentic", checked.is_ok());
    let report = match checked {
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

fn check(
    mut archive: Archive<impl Read + Seek>,
    keys: &PackKeys,
    verdict: &mut Verdict,
) -> Result<Report, Stop> {
    let manifest = manifest(&mut archive)?;
    let (question, range) = (&keys.question, manifest.range);
    let scope = question.scope(&manifest.scope).map_err(Stop::Unusable)?;
    let mut passed = |layer, detail: &str| verdict.record(layer, Status::Passed, detail);
    passed("manifest", "it lists exactly the archive's files");

    let head = archive.read(HEAD).map_err(at("head"))?;
    let (trust, head) = proven::head(&keys.trust, &head).map_err(at("head"))?;
    check_not_future(&head).map_err(at("head"))?;
    question.verify_known(&trust).map_err(Stop::Unusable)?;
    let facts = HeadFacts::from(&*head);
    passed(
        "head",
        &format!("log {} signed {} entries at {}", quoted(&facts.origin), facts.size, facts.date()),
    );

    let (judged, resets, exposed, issuer);
    let mut notices = None;
    if manifest.scoped {
        let own = scoped::issuer(&mut archive, &manifest, &trust, &head).map_err(at("policy"))?;
        passed("policy", "the issuer's whole part of it is proved under the head");
        judged =
            scoped::judge(&mut archive, &manifest, (&head, &own), &scope).map_err(at("range"))?;
        let count = range.end - range.start;
        passed(
            "range",
            &format!("the issuer's last {count} entries are whole, and in the main tree"),
        );
        (resets, exposed, issuer) = (own.clock_resets().to_vec(), 0, Some(own));
    } else {
        if !keys.vouched_by.is_empty() {
            let why =
                "--vouched-by goes with a scoped pack, and this one holds every issuer's entries";
            return Err(Stop::Unusable(Error::Unsupported(why.into())));
        }
        let policy = policy(&mut archive, &trust, &head).map_err(at("policy"))?;
        passed("policy", "its whole history is proved under the head");
        judged = Entries::open(&mut archive, &manifest, &trust, &head, &policy)
            .and_then(|entries| entries.judge(&mut archive, (&manifest, &head), (question, &scope)))
            .map_err(at("range"))?;
        passed(
            "range",
            &format!("entries {} to {} lead to the signed root", range.start, range.end - 1),
        );
        notices = Some(policy.notices().clone());
        let others = others_named(&policy, manifest.scope.issuer.as_deref());
        (resets, exposed, issuer) = (policy.clock_resets().to_vec(), others, None);
    }
    let Judged { readable, result, mut summary, unanswerable, believes_dates, start, roots } =
        judged;

    archive.check_same(&readable, "the statements say").map_err(at("readable_copy"))?;
    passed("readable_copy", "it says what the statements say");

    let mut expected = Summed::new(());
    expected.add(&result);
    archive.check_same(&expected.listed(RESULT), "the audit gives").map_err(at("result"))?;
    passed("result", "it is what the audit gives");
    tables::check(&mut archive, &result, verdict).map_err(at("tables"))?;
    presentation::check(&mut archive, verdict).map_err(at("presentation"))?;

    let witnesses =
        witnesses(&mut archive, &trust, &head, keys, verdict).map_err(at("witnesses"))?;
    time_stamps(&mut archive, &trust, &head, start, keys, verdict).map_err(at("time_stamps"))?;
    let index =
        issuer.as_ref().map(|_| scoped::index(&mut archive, &head, &keys.vouched_by, verdict));
    let kids = index.transpose().map_err(at("index"))?;
    let is_known = question.check_known(&head, &roots, verdict).map_err(at("known_heads"))?;
    let is_answered = question.record(unanswerable, believes_dates, verdict);

    if !(is_known && is_answered) && summary.findings.is_empty() {
        summary.undecided += 1;
        summary.verdict = Completeness::Pending;
    }
    let mut report = Report::new(&head, &resets, start, &scope, summary, witnesses);
    notices.iter().for_each(|notices| report.set_notices(notices));
    report.other_issuers_exposed = Some(exposed);
    if let Some((issuer, kids)) = issuer.zip(kids) {
        report.set_scoped(&issuer, kids, !keys.vouched_by.is_empty());
    }
    Ok(report)
}

fn at<E: ToString>(layer: &'static str) -> impl Fn(E) -> Stop {
    move |error| Stop::Failed(layer, error.to_string())
}

fn manifest(archive: &mut Archive<impl Read + Seek>) -> Result<Manifest, Stop> {
    #[derive(Deserialize)]
    struct Label {
        format: String,
        version: u64,
        #[serde(default)]
        scoped: bool,
    }
    let malformed = |cause: serde_json::Error| at("manifest")(quoted(&cause.to_string()));
    let bytes = archive.manifest().map_err(at("manifest"))?;
    match serde_json::from_slice(&bytes).map_err(malformed)? {
        Label { format, .. } if format != FORMAT => {
            return Err(at("manifest")("it is not a pack's"));
        }
        Label { version: 1, scoped: false, .. } | Label { version: 2, .. } => {}
        Label { version: 1, .. } => return Err(at("manifest")("version 1 has no scoped packs")),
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
    check_names(&manifest).map_err(at("manifest"))?;
    Ok(manifest)
}

/// The files that depend on the pack's version, and on whether it is scoped.
fn check_names(manifest: &Manifest) -> Result<(), String> {
    let has = |name: &&&str| manifest.files.iter().any(|file| file.name == **name);
    if let Some(name) = ONLY_IF_SCOPED.iter().find(has).filter(|_| !manifest.scoped) {
        return Err(format!("{} is no file of a pack that is not scoped", quoted(name)));
    }
    if manifest.version == 1 {
        let newer = TABLES.iter().chain(&PRESENTATION).find(has);
        return newer.map_or(Ok(()), |name| Err(format!("{name} is no file of version 1")));
    }
    let needs_tables = !manifest.scoped || TABLES.iter().any(|name| has(&name));
    let missing = TABLES.iter().find(|name| needs_tables && !has(name));
    missing.map_or(Ok(()), |name| Err(format!("{name} is missing")))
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

fn conclude(report: &Report, verdict: &mut Verdict) {
    let Summary { verdict: found, counts, late, findings, .. } = &report.summary;
    let (status, what) = match found {
        Completeness::Complete => (
            Status::Passed,
            format!("each of {} attempt(s) has exactly one outcome", counts.attempt + late),
        ),
        Completeness::Pending => (Status::Undetermined, report.open_points().join("; ")),
        Completeness::Empty => (Status::Undetermined, "no event is selected".to_owned()),
        Completeness::Unverifiable => {
            (Status::Undetermined, report.problem.clone().unwrap_or_default())
        }
        Completeness::Violated => (Status::Failed, format!("{} finding(s)", findings.len())),
    };
    if status == Status::Undetermined {
        verdict.withhold();
    }
    verdict.record(
        "completeness",
        status,
        format!("{}: {what}, {}", report.summary.verdict_name(), report.extent()),
    );
}
