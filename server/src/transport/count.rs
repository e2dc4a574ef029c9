//! The count of open connections, in all and from each address.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use tallylog_scrapi::Problem;

use crate::limits::Limits;

/// Connections past a limit that stay open long enough to be told so. Any more are just closed.
const MAX_REFUSING: usize = 256;

pub(super) struct ConnectionCount {
    total: usize,
    per_address: usize,
    taken: Mutex<Counts>,
    /// Changed only under that lock.
    pub served: Gauge,
}

#[derive(Default)]
struct Counts {
    refusing: usize,
    by_address: HashMap<IpAddr, usize>,
}

/// One connection's place in the count, given back on drop.
pub(super) struct CountedConnection {
    open: Arc<ConnectionCount>,
    address: Option<IpAddr>,
    /// Set if the connection is past a limit, and gets only this answer.
    pub refusal: Option<Problem>,
}

impl ConnectionCount {
    pub fn new(limits: &Limits) -> Arc<Self> {
        Arc::new(Self {
            total: within_file_limit(limits.connections),
            per_address: limits.address_connections,
            taken: Mutex::default(),
            served: Gauge::default(),
        })
    }

    /// `address` is `None` for a proxy, whose connections carry many clients.
    pub fn take(self: &Arc<Self>, address: Option<IpAddr>) -> Option<CountedConnection> {
        let mut taken = self.taken.lock();
        let own = address.and_then(|address| taken.by_address.get(&address).copied());
        let refusal = if own.is_some_and(|own| own >= self.per_address) {
            let detail =
                format!("one address may hold {} connections; reuse them", self.per_address);
            Some(Problem::new(429, "Too Many Requests", detail))
        } else if self.served.get() as usize >= self.total {
            let detail = format!("all {} connections are in use; try again shortly", self.total);
            Some(Problem::new(503, "Service Unavailable", detail))
        } else {
            None
        };
        match refusal {
            Some(_) if taken.refusing == MAX_REFUSING => return None,
            Some(_) => taken.refusing += 1,
            None => {
                self.served.inc();
                if let Some(address) = address {
                    *taken.by_address.entry(address).or_default() += 1;
                }
            }
        }
        Some(CountedConnection { open: self.clone(), address, refusal })
    }
}

impl Drop for CountedConnection {
    fn drop(&mut self) {
        let mut taken = self.open.taken.lock();
        if self.refusal.is_some() {
            taken.refusing -= 1;
            return;
        }
        self.open.served.dec();
        if let Some(address) = self.address
            && let Some(own @ 2..) = taken.by_address.remove(&address)
        {
            taken.by_address.insert(address, own - 1);
        }
    }
}

/// Clients must never use up the descriptors that the store needs, so the process's limit is raised
/// to fit `wanted`, or `wanted` lowered to fit it.
fn within_file_limit(wanted: usize) -> usize {
    use rustix::process::{Resource, getrlimit, setrlimit};
    const RESERVED: u64 = MAX_REFUSING as u64 + 256;

    let needed = wanted as u64 + RESERVED;
    let mut limit = getrlimit(Resource::Nofile);
    let Some(mut files) = limit.current.filter(|files| *files < needed) else { return wanted };
    let raised = needed.min(limit.maximum.unwrap_or(needed));
    limit.current = Some(raised);
    if setrlimit(Resource::Nofile, limit).is_ok() {
        files = raised;
    }
    let connections = files.saturating_sub(RESERVED).max(1) as usize;
    if connections < wanted {
        tracing::warn!(files, connections, "the limit on open files lowers limits.connections");
    }
    connections
}
