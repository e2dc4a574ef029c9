//! The witness as a whole: its logs, and the tasks that run for each.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use axum::Router;
use futures_util::future::{join_all, join4};
use parking_lot::Mutex;
use tallylog_scrapi::c2sp::WitnessKey;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::folder::Folder;
use crate::shared::Shared;
use crate::watched::{Watched, blocking};
use crate::{Config, Error, alert, connections, gossip, routes};

/// A gossip peer with its data folder open.
pub struct Witness {
    shared: Arc<Shared>,
    /// For each configured log, `None` while its keys have not appeared.
    opened: Vec<Option<Arc<Watched>>>,
}

impl Witness {
    /// Opens the data folder, making the key at first start, and writes the verifier key.
    ///
    /// # Errors
    /// If the folder is in use, damaged or of a later version, or a log's keys cannot be read. A
    /// file of keys that does not exist yet is no error: [`Witness::serve`] waits for it.
    pub fn open(config: Config) -> Result<Self, Error> {
        if config.interval.is_zero() || config.patience < config.interval {
            let cause = "the interval must be above zero, and the patience at least as long";
            return Err(Error::Config(cause.into()));
        }
        let shared = Arc::new(Shared {
            folder: Arc::new(Folder::open(&config.data, config.name.as_deref(), config.algorithm)?),
            logs: Mutex::default(),
            peers_up: config.peers.iter().map(|_| AtomicBool::new(false)).collect(),
            webhook_failures: AtomicU64::new(0),
            config,
        });
        let opened = (0..shared.config.logs.len()).map(|index| shared.open_log(index));
        let opened = opened.collect::<Result<_, _>>()?;
        shared.folder.publish_key(shared.config.key_out.as_deref())?;
        Ok(Self { shared, opened })
    }

    /// The key that verifies its cosignatures.
    pub fn key(&self) -> &WitnessKey {
        &self.shared.folder.key
    }

    /// Serves plain HTTP, follows and gossips until `shutdown` completes. Stopping at any moment is
    /// safe. For TLS and limits on each address, use [`Witness::serve_through`].
    pub async fn serve(self, listener: TcpListener, shutdown: impl Future<Output = ()>) {
        self.serve_through(|routes| async {
            tokio::select! {
                () = shutdown => {}
                () = connections::serve(listener, routes) => {}
            }
        })
        .await;
    }

    /// Follows and gossips for as long as `serve` runs, which is given the routes to answer with.
    /// They bound the size of a request, but not its time.
    pub async fn serve_through<Serving: Future<Output = ()>>(
        self,
        serve: impl FnOnce(Router) -> Serving,
    ) {
        let mut tasks = JoinSet::new();
        for (index, opened) in self.opened.into_iter().enumerate() {
            tasks.spawn(self.shared.clone().watch(index, opened));
        }
        tokio::select! {
            () = serve(routes::router(self.shared)) => tasks.shutdown().await,
            // No task ends by itself, and a witness that lost one must not look alive.
            Some(Err(failed)) = tasks.join_next() => {
                if let Ok(panic) = failed.try_into_panic() {
                    std::panic::resume_unwind(panic);
                }
            }
        }
    }
}

impl Shared {
    async fn watch(self: Arc<Self>, index: usize, opened: Option<Arc<Watched>>) {
        let log = match opened {
            Some(log) => log,
            None => self.await_keys(index).await,
        };
        let follow = async {
            loop {
                log.round().await;
                self.pause().await;
            }
        };
        let peers = (0..self.config.peers.len()).map(|peer| gossip::run(&self, peer, &log));
        join4(follow, join_all(peers), alert::write(&self, &log), alert::post(&self, &log)).await;
    }

    async fn await_keys(self: &Arc<Self>, index: usize) -> Arc<Watched> {
        let (keys, _) = &self.config.logs[index];
        let mut said = String::new();
        loop {
            let shared = self.clone();
            let reason = match blocking(move || shared.open_log(index)).await {
                Ok(Some(log)) => {
                    tracing::info!(origin = ?log.origin, "read the log's keys from {keys}");
                    return log;
                }
                Ok(None) => format!("{keys} does not exist yet"),
                Err(cause) => cause.to_string(),
            };
            if reason != said {
                tracing::warn!("waiting for a log's keys: {reason}");
                said = reason;
            }
            tokio::time::sleep(self.config.interval.min(alert::TICK)).await;
        }
    }
}
