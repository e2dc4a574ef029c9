//! Where hashes lie in C2SP tlog-tiles, and the paths that name the tiles.

use crate::{Hash, Node, root};

/// The tree levels that one tile level spans.
pub const HEIGHT: u8 = 8;
/// The hashes in a full tile.
pub const WIDTH: u16 = 1 << HEIGHT;

/// Up to 256 adjacent hashes of tree level `8 * level`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Tile {
    level: u8,
    index: u64,
    width: u16,
}

/// What a path under `tile/` names.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Resource {
    /// The hashes of a tile.
    Hashes(Tile),
    /// The entries under a tile of level 0.
    Entries(Tile),
}

impl Tile {
    /// `None` unless the width is 1 to 256 and the tile fits a tree of fewer than 2^64 leaves.
    pub fn new(level: u8, index: u64, width: u16) -> Option<Self> {
        let hashes = index.checked_mul(WIDTH.into())?.checked_add(width.into())?;
        hashes.checked_mul(1u64.checked_shl(u32::from(level) * u32::from(HEIGHT))?)?;
        (1..=WIDTH).contains(&width).then_some(Self { level, index, width })
    }

    /// The tile from which `node` is computed, as wide as it is in a tree of `size` leaves. `None`
    /// if that tree does not cover the node.
    pub fn holding(node: Node, size: u64) -> Option<Self> {
        if node.level >= 64 || node.end() > size {
            return None;
        }
        let level = node.level / HEIGHT;
        let index = node.index >> (HEIGHT - node.level % HEIGHT);
        let width = (size >> (level * HEIGHT)) - index * u64::from(WIDTH);
        Self::new(level, index, width.min(WIDTH.into()) as u16)
    }

    /// The tile level.
    pub fn level(self) -> u8 {
        self.level
    }

    /// The position within the tile level.
    pub fn index(self) -> u64 {
        self.index
    }

    /// The number of hashes.
    pub fn width(self) -> u16 {
        self.width
    }

    /// The nodes whose hashes the tile holds, in order.
    pub fn nodes(self) -> impl Iterator<Item = Node> {
        let first = self.index * u64::from(WIDTH);
        let level = self.level * HEIGHT;
        (first..first + u64::from(self.width)).map(move |index| Node { level, index })
    }

    /// The smallest tree size that has this tile.
    pub fn end(self) -> u64 {
        (self.index * u64::from(WIDTH) + u64::from(self.width)) << (self.level * HEIGHT)
    }

    /// The hash of `node` from this tile's `hashes`; `None` if they do not cover it.
    pub fn hash(self, node: Node, hashes: &[Hash]) -> Option<Hash> {
        let height = node.level.checked_sub(self.level * HEIGHT).filter(|up| *up <= HEIGHT)?;
        let first = node.index.checked_mul(1 << height)?;
        let from = usize::try_from(first.checked_sub(self.index * u64::from(WIDTH))?).ok()?;
        hashes.get(from..from.checked_add(1 << height)?).map(root)
    }
}

impl Resource {
    /// Reads a path such as `tile/0/x001/234.p/7`. Each resource has exactly one spelling.
    pub fn parse(path: &str) -> Option<Self> {
        let (level, rest) = path.strip_prefix("tile/")?.split_once('/')?;
        let (index, width) = match rest.split_once(".p/") {
            Some((index, width)) => (index, width.parse().ok()?),
            None => (rest, WIDTH),
        };
        let index = index.replace(['x', '/'], "").parse().ok()?;
        let resource = match level {
            "entries" => Self::Entries(Tile::new(0, index, width)?),
            level => Self::Hashes(Tile::new(level.parse().ok()?, index, width)?),
        };
        (resource.path() == path).then_some(resource)
    }

    /// The path below the log's prefix.
    pub fn path(self) -> String {
        let (level, tile) = match self {
            Self::Hashes(tile) => (tile.level.to_string(), tile),
            Self::Entries(tile) => ("entries".to_owned(), tile),
        };
        let mut index = format!("{:03}", tile.index % 1000);
        let mut rest = tile.index / 1000;
        while rest > 0 {
            index = format!("x{:03}/{index}", rest % 1000);
            rest /= 1000;
        }
        match tile.width {
            WIDTH => format!("tile/{level}/{index}"),
            width => format!("tile/{level}/{index}.p/{width}"),
        }
    }
}
