//! `tallylog verify` on a fork proof.

use anyhow::Result;
use serde_json::{Value, json};
use tallylog_evidence::{Status, Verdict};
use tallylog_scrapi::Error;
use tallylog_scrapi::c2sp::{ForkProof, PinnedLog, TreeHead};
use tallylog_scrapi::text::quoted;

use super::pinned_log;
use crate::exit::Exit;
use crate::output::Output;

/// `None` if the file is of another kind.
pub async fn verify(bytes: &[u8], args: &crate::verify::Args, out: Output) -> Result<Option<Exit>> {
    if !ForkProof::is_one(bytes) {
        return Ok(None);
    }
    args.takes_no_issuer("a fork proof")?;
    let log = pinned_log(&args.trust)?;
    let verdict = match ForkProof::parse(bytes) {
        Ok(proof) => fork_verdict(&proof, &log),
        Err(error @ Error::Unsupported(_)) => return Err(error.into()),
        Err(error) => {
            let mut verdict = Verdict::new("fork_proof");
            verdict.record("format", Status::Failed, error.to_string());
            verdict
        }
    };
    let exit = out.verdict(&verdict);
    if exit == Exit::Done && !out.json {
        say!("\nThe log {} has FORKED. Do not rely on it.", quoted(log.origin()));
    }
    Ok(Some(exit))
}

fn fork_verdict(proof: &ForkProof, log: &PinnedLog) -> Verdict {
    let mut verdict = Verdict::new("fork_proof");
    let signed = format!("both heads are signed by the log {}", quoted(log.origin()));
    verdict.check("signatures", proof.verify_signatures(log).map(|()| signed));
    verdict.check("conflict", proof.verify_conflict().map(|()| conflict(proof)));
    verdict.does_not_prove("which of the two histories is the true one");
    verdict.does_not_prove(
        "who signed: the operator, or a thief of a key not known here to be revoked",
    );
    verdict.set_fact("origin", proof.origin());
    verdict.set_fact("heads", proof.heads().map(summary).to_vec());
    verdict
}

/// What the heads of a proof that holds disagree about.
pub fn conflict(proof: &ForkProof) -> String {
    match proof.heads().map(TreeHead::size) {
        [first, second] if first == second => {
            format!("two trees of {first} entries have different roots")
        }
        [first, second] => {
            format!("the tree of {second} entries does not start with the tree of {first}")
        }
    }
}

pub fn summary(head: &TreeHead) -> Value {
    json!({ "size": head.size(), "root": hex::encode(head.root()) })
}
