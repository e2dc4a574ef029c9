//! Reading heads, proofs and statements out of the store. All of these block.

use tallylog_merkle::{Plan, verify_consistency};
use tallylog_scrapi::{EntryId, Hash, SignedHead, Trust};
use tallylog_store::{Head, time};

use super::view::read_frontier;
use super::{Log, View};
use crate::Error;
use crate::problem::Failure;

impl View {
    /// The receipt for an entry of the batch that made this state. It reads nothing.
    pub fn batch_receipt(&self, index: u64) -> Option<Vec<u8>> {
        Some(self.head.inclusion_receipt(index, &self.batch.as_ref()?.inclusion(index)?))
    }
}

impl Log {
    /// The index of an entry among the first `size`.
    pub fn index_of(&self, id: EntryId, size: u64) -> Result<u64, Failure> {
        let index = match id {
            EntryId::Index(index) => Some(index),
            EntryId::Digest(digest) => self.store.find(&[digest])?.pop().flatten(),
        };
        let missing =
            || Failure::not_found(format!("there is no entry {id} among the log's {size}"));
        index.filter(|index| *index < size).ok_or_else(missing)
    }

    /// The receipt under `head` for an entry that it covers.
    pub fn receipt(&self, index: u64, head: &SignedHead) -> Result<Vec<u8>, Error> {
        Ok(head.inclusion_receipt(index, &self.inclusion_path(index, head.claims().size)?))
    }

    /// The proof of `index` in the tree of `size` entries, which the log covers.
    pub fn inclusion_path(&self, index: u64, size: u64) -> Result<Vec<Hash>, Error> {
        self.prove(Plan::inclusion(index, size))
    }

    /// One proof of all these ascending indexes in the tree of `size` entries.
    pub fn joint_path(&self, indexes: &[u64], size: u64) -> Result<Vec<Hash>, Error> {
        self.prove(Plan::joint(indexes, size))
    }

    /// The proof between two sizes that the log covers, in order. It is empty from size 0.
    pub fn consistency_path(&self, first: u64, second: u64) -> Result<Vec<Hash>, Error> {
        if first == 0 { Ok(Vec::new()) } else { self.prove(Plan::consistency(first, second)) }
    }

    /// Whether the tree of `size` entries with this `root` is `view`'s, or one that it extends.
    pub fn holds_tree(&self, size: u64, root: &Hash, view: &View) -> Result<bool, Error> {
        Ok(size <= view.size() && read_frontier(&*self.store, size)?.root() == *root)
    }

    /// The head of exactly `size` entries, or with `None` the newest.
    pub fn head_of_size(&self, size: Option<u64>, view: &View) -> Result<SignedHead, Failure> {
        let Some(size) = size.filter(|size| *size != view.size()) else {
            return Ok(view.head.clone());
        };
        let head = self.head_covering(size, view)?;
        match head.claims().size {
            found if found == size => Ok(head),
            next => Err(Failure::not_found(format!(
                "no head was signed at size {size}; the next is at {next}"
            ))),
        }
    }

    /// The first head of `size` entries or more.
    pub fn head_covering(&self, size: u64, view: &View) -> Result<SignedHead, Failure> {
        let stored = if size <= view.size() { self.store.head_covering(size)? } else { None };
        let missing = || Failure::not_found(format!("the log has only {} entries", view.size()));
        self.released(&stored.ok_or_else(missing)?, view)
    }

    /// The largest head whose time is at most `time`.
    pub fn head_at(&self, time: u64, view: &View) -> Result<SignedHead, Failure> {
        if time >= view.head.claims().time {
            return Ok(view.head.clone());
        }
        let missing = || Failure::not_found(format!("the log had no head yet at {time}"));
        self.released(&self.stored_head_at(time, view)?.ok_or_else(missing)?, view)
    }

    /// The same among the stored heads. Their times rise only from one clock reset to the next.
    pub fn stored_head_at(&self, seconds: u64, view: &View) -> Result<Option<Head>, Error> {
        for resets in (0..=view.rules.policy.clock_resets().len()).rev() {
            let head = self.store.head_at(time::stored(resets, seconds))?;
            if head.as_ref().is_none_or(|head| time::resets(head.time) == resets) {
                return Ok(head);
            }
        }
        Ok(None)
    }

    /// Up to `count` heads larger than `start`, each the last of its second, until that of size `end`.
    pub fn last_heads(
        &self,
        mut start: u64,
        end: Option<u64>,
        count: usize,
        view: &View,
    ) -> Result<Vec<SignedHead>, Failure> {
        let end = self.head_of_size(end, view)?.claims().size;
        let covering =
            |size| self.store.head_covering(size)?.ok_or(tallylog_store::Error::OutOfRange);
        let mut heads = Vec::new();
        while start < end && heads.len() < count {
            let first = covering(start + 1)?;
            let last = match self.store.head_at(first.time)?.filter(|last| last.size > first.size) {
                Some(last) if last.size > end => covering(end)?,
                last => last.unwrap_or(first),
            };
            start = last.size;
            heads.push(self.released(&last, view)?);
        }
        Ok(heads)
    }

    /// A stored head as verifiers need it. One whose key was revoked is signed again as it was.
    fn released(&self, stored: &Head, view: &View) -> Result<SignedHead, Failure> {
        let mut head = SignedHead::parse(&stored.signed).map_err(Error::damaged)?;
        let key = head.kid().and_then(|kid| view.rules.policy.log_keys().find(kid));
        if let Some(revoked) = key.filter(|key| !key.jwk.is_usable()) {
            self.may_sign()?;
            // Someone who can only write to the store cannot make the old signature, and a thief of
            // the old key cannot change the tree.
            Trust::from(revoked.jwk.key.clone())
                .verify_head(head.clone())
                .map_err(Error::damaged)?;
            let (claims, newest) = (head.claims(), view.head.claims());
            let path = self.consistency_path(claims.size, newest.size)?;
            verify_consistency(claims.size, newest.size, &claims.root, &newest.root, &path)
                .map_err(|_| Error::damaged("an old head does not match the tree"))?;
            head = SignedHead::sign(claims.clone(), &*view.rules.receipt).map_err(Error::Key)?;
        }
        Ok(head.with_key_changes(view.rules.key_changes.clone()))
    }

    fn prove(&self, plan: Result<Plan, tallylog_merkle::Error>) -> Result<Vec<Hash>, Error> {
        let plan = plan.map_err(|_| tallylog_store::Error::OutOfRange)?;
        plan.assemble(&self.store.nodes(plan.nodes())?).map_err(Error::damaged)
    }
}
