//! The memory that requests in flight may take together, shared among their senders.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::problem::Failure;

/// A request up to this size is a small one.
const SMALL: usize = 64 << 10;

pub(super) struct Memory {
    capacity: usize,
    used: Mutex<Used>,
}

#[derive(Default)]
struct Used {
    total: usize,
    by_sender: HashMap<Option<IpAddr>, usize>,
}

/// One request's part of it, given back on drop.
pub(crate) struct MemoryShare {
    memory: Arc<Memory>,
    /// `None` for the server itself.
    sender: Option<IpAddr>,
    bytes: usize,
}

impl Memory {
    pub fn new(capacity: usize) -> Arc<Self> {
        Arc::new(Self { capacity, used: Mutex::default() })
    }

    pub fn take(
        self: &Arc<Self>,
        sender: Option<IpAddr>,
        bytes: usize,
    ) -> Result<MemoryShare, Failure> {
        let mut share = MemoryShare { memory: self.clone(), sender, bytes: 0 };
        share.grow(bytes).map(|()| share)
    }

    pub fn in_use(&self) -> usize {
        self.used.lock().total
    }
}

impl MemoryShare {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// A sender's requests get three quarters of what other senders leave, so some is always left
    /// for the next. Small ones get an eighth more, for honest clients behind the same address. A
    /// sender's only request may take all, or the largest that the limits allow might never fit.
    pub fn grow(&mut self, more: usize) -> Result<(), Failure> {
        let used = &mut *self.memory.used.lock();
        let own = used.by_sender.get(&self.sender).copied().unwrap_or(0);
        let left = self.memory.capacity - (used.total - own);
        let allowed = match self.bytes + more {
            _ if own == self.bytes => left,
            ..=SMALL => left - left / 8,
            _ => left - left / 4,
        };
        if own + more > allowed {
            return Err(Failure::unavailable("the log is overloaded; try again in a moment"));
        }
        used.by_sender.insert(self.sender, own + more);
        used.total += more;
        self.bytes += more;
        Ok(())
    }
}

impl Drop for MemoryShare {
    fn drop(&mut self) {
        let used = &mut *self.memory.used.lock();
        used.total -= self.bytes;
        if let Some(own) = used.by_sender.remove(&self.sender).filter(|own| *own > self.bytes) {
            used.by_sender.insert(self.sender, own - self.bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    #[test]
    fn each_greedy_sender_leaves_some_and_all_is_given_back() {
        let memory = Memory::new(64 * MIB);
        let take = |sender: u8, bytes| memory.take(Some([192, 0, 2, sender].into()), bytes).ok();
        let fill = |sender, bytes| Vec::from_iter(std::iter::from_fn(|| take(sender, bytes)));
        let held = [fill(1, MIB), fill(2, MIB), fill(2, SMALL)];
        assert_eq!(held.each_ref().map(Vec::len), [48, 12, 32]);
        assert!(take(3, 2 * MIB + 1).is_none() && take(3, 2 * MIB).is_some());
        drop(held);
        assert_eq!((memory.in_use(), memory.used.lock().by_sender.len()), (0, 0));
        assert!(take(1, 64 * MIB).is_some());
    }
}
