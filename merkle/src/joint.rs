//! Proving several leaves with one path.

use std::ops::Range;

use crate::plan::joint_path;
use crate::{Error, Hash, expect_length, node_hash, split};

/// Checks that the tree of `size` leaves has each of `leaves`, given with ascending indexes. The
/// `path` is from [`Plan::joint`](crate::Plan::joint).
///
/// # Errors
/// If the indexes do not ascend within the tree, or the path does not lead to `root`.
pub fn verify_joint(
    leaves: &[(u64, Hash)],
    size: u64,
    path: &[Hash],
    root: &Hash,
) -> Result<(), Error> {
    let indexes: Vec<u64> = leaves.iter().map(|(index, _)| *index).collect();
    expect_length(joint_path(&indexes, size)?.len(), path.len())?;
    let found = hash_over(0..size, leaves, &mut path.iter());
    if found == Some(*root) { Ok(()) } else { Err(Error::WrongRoot) }
}

fn hash_over<'a>(
    subtree: Range<u64>,
    held: &[(u64, Hash)],
    path: &mut impl Iterator<Item = &'a Hash>,
) -> Option<Hash> {
    match held {
        [] => path.next().copied(),
        [(_, leaf)] if subtree.end - subtree.start == 1 => Some(*leaf),
        _ => {
            let middle = subtree.start + split(subtree.end - subtree.start);
            let (left, right) = held.split_at(held.partition_point(|(index, _)| *index < middle));
            let left = hash_over(subtree.start..middle, left, path)?;
            Some(node_hash(&left, &hash_over(middle..subtree.end, right, path)?))
        }
    }
}

#[test]
fn every_subset_of_a_small_tree_is_proved_and_no_change_to_its_proof() {
    use crate::{Node, Plan, leaf_hash, root};
    for size in 1..=9_u64 {
        let all: Vec<Hash> = (0..size).map(|index| leaf_hash(&index.to_le_bytes())).collect();
        let under =
            |node: &Node| root(&all[(node.index << node.level) as usize..node.end() as usize]);
        for subset in 0..1 << size {
            let indexes: Vec<u64> = (0..size).filter(|index| subset >> index & 1 == 1).collect();
            let plan = Plan::joint(&indexes, size).unwrap();
            let path = plan.assemble(&Vec::from_iter(plan.nodes().iter().map(under))).unwrap();
            let leaves: Vec<_> = indexes.iter().map(|at| (*at, all[*at as usize])).collect();
            let holds =
                |leaves: &[_], path: &[_]| verify_joint(leaves, size, path, &root(&all)).is_ok();
            assert!(holds(&leaves, &path));
            assert!(!holds(&leaves, &[&path[..], &all[..1]].concat()));
            for at in 0..path.len() {
                let mut changed = path.clone();
                changed[at][0] ^= 1;
                assert!(!holds(&leaves, &changed));
            }
            for at in 0..leaves.len() {
                let [mut changed, mut moved, mut twice] = [(); 3].map(|()| leaves.clone());
                changed[at].1[0] ^= 1;
                moved[at].0 += 1;
                twice.insert(at, leaves[at]);
                assert!(![changed, moved, twice].iter().any(|leaves| holds(leaves, &path)));
            }
        }
    }
}
