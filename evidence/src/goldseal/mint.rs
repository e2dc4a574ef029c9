//! Making a seal, and binding anchors into one (sections 3 and 8).

use serde_json::{Value, json};
use tallylog_scrapi::{Hash, Signer};

use super::ledger::Ledger;
use super::summary::Summary;
use super::verify::{UNSIGNED, events};
use super::{Error, Options, SCHEMAS, canonical};
use crate::Status;
use crate::json::{self, Object};

const GIT_TIP: &str = "git-tip";

/// What the issuer says in a new seal.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Draft {
    /// One of [`SCHEMAS`].
    pub schema: String,
    /// One line on what was done.
    pub claim: String,
    /// A label for the issuer.
    pub agent: String,
    /// Unix seconds.
    pub issued_at: i64,
    /// A file of anchor records, as JSON Lines or an array.
    pub anchors: Option<Vec<u8>>,
}

/// A seal's word that a commit holds the hash of an event. The texts are untrusted.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct GitAnchor {
    /// The event.
    pub seq_id: i64,
    /// Its hash.
    pub entry_hash: Hash,
    /// The address of the repository.
    pub repo: String,
    /// The id of the commit.
    pub commit: String,
}

impl Draft {
    /// A `goldseal@v1` with no anchors.
    pub fn new(claim: &str, agent: &str, issued_at: i64) -> Self {
        let (claim, agent) = (claim.to_owned(), agent.to_owned());
        Self { schema: SCHEMAS[0].to_owned(), claim, agent, issued_at, anchors: None }
    }

    /// Seals `ledger`, which is JSON Lines or an array, and returns the seal's file.
    ///
    /// # Errors
    /// If the ledger or an anchor does not verify, or the key is not Ed25519.
    pub fn mint(&self, ledger: &[u8], key: &dyn Signer) -> Result<String, Error> {
        let events = json::list(ledger).map_err(Error::Input)?;
        let ledger = Ledger::new(&events).map_err(Error::Unverified)?;
        let mut seal = Object::from_iter([
            ("schema".into(), json!(self.schema)),
            ("spec".into(), json!("korg-ledger@v1")),
            ("claim".into(), json!(self.claim)),
            ("issued_at".into(), json!(self.issued_at)),
            ("issuer".into(), json!({ "agent": self.agent })),
            ("event_count".into(), json!(events.len())),
            ("tip".into(), json!(ledger.last().members.get("entry_hash"))),
            ("summary".into(), Summary::derive(&ledger).to_json()),
        ]);
        seal.insert("events".into(), events.into());
        let anchors = json::list(self.anchors.as_deref().unwrap_or_default())
            .map_err(|why| Error::Input(format!("the anchors: {why}")))?;
        if !anchors.is_empty() {
            seal.insert("anchors".into(), anchors.into());
        }
        sign(seal, key)
    }
}

/// Binds a git-tip anchor for event `seq_id`, or else the last, and signs the seal again. An
/// anchor that is already there is not added twice.
///
/// # Errors
/// If the seal does not verify under `key`, has no such event, or `commit` is not a full id.
pub fn add_git_anchor(
    file: &[u8],
    seq_id: Option<i64>,
    repo: &str,
    commit: &str,
    anchored_at: &str,
    key: &dyn Signer,
) -> Result<String, Error> {
    if !matches!(commit.len(), 40 | 64) || hex::decode(commit).is_err() {
        return Err(Error::Input("give the commit's full id, as `git rev-parse` prints it".into()));
    }
    let mut seal = json::object(file).map_err(Error::Input)?;
    // Otherwise this would put the issuer's signature on a header that someone else changed.
    require_valid(file, key)?;
    let ledger = events(&seal).and_then(Ledger::new).map_err(Error::Unverified)?;
    let event = seq_id.or(ledger.last().seq_id).and_then(|id| ledger.by_id().get(&id).copied());
    let event = event.ok_or_else(|| Error::Input("no event has the seq_id to anchor".into()))?;
    let anchor = json!({
        "seq_id": event.seq_id,
        "entry_hash": event.members.get("entry_hash"),
        "anchor_kind": GIT_TIP,
        "anchor_proof": { "repo": repo, "commit": commit.to_ascii_lowercase() },
        "anchored_at": anchored_at,
    });
    let mut anchors = anchors(&seal).to_vec();
    let is_same = |old: &Value| {
        ["seq_id", "anchor_kind", "anchor_proof"].iter().all(|name| old[name] == anchor[name])
    };
    if !anchors.iter().any(is_same) {
        anchors.push(anchor);
    }
    seal.insert("anchors".into(), anchors.into());
    sign(seal, key)
}

/// The git-tip anchors of a seal. They mean something only if the seal verifies.
pub fn git_anchors(file: &[u8]) -> Vec<GitAnchor> {
    let read = |anchor: &Value| {
        let proof =
            |name: &str| anchor["anchor_proof"][name].as_str().unwrap_or_default().to_owned();
        Some(GitAnchor {
            seq_id: anchor["seq_id"].as_i64()?,
            entry_hash: json::hex(anchor.get("entry_hash"))?,
            repo: proof("repo"),
            commit: proof("commit"),
        })
    };
    let seal = json::object(file).unwrap_or_default();
    anchors(&seal)
        .iter()
        .filter(|anchor| anchor["anchor_kind"] == GIT_TIP)
        .filter_map(read)
        .collect()
}

fn anchors(seal: &Object) -> &[Value] {
    seal.get("anchors").and_then(Value::as_array).map_or(&[], Vec::as_slice)
}

/// Nothing leaves here that the verifier would not accept.
fn sign(mut seal: Object, key: &dyn Signer) -> Result<String, Error> {
    let pubkey = key.public_key().as_ed25519();
    let pubkey = pubkey.ok_or_else(|| Error::Input("a Gold Seal needs an Ed25519 key".into()))?;
    let header = canonical::without(&seal, &UNSIGNED).map_err(Error::Input)?;
    let signature = key.sign(&header).map_err(|cause| Error::Input(cause.to_string()))?;
    let block =
        json!({ "alg": "ed25519", "pubkey": hex::encode(pubkey), "sig": hex::encode(signature) });
    seal.shift_remove("seal");
    seal.insert("seal".into(), block);
    let file = format!("{:#}\n", Value::Object(seal));
    require_valid(file.as_bytes(), key).map(|()| file)
}

fn require_valid(file: &[u8], key: &dyn Signer) -> Result<(), Error> {
    let options =
        Options { keys: Some(vec![key.public_key().clone().into()]), ..Options::default() };
    match super::verify(file, &options).checks().iter().find(|check| check.status == Status::Failed)
    {
        Some(check) => Err(Error::Unverified(format!("{}: {}", check.name, check.detail))),
        None => Ok(()),
    }
}
