//! The tree again, by `rs_merkle`, so that a check does not rest on the code that it checks.

use rs_merkle::algorithms::Sha256;
use rs_merkle::{Hasher, MerkleTree};
use tallylog_merkle::{Hash, Node};

use crate::NewEntry;
use crate::tree::LOWEST_KEPT;

const TILE_HEIGHT: u8 = 4;

/// The unfinished tile at every fourth level.
#[derive(Default)]
pub(crate) struct SecondTree {
    size: u64,
    tiles: Vec<Vec<Hash>>,
}

impl SecondTree {
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Adds an entry, and puts the nodes that it completes and that stores keep into `completed`.
    pub fn push(&mut self, new: &NewEntry, completed: &mut Vec<(Node, Hash)>) {
        self.size += 1;
        let is_gone = new.entry.is_forgotten();
        let digest = if is_gone { new.digest } else { Sha256::hash(&new.entry.statement) };
        let mut hash = Sha256::hash(&[&[0], &digest[..]].concat());
        for (place, base) in (0..).zip((0..).step_by(TILE_HEIGHT.into())) {
            if self.tiles.len() == place {
                self.tiles.push(Vec::new());
            }
            let tile = &mut self.tiles[place];
            tile.push(hash);
            let heights = (0..TILE_HEIGHT).filter(|height| tile.len().is_multiple_of(1 << height));
            for height in heights.filter(|height| base + height >= LOWEST_KEPT) {
                let node = Node { level: base + height, index: (self.size >> (base + height)) - 1 };
                completed
                    .extend(root(&tile[tile.len() - (1 << height)..]).map(|hash| (node, hash)));
            }
            let full = (tile.len() == 1 << TILE_HEIGHT).then(|| root(tile)).flatten();
            let Some(full) = full else { return };
            tile.clear();
            hash = full;
        }
    }

    /// RFC 6962 carries a node without a sibling upwards, so the root over a short tile counts as
    /// one more hash of the tile above.
    pub fn root(&self) -> Option<Hash> {
        self.tiles.iter().fold(None, |below, tile| root(&[tile, below.as_slice()].concat()))
    }
}

fn root(hashes: &[Hash]) -> Option<Hash> {
    match hashes {
        [] | [_] => hashes.first().copied(),
        _ => MerkleTree::<Rfc6962>::from_leaves(hashes).root(),
    }
}

#[derive(Clone)]
struct Rfc6962;

impl Hasher for Rfc6962 {
    type Hash = Hash;

    /// `rs_merkle` calls this only with two children.
    fn hash(children: &[u8]) -> Hash {
        Sha256::hash(&[&[1], children].concat())
    }
}
