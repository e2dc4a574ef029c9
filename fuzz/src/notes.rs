//! Checkpoints, witness requests and fork proofs. An honest log is never convicted.

use std::sync::LazyLock;

use serde_json::json;
use tallylog_scrapi::Signer;
use tallylog_scrapi::c2sp::{
    AddCheckpoint, Checkpoint, Comparison, ForkProof, PinnedLog, Prefix, TreeHead, WitnessKey,
};

use super::log::{CHECKPOINT_KEY, LOG, ORIGIN, OTHER_KEY, TIME, ed25519};
use super::shown;

/// The size and root of the one head of another history.
const FORKED: (u64, [u8; 32]) = (3, [7; 32]);

static PINNED: LazyLock<PinnedLog> =
    LazyLock::new(|| PinnedLog::from_trust(&LOG.trust).expect("a Tallylog's trust"));
static WITNESS: LazyLock<WitnessKey> = LazyLock::new(|| {
    WitnessKey::new("witness.example", ed25519(OTHER_KEY).public_key()).expect("an Ed25519 key")
});

pub fn check(input: &[u8]) -> bool {
    let mut heads = Vec::from_iter(shown(TreeHead::parse(input, Some(ORIGIN))));
    if let Some(checkpoint) = shown(Checkpoint::parse(input)) {
        assert_eq!(Checkpoint::parse(checkpoint.to_string().as_bytes()).as_ref(), Ok(&checkpoint));
        if let Some(time) = shown(checkpoint.cosigned_at(&WITNESS)).flatten() {
            assert_eq!((time, *checkpoint.root()), (TIME, LOG.head.claims().root));
        }
        heads.push(TreeHead::Checkpoint(checkpoint));
    }
    if let Some(request) = shown(AddCheckpoint::parse(input)) {
        assert_eq!(AddCheckpoint::parse(request.to_string().as_bytes()).as_ref(), Ok(&request));
        heads.push(TreeHead::Checkpoint(request.checkpoint));
    }
    if let Some(proof) = shown(ForkProof::parse(input)) {
        assert_eq!(ForkProof::parse(proof.to_json().as_bytes()).as_ref(), Ok(&proof));
        if shown(proof.verify(&PINNED)).is_some() {
            let is_forked = |head: &&TreeHead| (head.size(), *head.root()) == FORKED;
            assert_eq!(proof.heads().into_iter().filter(is_forked).count(), 1, "a false proof");
        }
        heads.extend(proof.heads().map(Clone::clone));
    }
    let mut newest = honest(LOG.size());
    let is_answer = shown(newest.add_cosignature(&WITNESS, input)).is_some();
    if is_answer {
        assert_eq!(newest.cosigned_at(&WITNESS), Ok(Some(TIME)));
    }

    heads.retain(|head| shown(PINNED.verify(head)).is_some());
    for head in &heads {
        let is_signed = LOG.root(head.size()) == Some(*head.root());
        assert!(head.origin() == ORIGIN && (is_signed || (head.size(), *head.root()) == FORKED));
    }
    is_answer || !heads.is_empty()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut cosigned = honest(LOG.size());
    let answer = cosigned.cosign(WITNESS.name(), &ed25519(OTHER_KEY), TIME).expect("a name");
    let (older, path) = (honest(FORKED.0), LOG.consistency(FORKED.0));
    let request =
        AddCheckpoint { old: FORKED.0, proof: path.clone(), checkpoint: cosigned.clone() };
    let mut seeds = vec![cosigned.to_string(), answer, request.to_string()];

    let prefix = Prefix::new(*older.root(), &path);
    let forked = TreeHead::Checkpoint(sign(FORKED));
    for other in [
        TreeHead::Cose(LOG.head.clone()),
        TreeHead::Checkpoint(cosigned),
        TreeHead::Checkpoint(older.clone()),
    ] {
        let Ok(Comparison::Forked(proof)) = Comparison::of(&forked, &other, Some(prefix.clone()))
        else {
            panic!("the fork was not seen");
        };
        let mut slander = json!(proof);
        slander["first"] = json!(TreeHead::Checkpoint(older.clone()));
        seeds.extend([proof.to_json(), slander.to_string()]);
    }
    seeds.into_iter().map(Vec::from).collect()
}

fn honest(size: u64) -> Checkpoint {
    sign((size, LOG.root(size).expect("a size of the log")))
}

fn sign((size, root): (u64, [u8; 32])) -> Checkpoint {
    Checkpoint::sign(ORIGIN, size, root, &ed25519(CHECKPOINT_KEY)).expect("a key in memory")
}
