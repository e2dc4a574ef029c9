//! The arithmetic against other people's implementations and vectors.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

#[path = "../../tests/e2e/support/outside.rs"]
mod outside;

use std::collections::HashMap;
use std::fs;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ct_merkle::mem_backed_tree::MemoryBackedTree;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::Value;
use sha2::{Digest, Sha256};
use tallylog_merkle::tile::{Resource, Tile};
use tallylog_merkle::{
    Frontier, Hash, Node, Plan, leaf_hash, node_hash, root, verify_consistency, verify_inclusion,
};

/// Our tree beside an independent one.
#[derive(Default)]
struct Trees {
    frontier: Frontier,
    nodes: HashMap<Node, Hash>,
    /// By size, from 1.
    roots: HashMap<u64, Hash>,
    theirs: MemoryBackedTree<Sha256, [u8; 8]>,
}

impl Trees {
    fn of(size: u64) -> Self {
        let mut trees = Self::default();
        trees.grow_to(size);
        trees
    }

    fn grow_to(&mut self, size: u64) {
        for index in self.frontier.size()..size {
            self.theirs.push(index.to_be_bytes());
            self.frontier.push_with(leaf(index), |node, hash| _ = self.nodes.insert(node, *hash));
            self.roots.insert(index + 1, self.frontier.root());
        }
        assert_eq!(self.frontier.root(), self.theirs.root().as_bytes()[..], "size {size}");
    }

    fn prove(&self, plan: Plan) -> Vec<Hash> {
        plan.assemble(&plan.nodes().iter().map(|node| self.nodes[node]).collect::<Vec<_>>())
            .unwrap()
    }

    /// Both proofs that end at entry `first - 1`, under the whole tree.
    fn agree(&self, first: u64) {
        let (size, root, index) = (self.frontier.size(), self.frontier.root(), first - 1);
        let path = self.prove(Plan::inclusion(index, size).unwrap());
        assert_eq!(path.concat(), self.theirs.prove_inclusion(index as usize).as_bytes());
        verify_inclusion(index, size, &leaf(index), &path, &root).unwrap();
        let path = self.prove(Plan::consistency(first, size).unwrap());
        assert_eq!(
            path.concat(),
            self.theirs.prove_consistency((size - first) as usize).as_bytes()
        );
        verify_consistency(first, size, &self.roots[&first], &root, &path).unwrap();
    }
}

fn leaf(index: u64) -> Hash {
    leaf_hash(&index.to_be_bytes())
}

#[test]
fn every_pair_of_sizes_to_300_agrees_with_ct_merkle() {
    let mut trees = Trees::default();
    for size in 1..=300 {
        trees.grow_to(size);
        (1..=size).for_each(|first| trees.agree(first));
    }
}

#[test]
fn sizes_around_65536_agree_with_ct_merkle() {
    let mut trees = Trees::default();
    for size in 65_533..=65_539 {
        trees.grow_to(size);
        let firsts = [1, 2, 255, 256, 257, 32_767, 32_768, 32_769, 43_691];
        firsts.into_iter().chain(65_530..=size).for_each(|first| trees.agree(first));
    }
}

#[test]
fn roots_agree_with_rs_merkle() {
    #[derive(Clone)]
    struct Rfc6962;
    impl rs_merkle::Hasher for Rfc6962 {
        type Hash = Hash;
        fn hash(data: &[u8]) -> Hash {
            Sha256::digest([&[1], data].concat()).into()
        }
    }
    let leaves: Vec<_> = (0..130).map(leaf).collect();
    for size in 1..=leaves.len() {
        let theirs = rs_merkle::MerkleTree::<Rfc6962>::from_leaves(&leaves[..size]);
        assert_eq!(Some(root(&leaves[..size])), theirs.root());
    }
    assert_eq!(root(&[]), <Hash>::from(Sha256::digest([])));
    assert_eq!(Frontier::default().root(), root(&[]));
    assert_eq!(root(&leaves[..2]), node_hash(&leaves[0], &leaves[1]));
}

