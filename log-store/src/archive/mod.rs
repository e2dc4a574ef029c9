//! A folder or an S3 bucket that holds sealed segments, and blocking calls on it that always end.

mod cache;
mod target;
mod transport;

use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::TryStreamExt;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use parking_lot::Mutex;
use tokio::runtime::Runtime;

use self::cache::Cache;
use self::target::Target;
pub(crate) use self::target::{Variables, normal_form};
use crate::Error;

/// What one request reads, and the cache keeps.
const CHUNK: u64 = 1 << 20;
const READ_PATIENCE: Duration = Duration::from_secs(15);
const WRITE_PATIENCE: Duration = Duration::from_secs(600);
/// For this long after a failure, reads fail at once, so that they do not use up threads.
const PAUSE: Duration = Duration::from_secs(1);

/// The part of an archive that belongs to one store.
pub(crate) struct Archive {
    location: String,
    folder: String,
    variables: Variables,
    /// Made at the first call, since a store opens without its archive.
    target: Mutex<Option<Arc<Target>>>,
    /// Taken when the archive is dropped.
    runtime: Option<Runtime>,
    cache: Mutex<Cache>,
    failure: Mutex<Option<(Instant, String)>>,
    /// Why the last write failed. Reads may work even so.
    write_failure: Mutex<Option<String>>,
    /// When each write that is under way began.
    writes: Mutex<Vec<Instant>>,
}

