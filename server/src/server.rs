//! Starting and stopping.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tallylog_scrapi::Trust;
use tokio::task::{JoinSet, spawn_blocking};

use crate::attempts::Attempts;
use crate::c2sp::Checkpoints;
use crate::config::Config;
use crate::dashboard::Dashboard;
use crate::log::{self, Log, Sequencer};
use crate::router::LogRoutes;
use crate::transport::{self, Listener};
use crate::{Error, anchoring, forgetting, issuers, openapi, router, routes, storage};

/// A log that is open and has its port, and answers once it is [run](Server::run).
pub struct Server {
    log: Arc<Log>,
    listener: Listener,
    routes: Arc<LogRoutes>,
    /// The lock only keeps the server `Sync`.
    tasks: parking_lot::Mutex<Vec<BoxFuture<'static, ()>>>,
}

impl Server {
    /// Opens the log that `config` describes, or makes it if the data folder is new.
    ///
    /// # Errors
    /// If the port is taken, or the log cannot be run without risk of a fork.
    pub async fn start(config: Config) -> Result<Self, Error> {
        config.check().map_err(Error::Config)?;
        let Config { listen, public_url, trusted_proxies, tls, .. } = config.clone();
        let transport = Arc::new(transport::Settings { listen, public_url, trusted_proxies, tls });
        let listener = Listener::bind(&transport, config.limits.clone()).await;
        let listener = listener.map_err(|cause| Error::Config(cause.to_string()))?;
        finish(spawn_blocking(|| Self::assemble(config, transport, listener)).await)
    }

    /// Opens the log, and gives it to each feature with that feature's settings. This blocks.
    fn assemble(
        config: Config,
        transport: Arc<transport::Settings>,
        listener: Listener,
    ) -> Result<Self, Error> {
        let Config { data, origin, store, receipt_key, private, public, limits, .. } = config;
        let local = config.storage.settings(config.archive, config.read_only);
        let settings =
            log::Settings { local, data, origin, store, receipt_key, private, public, limits };
        let log = Arc::new(Log::open(settings)?);
        listener.report_to(&log.metrics);
        let checkpoints = Checkpoints::new(log.clone(), &config.witnessing)?;
        let (anchors, stamping) = anchoring::start(log.clone(), &config.anchoring)?;
        let attempts = Attempts::new(log.clone(), transport.clone());
        let dashboard = Dashboard::new(log.clone(), attempts.clone(), checkpoints.clone());
        let (notices, forgetting) = forgetting::start(
            log.clone(),
            attempts.clone(),
            dashboard.clone(),
            config.retain_seconds,
        )?;
        let features = [
            routes::routes(log.clone(), transport.clone()),
            openapi::routes(log.clone(), transport.clone()),
            anchors,
            notices,
            issuers::routes(log.clone()),
            checkpoints.clone().routes(),
            attempts.clone().routes(),
        ];
        let log_routes = features.into_iter().fold(Router::new(), Router::merge);
        let features = [dashboard.clone().routes(log_routes.clone()), log_routes];
        let tasks = vec![
            keep_watch(log.clone()).boxed(),
            storage::start(log.clone()).boxed(),
            stamping.boxed(),
            forgetting.boxed(),
            issuers::follow(log.clone()).boxed(),
            checkpoints.run().boxed(),
            attempts.run().boxed(),
            dashboard.run().boxed(),
        ];
        let routes = router::join(features, log.clone(), transport).into();
        Ok(Self { routes, tasks: tasks.into(), log, listener })
    }

    /// The address that it listens on, as a URL.
    pub fn url(&self) -> String {
        self.listener.url()
    }

    /// The log's public keys now.
    pub fn trust(&self) -> Trust {
        self.log.view().rules.policy.trust()
    }

    /// The number of entries.
    pub fn size(&self) -> u64 {
        self.log.view().size()
    }

    /// Whether the policy lists this issuer now.
    pub fn has_issuer(&self, name: &str) -> bool {
        self.log.view().rules.policy.issuer(name).is_some()
    }

    /// Whether reading statements needs an auditor's token.
    pub fn is_private(&self) -> bool {
        self.log.is_private()
    }

    /// Why the log signs nothing more, if it has stopped. It still serves what it has.
    pub fn halted(&self) -> Option<&str> {
        self.log.halted()
    }

    /// Serves until `shutdown` is ready, answers the requests in flight, and closes the store.
    pub async fn run(self, shutdown: impl Future<Output = ()> + Send) {
        let Self { log, listener, routes, tasks } = self;
        let sequencer = Sequencer::spawn(log.clone());
        let mut background = JoinSet::from_iter(tasks.into_inner());
        listener.serve(routes.clone(), shutdown).await;
        background.shutdown().await;
        // Closing the store and the indexes waits for the disk.
        let close = move || {
            drop((sequencer, routes));
            if let Err(error) = log.issuers.save(&*log.store, false) {
                tracing::warn!(%error, "the issuers' trees were not saved, and will be read again");
            }
        };
        finish(spawn_blocking(close).await);
    }
}

async fn keep_watch(log: Arc<Log>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        // `blocking` has logged any failure, and the next round tries again.
        log.blocking(|log| Ok(log.keep_watch()?)).await.ok();
    }
}

fn finish<T>(joined: Result<T, tokio::task::JoinError>) -> T {
    joined.unwrap_or_else(|failure| std::panic::resume_unwind(failure.into_panic()))
}

#[cfg(test)]
mod tests;
