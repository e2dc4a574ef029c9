//! The leaves of every issuer's tree: full blocks in one growing file, and the rest in memory.
//!
//! A snapshot holds what is in memory. The blocks are synced before it is written, and what follows
//! them is dropped at the next start, so a crash only means that newer entries are read again.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use tallylog_merkle::{Frontier, root};
use tallylog_scrapi::{Hash, sha256};

const BLOCK_LEAVES: usize = 128;
const BLOCK_BYTES: usize = BLOCK_LEAVES * size_of::<Leaf>();
const SNAPSHOT_LABEL: &[u8] = b"tallylog issuers' trees 1\n";

/// An entry's index, its time and its leaf hash.
#[derive(Clone, Copy)]
pub(crate) struct Leaf([u8; 48]);

/// Where a block is in the file, the index of its last entry, a checksum and its root.
#[derive(Clone, Copy)]
struct Block([u8; 56]);

#[derive(Default)]
struct Tree {
    blocks: Vec<Block>,
    rest: Vec<Leaf>,
}

pub(super) struct Leaves {
    file: File,
    length: u64,
    trees: HashMap<Hash, Tree>,
}

impl Leaf {
    pub fn new(index: u64, time: u64, hash: &Hash) -> Self {
        Self(joined(&[index, time], hash))
    }

    pub fn index(&self) -> u64 {
        number(&self.0, 0)
    }

    pub fn time(&self) -> u64 {
        number(&self.0, 1)
    }

    /// The index and the time, as a page of entries has them.
    pub fn place(&self) -> &[u8] {
        &self.0[..16]
    }

    pub fn hash(&self) -> Hash {
        last_hash(&self.0)
    }
}

impl Leaves {
    /// With the state of a [snapshot](Leaves::snapshot) that starts with `prefix`, or else empty.
    /// Gives whether the snapshot was whole and fits.
    pub fn open(file: File, snapshot: &[u8], prefix: &[u8]) -> io::Result<(Self, bool)> {
        let found = file.metadata()?.len();
        let saved = read_snapshot(snapshot, prefix).filter(|(length, _)| *length <= found);
        let is_restored = saved.is_some();
        let (length, trees) = saved.unwrap_or_default();
        file.set_len(length)?;
        Ok((Self { file, length, trees }, is_restored))
    }

    /// All that is in memory, and the file that must be synced before that is saved.
    pub fn snapshot(&self, prefix: &[u8]) -> io::Result<(Vec<u8>, File)> {
        let mut bytes = [prefix, SNAPSHOT_LABEL, &self.length.to_be_bytes()].concat();
        for (key, Tree { blocks, rest }) in &self.trees {
            bytes.extend(joined::<48>(&[blocks.len() as u64, rest.len() as u64], key));
            blocks.iter().for_each(|block| bytes.extend_from_slice(&block.0));
            rest.iter().for_each(|leaf| bytes.extend_from_slice(&leaf.0));
        }
        Ok((bytes, self.file.try_clone()?))
    }

    /// About how many leaves and blocks a snapshot has at most.
    pub fn snapshot_items(&self) -> u64 {
        self.length / BLOCK_BYTES as u64 + (self.trees.len() * BLOCK_LEAVES) as u64
    }

    pub fn keys(&self) -> Vec<Hash> {
        self.trees.keys().copied().collect()
    }

    pub fn push(&mut self, key: &Hash, leaf: Leaf) -> io::Result<()> {
        let tree = self.trees.entry(*key).or_default();
        tree.rest.push(leaf);
        if tree.rest.len() == BLOCK_LEAVES {
            let bytes: Vec<u8> = tree.rest.iter().flat_map(|leaf| leaf.0).collect();
            self.file.write_all_at(&bytes, self.length)?;
            let hashes: Vec<Hash> = tree.rest.drain(..).map(|leaf| leaf.hash()).collect();
            let numbers = [self.length, leaf.index(), checksum(&bytes)];
            tree.blocks.push(Block(joined(&numbers, &root(&hashes))));
            self.length += BLOCK_BYTES as u64;
        }
        Ok(())
    }

