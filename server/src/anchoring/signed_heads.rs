//! Heads as CertNode receipts.
//!
//! Anyone may ask for any head, and the receipt key is the one that registration waits for. So a
//! receipt is kept once it is signed, and earlier heads get only a part of the key's time.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::Value;
use tallylog_evidence::certnode::tree;
use tallylog_scrapi::SignedHead;

use crate::Error;
use crate::log::{Log, View};
use crate::problem::Failure;

const KEPT: usize = 256;
/// After signing an earlier head, the key is left alone for this many times as long as that took.
const REST: u32 = 3;
/// How far the key's use may run ahead of that, so that one request can have two heads signed.
const BURST: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct SignedHeads {
    /// The one that was last asked for comes first.
    kept: Mutex<VecDeque<(SignedHead, Value)>>,
    /// When the key's rest is over. Held while signing, so that no head is signed twice.
    rested_at: Mutex<Option<Instant>>,
}

impl SignedHeads {
    /// This blocks.
    pub fn sign(&self, head: SignedHead, log: &Log, view: &View) -> Result<Value, Failure> {
        log.may_sign()?;
        if let Some(receipt) = self.find(&head) {
            return Ok(receipt);
        }
        let mut rested_at = self.rested_at.lock();
        if let Some(receipt) = self.find(&head) {
            return Ok(receipt);
        }
        let (started, is_earlier) = (Instant::now(), head != view.head);
        if is_earlier && rested_at.is_some_and(|at| at > started + BURST) {
            let detail = "the log has signed many earlier heads just now; try again in a moment";
            return Err(Failure::new(429, "Too Many Requests", detail));
        }
        // Whoever can write to the store must not get a head of their own signed here.
        let verified =
            view.rules.policy.trust().verify_head(head.clone()).map_err(Error::damaged)?;
        let receipt = tree::sign_head(&verified, &*view.rules.receipt);
        if is_earlier {
            let from = rested_at.map_or(started, |at| at.max(started));
            *rested_at = Some(from + started.elapsed() * (1 + REST));
        }
        let receipt = receipt.map_err(|error| {
            tracing::error!(%error, "a head could not be signed as a CertNode receipt");
            Failure::unavailable("the log cannot use one of its keys now; try again later")
        })?;
        let mut kept = self.kept.lock();
        kept.push_front((head, receipt.clone()));
        kept.truncate(KEPT);
        Ok(receipt)
    }

    /// A head carries the key changes, so none that was kept outlasts a change of the receipt key.
    fn find(&self, head: &SignedHead) -> Option<Value> {
        let mut kept = self.kept.lock();
        let at = kept.iter().position(|(known, _)| known == head)?;
        kept.make_contiguous()[..=at].rotate_right(1);
        Some(kept[0].1.clone())
    }
}
