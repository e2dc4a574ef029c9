//! Checking proofs.

use crate::plan::{consistency_path, inclusion_path};
use crate::{Error, Hash, expect_length, node_hash};

/// Checks that `leaf` is at `index` in the tree of `size` leaves that has `root`.
///
/// # Errors
/// If the proof does not show that.
pub fn verify_inclusion(
    index: u64,
    size: u64,
    leaf: &Hash,
    proof: &[Hash],
    root: &Hash,
) -> Result<(), Error> {
    same(&root_from_inclusion(index, size, leaf, proof)?, root)
}

/// The root that an inclusion proof leads to. It proves nothing until compared with a signed root.
///
/// # Errors
/// If the index or the proof's length does not fit `size`.
pub fn root_from_inclusion(
    index: u64,
    size: u64,
    leaf: &Hash,
    proof: &[Hash],
) -> Result<Hash, Error> {
    let path = inclusion_path(index, size)?;
    expect_length(path.len(), proof.len())?;
    Ok(path.iter().zip(proof).fold(*leaf, |hash, (leaves, sibling)| {
        if leaves.end <= index { node_hash(sibling, &hash) } else { node_hash(&hash, sibling) }
    }))
}

/// Checks that the tree of `second` leaves extends the tree of `first`.
///
/// # Errors
/// If the proof does not show that, or `first` is zero.
pub fn verify_consistency(
    first: u64,
    second: u64,
    first_root: &Hash,
    second_root: &Hash,
    proof: &[Hash],
) -> Result<(), Error> {
    same(&root_from_consistency(first, second, first_root, proof)?, second_root)
}

/// The root at size `second` that a consistency proof leads to from `first_root`. It proves nothing
/// until compared with a signed root.
///
/// # Errors
/// If the proof does not fit the sizes or does not start from `first_root`.
pub fn root_from_consistency(
    first: u64,
    second: u64,
    first_root: &Hash,
    proof: &[Hash],
) -> Result<Hash, Error> {
    let (seed, path) = consistency_path(first, second)?;
    expect_length(usize::from(seed.is_some()) + path.len(), proof.len())?;
    let (seed, siblings) = proof.split_at(proof.len() - path.len());
    let mut old = *seed.first().unwrap_or(first_root);
    let mut new = old;
    for (leaves, sibling) in path.iter().zip(siblings) {
        if leaves.end < first {
            old = node_hash(sibling, &old);
            new = node_hash(sibling, &new);
        } else {
            new = node_hash(&new, sibling);
        }
    }
    same(&old, first_root)?;
    Ok(new)
}

fn same(computed: &Hash, expected: &Hash) -> Result<(), Error> {
    if computed == expected { Ok(()) } else { Err(Error::WrongRoot) }
}
