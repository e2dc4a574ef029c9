//! What parties outside the log say of a pack's head: witnesses and time-stamping authorities.

use std::io::{Read, Seek};

use serde_json::json;
use tallylog_evidence::{Status, Verdict};
use tallylog_scrapi::c2sp::{Checkpoint, PinnedLog};
use tallylog_scrapi::{Error, Trust, VerifiedHead};

use super::archive::Archive;
use super::format::{CHECKPOINT, STAMPS};
use super::question::PackKeys;
use crate::time_anchor::StampedHead;

const MAX_STAMPS: usize = 256;

/// Returns the named witnesses that cosigned.
pub fn witnesses(
    archive: &mut Archive<impl Read + Seek>,
    trust: &Trust,
    head: &VerifiedHead,
    keys: &PackKeys,
    verdict: &mut Verdict,
) -> Result<Vec<String>, String> {
    let text = |cause: Error| cause.to_string();
    let note =
        archive.listed(CHECKPOINT).is_some().then(|| archive.read(CHECKPOINT)).transpose()?;
    let (status, detail, names) = match (note, &keys.quorum) {
        (None, None) => (Status::NotChecked, "the pack carries no cosignatures".into(), Vec::new()),
        (None, Some(_)) => return Err("the pack carries no cosignatures".into()),
        (Some(note), Some(quorum)) => {
            let cosigned = quorum.verify(trust, head, &note).map_err(text)?;
            let names: Vec<_> = cosigned.into_iter().map(|one| one.witness).collect();
            (Status::Passed, format!("cosigned by {}", names.join(", ")), names)
        }
        (Some(note), None) => {
            let checkpoint = Checkpoint::parse(&note).map_err(text)?;
            PinnedLog::from_trust(trust)
                .and_then(|log| log.verify_checkpoint(&checkpoint))
                .map_err(text)?;
            if (checkpoint.size(), checkpoint.root()) != (head.claims().size, &head.claims().root) {
                return Err("the checkpoint is of another tree than the head".into());
            }
            (
                Status::NotChecked,
                "it carries cosignatures, but no witness was named".into(),
                Vec::new(),
            )
        }
    };
    verdict.record("witnesses", status, detail);
    Ok(names)
}

pub fn time_stamps(
    archive: &mut Archive<impl Read + Seek>,
    trust: &Trust,
    head: &VerifiedHead,
    start: u64,
    keys: &PackKeys,
    verdict: &mut Verdict,
) -> Result<(), String> {
    const LAYER: &str = "time_stamps";
    // Whoever names an authority asks for its stamp.
    let unstamped = |verdict: &mut Verdict, detail: &str| {
        if keys.tsa_roots.has_own() {
            verdict.record(LAYER, Status::Undetermined, format!("a root was given, but {detail}"));
            verdict.withhold();
        } else {
            verdict.record(LAYER, Status::NotChecked, detail);
        }
    };
    if archive.listed(STAMPS).is_none() {
        unstamped(verdict, "the pack carries none");
        return Ok(());
    }
    let mut proved = Vec::new();
    for (line, number) in archive.read(STAMPS)?.split_inclusive(|byte| *byte == b'\n').zip(1..) {
        if number > MAX_STAMPS {
            return Err(format!("{STAMPS} has more than {MAX_STAMPS} lines"));
        }
        let stamp = StampedHead::parse(line).map_err(|cause| format!("stamp {number}: {cause}"))?;
        let checked = stamp.verify(trust, &keys.tsa_roots, Some(head));
        if let Some(failed) = checked.checks().iter().find(|check| check.status == Status::Failed) {
            return Err(format!("stamp {number}: {}", failed.detail));
        }
        let time = checked.facts().get("stamped_at").and_then(|time| time.as_str());
        proved.extend(time.map(|time| (stamp.head().claims().size, time.to_owned())));
    }
    match proved.iter().max_by_key(|(size, _)| size) {
        Some((size, _)) if *size <= start => unstamped(verdict, "none covers the range"),
        Some((size, time)) => {
            let detail =
                format!("an authority shows that the first {size} entries existed by {time}");
            verdict.record(LAYER, Status::Passed, detail);
        }
        None => unstamped(verdict, "none is from a trusted authority"),
    }
    let facts = proved.iter().map(|(size, time)| json!({ "size": size, "stamped_at": time }));
    verdict.set_fact(LAYER, facts.collect::<Vec<_>>());
    Ok(())
}
