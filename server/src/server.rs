//! Starting and stopping.

use std::sync::Arc;
use std::time::Duration;

use tallylog_scrapi::Trust;
use tokio::task::{JoinSet, spawn_blocking};

use crate::log::{Log, Sequencer};
use crate::routes::{self, App};
use crate::transport::Listener;
use crate::{Config, Error, anchoring, c2sp, dashboard};

/// A log that is open and has its port, and answers once it is [run](Server::run).
pub struct Server {
    app: Arc<App>,
    listener: Listener,
}

impl Server {
    /// Opens the log that `config` describes, or makes it if the data folder is new.
    ///
    /// # Errors
    /// If the port is taken, or the log cannot be run without risk of a fork.
    pub async fn start(config: Config) -> Result<Self, Error> {
        let listener =
            Listener::bind(&config).await.map_err(|cause| Error::Config(cause.to_string()))?;
        let app = finish(spawn_blocking(|| App::new(Arc::new(Log::open(config)?))).await)?;
        listener.report_to(&app.log.metrics);
        Ok(Self { app: Arc::new(app), listener })
    }

    /// The address that it listens on, as a URL.
    pub fn url(&self) -> String {
        self.listener.url()
    }

    /// The log's public keys now.
    pub fn trust(&self) -> Trust {
        self.app.log.view().rules.policy.trust()
    }

    /// The number of entries.
    pub fn size(&self) -> u64 {
        self.app.log.view().size()
    }

    /// Whether the policy lists this issuer now.
    pub fn has_issuer(&self, name: &str) -> bool {
        self.app.log.view().rules.policy.issuer(name).is_some()
    }

    /// Why the log signs nothing more, if it has stopped. It still serves what it has.
    pub fn halted(&self) -> Option<&str> {
        self.app.log.halted()
    }

    /// Serves until `shutdown` is ready, answers the requests in flight, and closes the store.
    pub async fn run(self, shutdown: impl Future<Output = ()> + Send) {
        let Self { app, listener } = self;
        let sequencer = Sequencer::spawn(app.log.clone());
        let mut background = JoinSet::new();
        background.spawn(watch_shared_store(app.log.clone()));
        background.spawn(c2sp::run(app.clone()));
        background.spawn(anchoring::run(app.clone()));
        background.spawn(dashboard::run(app.clone()));
        listener.serve(routes::router(app.clone()), shutdown).await;
        background.shutdown().await;
        finish(spawn_blocking(move || drop((sequencer, app))).await);
    }
}

/// A server that gets no requests must still see each head, or it could not tell that the
/// database went back, and must stop when another server found that.
async fn watch_shared_store(log: Arc<Log>) {
    while log.store.is_shared() && log.halted().is_none() {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let look = log.blocking(|log| Ok(log.refresh().and_then(|_| log.heed_halt_note())?));
        // `blocking` has logged any failure, and the next round tries again.
        look.await.ok();
    }
}

fn finish<T>(joined: Result<T, tokio::task::JoinError>) -> T {
    joined.unwrap_or_else(|failure| std::panic::resume_unwind(failure.into_panic()))
}
