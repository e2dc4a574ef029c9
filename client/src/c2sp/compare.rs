//! Having a log show how two of its heads are related.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use tallylog_merkle::tile::{Resource, Tile, WIDTH};
use tallylog_merkle::{Frontier, Node, Plan};
use tallylog_scrapi::c2sp::{Comparison, Prefix, TreeHead};
use tallylog_scrapi::{Hash, Proof, Receipt};

use crate::endpoint::SMALL;
use crate::{Endpoint, Error};

/// Compares the trees of two heads, whose signatures the caller verifies. If their sizes differ,
/// it asks `log` for a consistency receipt, and failing that for tiles, which any C2SP log has.
/// Nothing that `log` says is believed: it must lead to the larger head's root.
///
/// # Errors
/// If the log does not show the larger tree. That proves nothing either way.
pub async fn compare(
    log: &Endpoint,
    one: &TreeHead,
    other: &TreeHead,
) -> Result<Comparison, Error> {
    let (first, second) = if one.size() <= other.size() { (one, other) } else { (other, one) };
    if first.size() == 0 || first.size() == second.size() {
        return Ok(Comparison::of(first, second, None)?);
    }
    match by_receipt(log, first, second).await {
        Err(Error::Refused(_) | Error::Unverified(_)) => {}
        answer => return answer,
    }
    let prefix = prefix_from_tiles(log, first.size(), second.size()).await?;
    Ok(Comparison::of(first, second, Some(prefix))?)
}

async fn by_receipt(
    log: &Endpoint,
    first: &TreeHead,
    second: &TreeHead,
) -> Result<Comparison, Error> {
    let path = format!("consistency?first={}&second={}", first.size(), second.size());
    let receipt = Receipt::parse(&log.get(&path, SMALL).await?)?;
    let Some(Proof::Consistency { path, .. }) = receipt.proof() else {
        return Err(Error::unexpected("the receipt holds no consistency proof"));
    };
    Ok(Comparison::of(first, second, Some(Prefix::from_proof(first, second.size(), path)))?)
}

async fn prefix_from_tiles(log: &Endpoint, first: u64, second: u64) -> Result<Prefix, Error> {
    let unfit = |cause: tallylog_merkle::Error| Error::Unverified(cause.into());
    let plan = Plan::consistency(first, second).map_err(unfit)?;
    let mut tiles = Tiles { log, size: second, fetched: HashMap::new() };
    let older =
        Frontier::new(first, tiles.hashes(&Frontier::nodes(first)).await?).map_err(unfit)?;
    let path = plan.assemble(&tiles.hashes(plan.nodes()).await?).map_err(unfit)?;
    Ok(Prefix::new(older.root(), &path))
}

/// The tiles of the tree of `size` entries, not authenticated.
struct Tiles<'a> {
    log: &'a Endpoint,
    size: u64,
    fetched: HashMap<Tile, Vec<Hash>>,
}

impl Tiles<'_> {
    async fn hashes(&mut self, nodes: &[Node]) -> Result<Vec<Hash>, Error> {
        let short = || Error::unexpected("a tile is shorter than its path says");
        let mut hashes = Vec::with_capacity(nodes.len());
        for node in nodes {
            let tile = Tile::holding(*node, self.size).ok_or_else(short)?;
            let held = match self.fetched.entry(tile) {
                Entry::Occupied(held) => held.into_mut(),
                Entry::Vacant(place) => place.insert(fetch(self.log, tile).await?),
            };
            hashes.push(tile.hash(*node, held).ok_or_else(short)?);
        }
        Ok(hashes)
    }
}

/// A log may delete a partial tile once it has the full one.
async fn fetch(log: &Endpoint, tile: Tile) -> Result<Vec<Hash>, Error> {
    let limit = usize::from(WIDTH) * size_of::<Hash>();
    let mut bytes = log.get(&Resource::Hashes(tile).path(), limit).await;
    if matches!(bytes, Err(Error::Refused(_)))
        && let Some(full) = Tile::new(tile.level(), tile.index(), WIDTH).filter(|f| *f != tile)
    {
        bytes = log.get(&Resource::Hashes(full).path(), limit).await.or(bytes);
    }
    Ok(bytes?.as_chunks().0.to_vec())
}