#[test]
fn no_altered_proof_verifies() {
    let altered = |path: &[Hash]| {
        let flips = (0..path.len()).map(|at| {
            let mut path = path.to_vec();
            path[at][at] ^= 1;
            path
        });
        let shorter = path.split_last().map(|(_, rest)| rest.to_vec());
        flips.chain(shorter).chain([[path, &[[0; 32]]].concat()]).collect::<Vec<_>>()
    };
    for size in 1..=33 {
        let trees = Trees::of(size);
        let root = trees.frontier.root();
        for index in 0..size {
            let path = trees.prove(Plan::inclusion(index, size).unwrap());
            assert!(verify_inclusion(index ^ 1, size, &leaf(index), &path, &root).is_err());
            assert!(verify_inclusion(index, size, &leaf(index + 1), &path, &root).is_err());
            for path in altered(&path) {
                assert!(verify_inclusion(index, size, &leaf(index), &path, &root).is_err());
            }
            let (first, old) = (index + 1, trees.roots[&(index + 1)]);
            let path = trees.prove(Plan::consistency(first, size).unwrap());
            assert!(verify_consistency(first, size, &[7; 32], &root, &path).is_err());
            assert!(verify_consistency(first, size, &old, &[7; 32], &path).is_err());
            for path in altered(&path) {
                assert!(verify_consistency(first, size, &old, &root, &path).is_err());
            }
        }
    }
}

#[test]
fn the_transparency_dev_vectors_give_their_results() {
    let Some(folder) = outside::vectors("merkle") else { return };
    let mut paths = vec![folder];
    let mut checked = 0;
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            paths.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|extension| extension == "json") {
            let vector: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
            assert_eq!(Some(!holds(&vector)), vector["wantErr"].as_bool(), "{}", path.display());
            checked += 1;
        }
    }
    assert_eq!(checked, 196);
}

fn holds(vector: &Value) -> bool {
    // Our types have no hash of another length. Its SHA-256 stands in, which keeps equal ones equal.
    // An empty leaf hash is no hash at all.
    let hash = |value: &Value| {
        let bytes = BASE64_STANDARD.decode(value.as_str().unwrap_or_default()).unwrap();
        Hash::try_from(bytes.as_slice()).unwrap_or_else(|_| Sha256::digest(bytes).into())
    };
    let number = |name: &str| vector[name].as_u64().unwrap();
    let path: Vec<_> = vector["proof"].as_array().into_iter().flatten().map(hash).collect();
    if vector.get("size1").is_some() {
        let (old, new) = (hash(&vector["root1"]), hash(&vector["root2"]));
        verify_consistency(number("size1"), number("size2"), &old, &new, &path).is_ok()
    } else {
        let (leaf, root) = (hash(&vector["leafHash"]), hash(&vector["root"]));
        vector["leafHash"].as_str().is_some_and(|leaf| !leaf.is_empty())
            && verify_inclusion(number("leafIdx"), number("treeSize"), &leaf, &path, &root).is_ok()
    }
}

#[test]
fn tile_paths_have_one_spelling() {
    let tile = Tile::new(0, 1_234_067, 8).unwrap();
    assert_eq!(Resource::Hashes(tile).path(), "tile/0/x001/x234/067.p/8");
    assert_eq!(Resource::parse("tile/entries/x001/x234/067.p/8"), Some(Resource::Entries(tile)));
    for path in [
        "tile/0/1",
        "tile/00/001",
        "tile/0/x000/001",
        "tile/0/001.p/256",
        "tile/0/001.p/0",
        "tile/8/000",
    ] {
        assert_eq!(Resource::parse(path), None, "{path}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(6962), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_batch_proves_its_own_leaves(start in 0..300u64, count in 1..70u64) {
        let mut trees = Trees::of(start);
        let before = trees.frontier.clone();
        let batch = before.extended(&(start..start + count).map(leaf).collect::<Vec<_>>());
        trees.grow_to(start + count);
        prop_assert_eq!(batch.frontier(), &trees.frontier);
        for index in start..start + count {
            prop_assert_eq!(batch.inclusion(index), Some(trees.prove(Plan::inclusion(index, start + count).unwrap())));
        }
        prop_assert_eq!(Frontier::before(start, start + count, &batch.inclusion(start).unwrap()), Ok(before));
        prop_assert_eq!(batch.inclusion(start + count), None);
    }

    #[test]
    fn tiles_hold_every_node(size in 1..700u64) {
        let trees = Trees::of(size);
        for (node, hash) in trees.nodes.iter().filter(|(node, _)| node.level > 3 || node.index % 61 == 0) {
            let tile = Tile::holding(*node, size).unwrap();
            let hashes: Vec<_> = tile.nodes().map(|node| trees.nodes[&node]).collect();
            prop_assert_eq!(tile.hash(*node, &hashes), Some(*hash));
        }
        prop_assert_eq!(Tile::holding(Node { level: 0, index: size }, size), None);
    }

    #[test]
    fn a_proof_reads_few_nodes_at_any_size(size in 1..=u64::MAX, at in any::<u64>()) {
        let limit = 2 * (size.ilog2() as usize + 1);
        prop_assert!(Plan::inclusion(at % size, size).unwrap().nodes().len() <= limit);
        prop_assert!(Plan::consistency(at % size + 1, size).unwrap().nodes().len() <= limit);
    }
}
