//! RFC 6962 hashing, proofs and tile arithmetic as pure functions.
//!
//! [`verify_inclusion`] and [`verify_consistency`] check a proof against roots that you trust.
//! A [`Plan`] says which stored [`Node`]s a proof needs and assembles it from their hashes, so the
//! same code serves a database, a tile client and a test. A [`Frontier`] follows a growing tree in
//! O(log n) memory.
//!
//! ```
//! use tallylog_merkle::{Frontier, leaf_hash, verify_inclusion};
//!
//! let leaves = [leaf_hash(b"a"), leaf_hash(b"b"), leaf_hash(b"c")];
//! let tree = Frontier::default().extended(&leaves);
//! let path = tree.inclusion(1).expect("leaf 1 is new");
//! assert!(verify_inclusion(1, 3, &leaves[1], &path, &tree.frontier().root()).is_ok());
//! ```

mod frontier;
mod joint;
mod map;
mod plan;
pub mod tile;
mod verify;

pub use frontier::{Extension, Frontier};
pub use joint::verify_joint;
pub use map::{Map, MapValue, root_from_map_path};
pub use plan::{Node, Plan};
pub use verify::{
    root_from_consistency, root_from_inclusion, verify_consistency, verify_inclusion,
};

use sha2::{Digest, Sha256};

/// A SHA-256 value.
pub type Hash = [u8; 32];

/// Why a proof could not be made, or does not hold.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The leaf is not in a tree of that size.
    #[error("entry {index} is outside a tree of {size} entries")]
    IndexOutOfRange {
        /// The leaf asked for.
        index: u64,
        /// The size of the tree.
        size: u64,
    },
    /// The first size is zero, about which a proof shows nothing, or larger than the second.
    #[error("there is no consistency proof from size {first} to size {second}")]
    BadSizes {
        /// The older size.
        first: u64,
        /// The newer size.
        second: u64,
    },
    /// The number of hashes does not fit the sizes.
    #[error("the proof has {found} hashes where {expected} are needed")]
    WrongLength {
        /// What the sizes call for.
        expected: usize,
        /// What was given.
        found: usize,
    },
    /// The proof is well formed, but is about another tree.
    #[error("the proof leads to a different root")]
    WrongRoot,
}

/// The hash of a leaf that holds `entry`.
pub fn leaf_hash(entry: &[u8]) -> Hash {
    Sha256::new().chain_update([0]).chain_update(entry).finalize().into()
}

/// The hash of an inner node.
pub fn node_hash(left: &Hash, right: &Hash) -> Hash {
    let mut input = [1; 65];
    input[1..33].copy_from_slice(left);
    input[33..].copy_from_slice(right);
    Sha256::digest(input).into()
}

/// The root of the tree over these leaf hashes. The empty tree's is the SHA-256 of nothing.
pub fn root(leaves: &[Hash]) -> Hash {
    match leaves {
        [] => Sha256::digest([]).into(),
        [leaf] => *leaf,
        _ => {
            let (left, right) = leaves.split_at(split(leaves.len() as u64) as usize);
            node_hash(&root(left), &root(right))
        }
    }
}

/// The largest power of two below `size`, which is at least 2.
fn split(size: u64) -> u64 {
    1 << (size - 1).ilog2()
}

/// The hash over adjacent perfect subtrees, given largest first.
fn fold(subtrees: &[Hash]) -> Hash {
    let from_the_right = subtrees.iter().rev().copied();
    from_the_right.reduce(|right, left| node_hash(&left, &right)).unwrap_or_else(|| root(&[]))
}

fn expect_length(expected: usize, found: usize) -> Result<(), Error> {
    if expected == found { Ok(()) } else { Err(Error::WrongLength { expected, found }) }
}
