//! Judging a pair of heads, and a proof that they conflict.

use serde_json::json;
use tallylog_evidence::Verdict;
use tallylog_scrapi::Error;
use tallylog_scrapi::c2sp::{ForkProof, PinnedLog, TreeHead};
use tallylog_scrapi::text::quoted;

/// Verifies two heads that are to be compared. A revocation that either carries counts against both.
pub fn verify_pair(log: &PinnedLog, heads: [&TreeHead; 2]) -> [Result<TreeHead, Error>; 2] {
    let mut log = log.clone();
    let learned = heads.map(|head| log.learn(head).map(|()| head));
    learned.map(|head| log.verify(head?))
}

/// The verdict on a fork proof. It is valid if `log` did sign two histories.
pub fn fork_verdict(proof: &ForkProof, log: &PinnedLog) -> Verdict {
    let mut verdict = Verdict::new("fork_proof");
    let signed = format!("both heads are signed by the log {}", quoted(log.origin()));
    verdict.check("signatures", proof.verify_signatures(log).map(|()| signed));
    verdict.check("conflict", proof.verify_conflict().map(|()| describe_fork(proof)));
    verdict.does_not_prove("which of the two histories is the true one");
    verdict.does_not_prove(
        "who signed: the operator, or a thief of a key not known here to be revoked",
    );
    verdict.set_fact("origin", proof.origin());
    let facts = |head: &TreeHead| json!({ "size": head.size(), "root": hex::encode(head.root()) });
    verdict.set_fact("heads", proof.heads().map(facts).to_vec());
    verdict
}

/// What the heads of a proof that holds disagree about, in words.
pub fn describe_fork(proof: &ForkProof) -> String {
    match proof.heads().map(TreeHead::size) {
        [first, second]
            if first == second && proof.heads()[0].root() == proof.heads()[1].root() =>
        {
            format!("two heads of the same {first} entries have different issuers' trees")
        }
        [first, second] if first == second => {
            format!("two trees of {first} entries have different roots")
        }
        [first, second] => {
            format!("the tree of {second} entries does not start with the tree of {first}")
        }
    }
}
