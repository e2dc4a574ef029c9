//! Comparing two heads, and the proof that they are of two histories.

use serde::{Deserialize, Serialize};
use tallylog_merkle::{self as merkle, Frontier};

use super::{PinnedLog, TreeHead};
use crate::error::malformed;
use crate::text::{self, printable};
use crate::{Error, Hash};

const FORMAT: &str = "tallylog-fork-proof";
const VERSION: u64 = 1;

/// How the trees of two heads are related. It says nothing about who signed them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Comparison {
    /// They are the same, or one extends the other.
    Consistent,
    /// Neither does. This accuses the log once [`ForkProof::verify`] has passed.
    Forked(Box<ForkProof>),
}

/// The root that a tree had at a smaller size, with the consistency proof from there.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Prefix {
    root: Hex,
    path: Vec<Hex>,
}

/// Two heads that cannot both be of one append-only log. Nothing in it has been checked until
/// [`ForkProof::verify`] passes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ForkProof {
    format: String,
    version: u64,
    origin: String,
    first: TreeHead,
    second: TreeHead,
    #[serde(skip_serializing_if = "Option::is_none")]
    prefix: Option<Prefix>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct Hex(#[serde(with = "hex")] Hash);

#[derive(Deserialize)]
struct Label {
    format: String,
    version: Option<Box<serde_json::value::RawValue>>,
}

impl Comparison {
    /// Compares two heads, in either order. For unequal sizes it needs the `prefix` of the larger
    /// tree at the size of the smaller.
    ///
    /// # Errors
    /// If that is missing or does not hold, which shows nothing either way.
    pub fn of(one: &TreeHead, other: &TreeHead, prefix: Option<Prefix>) -> Result<Self, Error> {
        let (first, second) = if one.size() <= other.size() { (one, other) } else { (other, one) };
        let (small, large) = (first.size(), second.size());
        if small == 0 {
            let empty = |head: &TreeHead| head.size() > 0 || *head.root() == merkle::root(&[]);
            let wrong = || malformed!("a head of size 0 does not have the empty tree's root");
            return (empty(first) && empty(second)).then_some(Self::Consistent).ok_or_else(wrong);
        }
        let prefix = prefix.filter(|_| small < large);
        let root = match &prefix {
            Some(Prefix { root: Hex(root), path }) => {
                let path: Vec<Hash> = path.iter().map(|hash| hash.0).collect();
                merkle::verify_consistency(small, large, root, second.root(), &path)?;
                root
            }
            None if small == large => second.root(),
            None => return Err(malformed!("there is no proof from size {small} to size {large}")),
        };
        let issuers_roots = [first, second].map(|head| match head {
            TreeHead::Cose(head) if small == large => head.claims().issuers_root,
            _ => None,
        });
        if root == first.root()
            && !matches!(issuers_roots, [Some(one), Some(other)] if one != other)
        {
            return Ok(Self::Consistent);
        }
        Ok(Self::Forked(Box::new(ForkProof {
            format: FORMAT.to_owned(),
            version: VERSION,
            origin: first.origin().to_owned(),
            first: first.clone(),
            second: second.clone(),
            prefix,
        })))
    }
}

impl Prefix {
    /// A root, and the consistency proof that starts from it.
    pub fn new(root: Hash, path: &[Hash]) -> Self {
        Self { root: Hex(root), path: path.iter().copied().map(Hex).collect() }
    }

    /// What a consistency proof from the size of `first` to `size` says the older root was.
    ///
    /// A proof from a power of two leaves that root out. The root of `first` then stands in, so
    /// such a proof can show consistency but never a fork.
    pub fn from_proof(first: &TreeHead, size: u64, path: &[Hash]) -> Self {
        Self::new(older_root(first.size(), size, path).unwrap_or(*first.root()), path)
    }
}

/// The proof starts with the last subtree of the older tree. The rest is that subtree's inclusion
/// proof, in a tree whose leaves are subtrees of its height.
fn older_root(first: u64, second: u64, path: &[Hash]) -> Option<Hash> {
    let (last, rest) = path.split_first().filter(|_| first.count_ones() > 1)?;
    let width = 1 << first.trailing_zeros();
    let mut tree = Frontier::before(first / width - 1, second.div_ceil(width), rest).ok()?;
    tree.push(*last);
    Some(tree.root())
}

impl ForkProof {
    /// The most bytes in a proof.
    pub const MAX_BYTES: usize = 1 << 20;

    /// Whether `file` says that it is a fork proof, of any version, or starts like one and is damaged.
    pub fn is_one(file: &[u8]) -> bool {
        let text = text::decode(file).unwrap_or_else(|_| String::from_utf8_lossy(file));
        let start = || text.chars().take(100).collect::<String>();
        serde_json::from_str(&text).map_or_else(
            |_| start().contains(&format!("\"format\": \"{FORMAT}\"")),
            |label: Label| label.format == FORMAT,
        )
    }

    /// Reads a proof.
    ///
    /// # Errors
    /// If it is malformed, or [`Error::Unsupported`] for another version.
    pub fn parse(file: &[u8]) -> Result<Self, Error> {
        if file.len() > Self::MAX_BYTES {
            return Err(malformed!("a fork proof has at most {} bytes", Self::MAX_BYTES));
        }
        let bad = |cause: &str| malformed!("not a fork proof: {}", printable(cause));
        let text = text::decode(file).map_err(|cause| bad(&cause.to_string()))?;
        let label: Label = serde_json::from_str(&text).map_err(|cause| bad(&cause.to_string()))?;
        if label.format != FORMAT {
            return Err(bad(&format!("its format is not {FORMAT}")));
        }
        if label.version.is_some_and(|version| version.get() != VERSION.to_string()) {
            return Err(Error::Unsupported(format!(
                "the fork proof's version is not {VERSION}; a later release may read it"
            )));
        }
        serde_json::from_str(&text).map_err(|cause| bad(&cause.to_string()))
    }

    /// The proof as a file.
    pub fn to_json(&self) -> String {
        let json = serde_json::to_string_pretty(self);
        json.expect("text, numbers and lists of them always serialize") + "\n"
    }

    /// The log that it accuses.
    pub fn origin(&self) -> &str {
        &self.origin
    }

    /// The two heads, the smaller first.
    pub fn heads(&self) -> [&TreeHead; 2] {
        [&self.first, &self.second]
    }

    /// Checks that the keys of `log` signed two histories.
    ///
    /// # Errors
    /// If the proof does not show that.
    pub fn verify(&self, log: &PinnedLog) -> Result<(), Error> {
        self.verify_signatures(log)?;
        self.verify_conflict()
    }

    /// The first half of [`ForkProof::verify`]: both heads are the log's.
    ///
    /// # Errors
    /// If one is not, or is signed by a key that either of them shows to be revoked.
    pub fn verify_signatures(&self, log: &PinnedLog) -> Result<(), Error> {
        if self.origin != log.origin() {
            return Err(log.other_log(&self.origin));
        }
        for (head, other) in [(&self.first, &self.second), (&self.second, &self.first)] {
            let mut informed = log.clone();
            informed.learn(other)?;
            informed.verify(head)?;
        }
        Ok(())
    }

    /// The second half of [`ForkProof::verify`]: no one history has both trees.
    ///
    /// # Errors
    /// If the proof does not show that.
    pub fn verify_conflict(&self) -> Result<(), Error> {
        let (first, second) = (self.first.size(), self.second.size());
        if first > second || (first == second && self.prefix.is_some()) {
            return Err(malformed!("the smaller head goes first, and equal sizes have no prefix"));
        }
        match Comparison::of(&self.first, &self.second, self.prefix.clone())? {
            Comparison::Forked(_) => Ok(()),
            Comparison::Consistent => Err(malformed!("the two heads are of one history")),
        }
    }
}