    /// How many of the issuer's entries are among the log's first `size`.
    pub fn count(&self, key: &Hash, size: u64) -> io::Result<u64> {
        let Some(tree) = self.trees.get(key) else { return Ok(0) };
        let whole = tree.blocks.partition_point(|block| number(&block.0, 1) < size);
        let more = self.block(tree, whole)?.partition_point(|leaf| leaf.index() < size);
        Ok((whole * BLOCK_LEAVES + more) as u64)
    }

    /// The issuer's leaves from position `start` to the end of their block.
    pub fn from(&self, key: &Hash, start: u64) -> io::Result<Vec<Leaf>> {
        let Some(tree) = self.trees.get(key) else { return Ok(Vec::new()) };
        let block = self.block(tree, start as usize / BLOCK_LEAVES)?;
        Ok(block.into_iter().skip(start as usize % BLOCK_LEAVES).collect())
    }

    /// The issuer's tree when it had `count` leaves, which it has.
    pub fn frontier(&self, key: &Hash, count: u64) -> io::Result<Frontier> {
        let Some(tree) = self.trees.get(key) else { return Ok(Frontier::default()) };
        let (whole, more) = (count as usize / BLOCK_LEAVES, count as usize % BLOCK_LEAVES);
        let mut upper = Frontier::default();
        tree.blocks[..whole].iter().for_each(|block| upper.push(last_hash(&block.0)));
        let frontier = Frontier::new(count - more as u64, upper.hashes().to_vec());
        let mut frontier = frontier.map_err(io::Error::other)?;
        self.block(tree, whole)?[..more].iter().for_each(|leaf| frontier.push(leaf.hash()));
        Ok(frontier)
    }

    fn block(&self, tree: &Tree, position: usize) -> io::Result<Vec<Leaf>> {
        let Some(Block(block)) = tree.blocks.get(position) else {
            return Ok(if position == tree.blocks.len() { tree.rest.clone() } else { Vec::new() });
        };
        let mut bytes = [0; BLOCK_BYTES];
        self.file.read_exact_at(&mut bytes, number(block, 0))?;
        if checksum(&bytes) != number(block, 2) {
            return Err(io::Error::other("a block of leaves fails its checksum"));
        }
        Ok(bytes.as_chunks().0.iter().copied().map(Leaf).collect())
    }
}

/// A snapshot as it is saved.
pub(super) fn sealed(mut snapshot: Vec<u8>) -> Vec<u8> {
    snapshot.extend(sha256(&snapshot));
    snapshot
}

fn read_snapshot(saved: &[u8], prefix: &[u8]) -> Option<(u64, HashMap<Hash, Tree>)> {
    let (bytes, _) = saved.split_last_chunk().filter(|(bytes, sum)| sha256(bytes) == **sum)?;
    let bytes = bytes.strip_prefix(prefix)?.strip_prefix(SNAPSHOT_LABEL)?;
    let (length, mut bytes) = bytes.split_first_chunk::<8>()?;
    let mut trees = HashMap::new();
    while let Some(header) = bytes.split_off(..48) {
        let blocks = bytes.split_off(..number(header, 0) as usize * size_of::<Block>())?;
        let rest = bytes.split_off(..number(header, 1) as usize * size_of::<Leaf>())?;
        let blocks = blocks.as_chunks().0.iter().copied().map(Block).collect();
        let rest = rest.as_chunks().0.iter().copied().map(Leaf).collect();
        trees.insert(last_hash(header), Tree { blocks, rest });
    }
    Some((u64::from_be_bytes(*length), trees))
}

fn joined<const BYTES: usize>(numbers: &[u64], hash: &Hash) -> [u8; BYTES] {
    let mut bytes = [0; BYTES];
    let (start, end) = bytes.split_at_mut(BYTES - hash.len());
    for (place, number) in start.as_chunks_mut().0.iter_mut().zip(numbers) {
        *place = number.to_be_bytes();
    }
    end.copy_from_slice(hash);
    bytes
}

fn number(bytes: &[u8], position: usize) -> u64 {
    u64::from_be_bytes(bytes.as_chunks().0[position])
}

fn last_hash(bytes: &[u8]) -> Hash {
    *bytes.last_chunk().expect("each record ends with a hash")
}

fn checksum(bytes: &[u8]) -> u64 {
    number(&sha256(bytes), 0)
}
