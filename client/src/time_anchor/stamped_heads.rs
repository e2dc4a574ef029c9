//! Fetching the log's stamped heads.

use std::ops::Range;

use tallylog_scrapi::{Proof, Receipt, VerifiedHead};

use super::StampedHead;
use crate::endpoint::{LARGE, SMALL};
use crate::{Client, Error};

/// The most stamped heads fetched for one range.
const MAX_STAMPS: usize = 256;

impl Client {
    /// The stamped heads that date `entries`: each that ends among them, and the first that covers
    /// them all. Each is proved to be part of `head`'s tree and carries that proof; their tokens are
    /// left to [`StampedHead::verify`]. Of more than 256, the first 255 and the last are given.
    ///
    /// That there are no others is the log's word.
    ///
    /// # Errors
    /// If the log cannot be reached, or gives a head that `head` does not extend.
    pub async fn stamped_heads(
        &self,
        entries: Range<u64>,
        head: &VerifiedHead,
    ) -> Result<Vec<StampedHead>, Error> {
        let mut stamps = Vec::new();
        let mut covered = entries.start;
        while covered < entries.end && stamps.len() < MAX_STAMPS {
            let (start, count) = match MAX_STAMPS - 1 - stamps.len() {
                0 => (entries.end, 1),
                room => (covered + 1, room),
            };
            let page = self.stamps_from(start, count).await?;
            if page.is_empty() {
                break;
            }
            for stamp in page.into_iter().take(count) {
                let size = stamp.head().claims().size;
                if size <= covered {
                    return Err(Error::unexpected("the stamped heads are out of order"));
                }
                if covered >= entries.end || size > head.claims().size {
                    return Ok(stamps);
                }
                covered = size;
                stamps.push(self.link(stamp, head).await?);
            }
        }
        Ok(stamps)
    }

    async fn stamps_from(&self, size: u64, count: usize) -> Result<Vec<StampedHead>, Error> {
        let page =
            self.endpoint.get(&format!("timestamps?start={size}&count={count}"), LARGE).await?;
        let lines = page.split(|byte| *byte == b'\n').filter(|line| !line.is_empty());
        lines
            .map(|line| StampedHead::parse(line).map_err(|bad| Error::unexpected(bad.to_string())))
            .collect()
    }

    async fn link(&self, stamp: StampedHead, head: &VerifiedHead) -> Result<StampedHead, Error> {
        let (old, new) = (stamp.head().claims(), head.claims());
        let mut path = Vec::new();
        if old.size < new.size {
            let route = format!("consistency?first={}&second={}", old.size, new.size);
            let receipt = Receipt::parse(&self.endpoint.get(&route, SMALL).await?)?;
            if let Some(Proof::Consistency { path: proof, .. }) = receipt.proof() {
                path.clone_from(proof);
            }
        }
        tallylog_merkle::verify_consistency(old.size, new.size, &old.root, &new.root, &path)
            .map_err(|cause| {
                Error::unexpected(format!("the stamped head of size {}: {cause}", old.size))
            })?;
        Ok(stamp.linked_to(new.size, path))
    }
}
