//! The recorder: an outbox, the thread that syncs it and the thread that delivers it.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

use crate::actor_keys::ActorKeys;
use crate::attempt::Writer;
use crate::delivery::{Delivery, Patience};
use crate::events::Issuer;
use crate::outbox::Outbox;
use crate::{Attempt, Config, Error, Hasher, LogStatus, Request};

/// Records one issuer's requests. Clones are cheap and share the outbox.
///
/// Its futures run on any executor. Dropping the last clone syncs the outbox but sends nothing
/// more, and an attempt that is still open is then closed at the next start.
#[derive(Clone)]
pub struct Recorder(Arc<Running>);

/// How the outbox and the deliveries stand.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Status {
    /// Attempts that have no outcome yet.
    pub open: usize,
    /// Why the outbox cannot be written, if it cannot.
    pub failure: Option<Error>,
    /// Each log, in the order given.
    pub logs: Vec<LogStatus>,
}

struct Running {
    writer: Arc<Writer>,
    delivery: Arc<Delivery>,
    hasher: Hasher,
    actor_keys: Option<ActorKeys>,
    strict: Option<Duration>,
    /// The delivering thread's.
    runtime: Handle,
    stop_delivering: Option<oneshot::Sender<()>>,
    threads: Vec<JoinHandle<()>>,
}

impl Recorder {
    /// Opens the outbox or makes it, and gives each attempt that a dead process left open the ERROR
    /// `process_died`. It starts whether or not the logs can be reached.
    ///
    /// # Errors
    /// If a setting cannot be used, or the outbox is in use, another issuer's or unreadable.
    pub fn open(config: Config) -> Result<Self, Error> {
        let issuer = Issuer::new(config.issuer.clone(), config.key)?;
        let actor_keys = config.actor_keys.map(ActorKeys::open).transpose()?;
        let (outbox, saved) = Outbox::open(&config.outbox, &config.issuer)?;
        let writer = Arc::new(Writer::new(outbox, issuer));
        let delivery = Delivery::new(writer.clone(), saved, &config.logs, config.on_receipt)?;
        let delivery = Arc::new(delivery);
        if let attempts @ 1.. = writer.fail_open_attempts("process_died") {
            tracing::warn!(attempts, "the last run left attempts open; their outcome is ERROR");
        }

        let no_thread = |cause| Error::Config(format!("cannot start a thread: {cause}"));
        let runtime = Builder::new_current_thread().enable_all().build().map_err(no_thread)?;
        let (stop, stopped) = oneshot::channel();
        let mut running = Running {
            writer: writer.clone(),
            delivery: delivery.clone(),
            hasher: config.hasher,
            actor_keys,
            strict: config.strict,
            runtime: runtime.handle().clone(),
            stop_delivering: Some(stop),
            threads: Vec::new(),
        };
        let named = |name: &str| thread::Builder::new().name(name.to_owned());
        let delivering = named("tallylog-send").spawn(move || {
            runtime.block_on(delivery.run(stopped));
            // A name that is being looked up must not hold up the program's end.
            runtime.shutdown_background();
        });
        running.threads.push(delivering.map_err(no_thread)?);
        let syncing = named("tallylog-sync").spawn(move || writer.outbox.keep_committing());
        running.threads.push(syncing.map_err(no_thread)?);
        Ok(Self(Arc::new(running)))
    }

    /// What hashes prompts, outputs and actors for this issuer.
    pub fn hasher(&self) -> &Hasher {
        &self.0.hasher
    }

    /// Says who asked, and in which conversation. With [`Config::actor_keys`] both are hashed under
    /// the actor's own key, so that deleting it unlinks that person; this then reads a file, and
    /// syncs one for a new actor. Otherwise the actor is hashed as prompts are.
    ///
    /// # Errors
    /// If the actor's key cannot be read or made.
    pub fn attribute(
        &self,
        request: Request,
        actor: &[u8],
        session: Option<&str>,
    ) -> Result<Request, Error> {
        let own = self.0.actor_keys.as_ref().map(|keys| keys.hasher(actor)).transpose()?;
        let request = request.actor(&own.as_ref().unwrap_or(self.hasher()).hash(actor));
        Ok(match (session, own) {
            (Some(id), Some(own)) => request.session_id(&own.hash(id.as_bytes()).to_string()),
            (Some(id), None) => request.session_id(id),
            (None, _) => request,
        })
    }

    /// Whether each actor has a key of its own.
    pub fn has_actor_keys(&self) -> bool {
        self.0.actor_keys.is_some()
    }

    /// Records an ATTEMPT and waits until it is synced; in strict mode, until it is on every log.
    /// Call it before any safety check sees the request.
    ///
    /// # Errors
    /// If that fails. The request must then not be served.
    pub async fn attempt(&self, request: Request) -> Result<Attempt, Error> {
        let mut attempt = self.0.writer.begin(&request).await?;
        if let Some(timeout) = self.0.strict {
            let (delivery, statement) = (self.0.delivery.clone(), attempt.statement().clone());
            let registering = async move { delivery.register_now(&statement, timeout).await };
            let registered = self.0.runtime.spawn(registering).await.unwrap_or(Err(Error::Closed));
            registered.inspect_err(|_| attempt.if_dropped = Some("not_registered"))?;
        }
        attempt.if_dropped = Some("abandoned");
        Ok(attempt)
    }

    /// Waits until every event so far is synced to the disk.
    ///
    /// # Errors
    /// If the outbox cannot be written.
    pub async fn sync(&self) -> Result<(), Error> {
        self.0.writer.outbox.sync().await
    }

    /// Whether every event so far got a verified receipt from every log within `timeout`.
    pub async fn flush(&self, timeout: Duration) -> bool {
        self.deliver(timeout, Patience::UntilTimeout).await
    }

    /// Takes no more attempts, gives each open one the ERROR `recorder_closed`, and sends what is
    /// left until `timeout` or a failure. It tells whether all was delivered; the rest is sent
    /// after the next start.
    pub async fn close(&self, timeout: Duration) -> bool {
        self.0.writer.outbox.refuse_attempts();
        self.0.writer.fail_open_attempts("recorder_closed");
        self.deliver(timeout, Patience::UntilFailure).await
    }

    /// Runs one of the recorder's futures on a thread that has no executor.
    ///
    /// # Panics
    /// Inside a Tokio runtime, where `.await` does the same.
    pub fn wait<T>(&self, future: impl Future<Output = T>) -> T {
        self.0.runtime.block_on(future)
    }

    /// How things stand now.
    pub fn status(&self) -> Status {
        let outbox = &self.0.writer.outbox;
        Status {
            open: outbox.open_count(),
            failure: outbox.failure(),
            logs: self.0.delivery.status(),
        }
    }

    async fn deliver(&self, timeout: Duration, patience: Patience) -> bool {
        let delivery = self.0.delivery.clone();
        let flushing = async move { delivery.flush(timeout, patience).await };
        self.0.runtime.spawn(flushing).await.unwrap_or(false)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.writer.outbox.stop_committing();
        self.stop_delivering = None;
        // `on_receipt` may hold the last clone, and a thread cannot wait for itself.
        let this = thread::current().id();
        for other in self.threads.drain(..).filter(|other| other.thread().id() != this) {
            other.join().ok();
        }
        self.writer.outbox.unlock();
    }
}