impl Archive {
    /// `store` is the number that names the store. This makes no request.
    pub fn new(
        location: &str,
        store: u64,
        cache_bytes: u64,
        variables: Variables,
    ) -> Result<Self, Error> {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).thread_name("store-archive").enable_all().build();
        Ok(Self {
            location: location.to_owned(),
            folder: format!("{store:016x}"),
            variables,
            target: Mutex::default(),
            runtime: Some(runtime.map_err(|cause| Error::Unavailable(cause.to_string()))?),
            cache: Mutex::new(Cache::new((cache_bytes / CHUNK) as usize)),
            failure: Mutex::default(),
            write_failure: Mutex::default(),
            writes: Mutex::default(),
        })
    }

    pub fn location(&self) -> &str {
        &self.location
    }

    /// The store's own folder, if the archive is a folder.
    pub fn folder(&self) -> Option<PathBuf> {
        (!self.location.contains("://")).then(|| PathBuf::from(&self.location).join(&self.folder))
    }

    /// Fails if the location or the credentials can never work. This makes no request.
    pub fn check_settings(&self) -> Result<(), Error> {
        target::check(&self.location, self.variables)
    }

    /// Why the archive is slow or away, if it is.
    pub fn trouble(&self) -> Option<String> {
        let longest = self.writes.lock().iter().map(Instant::elapsed).max();
        let slow = longest.filter(|taken| *taken > READ_PATIENCE);
        let slow = slow.map(|taken| format!("a write has taken {} s so far", taken.as_secs()));
        let slow = slow.or_else(|| self.write_failure.lock().clone());
        slow.or_else(|| self.failure.lock().as_ref().map(|(_, cause)| cause.clone()))
    }

    /// The name and length of each object.
    pub fn list(&self) -> Result<Vec<(String, u64)>, Error> {
        self.call(READ_PATIENCE * 4, async move |target| {
            let listed = target.objects.list(Some(&target.prefix));
            let named = |found: object_store::ObjectMeta| {
                (found.location.filename().unwrap_or_default().to_owned(), found.size)
            };
            listed.map_ok(named).try_collect().await
        })
    }

    /// Asks for an object that is not there, to learn whether the archive answers.
    pub fn probe(&self) -> Result<(), Error> {
        self.on_object("probe", READ_PATIENCE, async |target, path| {
            target.objects.head(&path).await
        })
        .map(drop)
    }

    /// Stores an object, reads it back and compares it. A name always stands for the same bytes.
    pub fn put(&self, name: &str, bytes: &Bytes) -> Result<(), Error> {
        let (started, sent) = (Instant::now(), bytes.clone());
        self.writes.lock().push(started);
        let is_same = self.on_object(name, WRITE_PATIENCE, async move |target, path| {
            let is_there = async || match target.objects.get(&path).await {
                Err(object_store::Error::NotFound { .. }) => Ok(false),
                found => Ok::<_, object_store::Error>(found?.bytes().await? == sent),
            };
            // In a versioned bucket, each write would leave one more copy.
            if is_there().await? {
                return Ok(true);
            }
            target.objects.put(&path, sent.clone().into()).await?;
            is_there().await
        });
        self.writes.lock().retain(|other| *other != started);
        let stored = is_same.and_then(|is_same| match is_same {
            Some(true) => Ok(()),
            _ => Err(self.unavailable(&format!("it did not keep {name} as it was written"))),
        });
        *self.failure.lock() = None;
        *self.write_failure.lock() = stored.as_ref().err().map(Error::to_string);
        stored
    }

    /// Up to `count` bytes of an object that is `length` long.
    pub fn read(&self, name: &str, length: u64, from: u64, count: usize) -> Result<Bytes, Error> {
        let end = length.min(from.saturating_add(count as u64));
        let mut parts = Vec::new();
        for start in (from - from % CHUNK..end).step_by(CHUNK as usize).filter(|_| from < end) {
            let chunk = self.chunk(name, start, length.min(start + CHUNK))?;
            let within = |position: u64| (position.saturating_sub(start) as usize).min(chunk.len());
            parts.push(chunk.slice(within(from)..within(end)));
        }
        Ok(if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() })
    }

    /// Deletes an object with all its versions. Gives false if the archive forbids that.
    pub fn remove(&self, name: &str) -> Result<bool, Error> {
        self.evict(name);
        let removed = self
            .on_object(name, READ_PATIENCE * 4, async |target, path| target.remove(&path).await);
        Ok(removed?.unwrap_or(true))
    }

    /// Drops what the cache has of an object.
    pub fn evict(&self, name: &str) {
        self.cache.lock().evict(name);
    }

    /// Deletes what a crash in the middle of a write has left in a folder. No listing shows it.
    pub fn remove_unfinished(&self) -> Result<(), Error> {
        let writes = self.writes.lock();
        self.folder().filter(|_| writes.is_empty()).map_or(Ok(()), target::remove_unfinished)
    }

    fn chunk(&self, name: &str, start: u64, end: u64) -> Result<Bytes, Error> {
        if let Some(chunk) = self.cache.lock().get(name, start) {
            return Ok(chunk);
        }
        if let Some((when, cause)) = &*self.failure.lock()
            && when.elapsed() < PAUSE
        {
            return Err(self.unavailable(cause));
        }
        let chunk = self.on_object(name, READ_PATIENCE, async move |target, path| {
            match target.objects.get_range(&path, start..end).await {
                // An object that was cut short is damage, and trying again would not help.
                Err(_) if target.objects.head(&path).await?.size < end => Ok(Bytes::new()),
                read => read,
            }
        });
        let lost = || Error::Damaged(format!("{name} is missing from {}", self.location));
        let chunk = chunk?.ok_or_else(lost)?;
        self.cache.lock().insert(name, start, chunk.clone());
        Ok(chunk)
    }

    /// Gives `None` if there is no such object.
    fn on_object<T: Send + 'static, Work>(
        &self,
        name: &str,
        patience: Duration,
        work: impl FnOnce(Arc<Target>, Path) -> Work,
    ) -> Result<Option<T>, Error>
    where
        Work: Future<Output = object_store::Result<T>> + Send + 'static,
    {
        self.call(patience, |target| {
            let path = target.prefix.clone().join(name);
            let work = work(target.clone(), path);
            async move {
                match work.await {
                    Err(object_store::Error::NotFound { .. }) if target.is_there() => Ok(None),
                    done => done.map(Some),
                }
            }
        })
    }

    fn call<T: Send + 'static, Work>(
        &self,
        patience: Duration,
        work: impl FnOnce(Arc<Target>) -> Work,
    ) -> Result<T, Error>
    where
        Work: Future<Output = object_store::Result<T>> + Send + 'static,
    {
        let work = work(self.target().map_err(|cause| self.failed(cause))?);
        let (answer, answered) = mpsc::channel();
        let runtime = self.runtime.as_ref().expect("the runtime lives as long as the archive");
        let task = runtime.spawn(async move { answer.send(work.await).ok() });
        let done = answered.recv_timeout(patience).inspect_err(|_| task.abort());
        let done = done.map_err(|_| self.failed(format!("it gave no answer in {patience:?}")))?;
        let done = done.map_err(|cause| self.failed(cause.to_string()))?;
        *self.failure.lock() = None;
        Ok(done)
    }

    fn target(&self) -> Result<Arc<Target>, String> {
        let mut target = self.target.lock();
        match target.clone().filter(|target| target.is_there()) {
            Some(target) => Ok(target),
            None => Ok(target
                .insert(Target::open(&self.location, &self.folder, self.variables)?.into())
                .clone()),
        }
    }

    fn failed(&self, cause: String) -> Error {
        let error = self.unavailable(&cause);
        *self.failure.lock() = Some((Instant::now(), cause));
        error
    }

    fn unavailable(&self, cause: &str) -> Error {
        Error::Unavailable(format!("its archive {} cannot be used: {cause}", self.location))
    }
}

impl Drop for Archive {
    fn drop(&mut self) {
        // A plain drop panics on another runtime's thread.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
