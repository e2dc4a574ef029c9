//! A key for each actor, so that deleting one file unlinks one person from the log.
//!
//! The Python SDK keeps the same files, and several processes may share the folder.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tallylog_client::file;
use tallylog_scrapi::{sha256, text};

use crate::{Error, Hasher};

pub(crate) struct ActorKeys(PathBuf);

impl ActorKeys {
    pub fn open(folder: PathBuf) -> Result<Self, Error> {
        let mut builder = fs::DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        let made = builder.recursive(true).create(&folder).and_then(|()| file::sync_name(&folder));
        made.map_err(|cause| unusable(&folder, cause)).map(|()| Self(folder))
    }

    /// No key stays in memory, so one that is deleted is gone at once.
    pub fn hasher(&self, actor: &[u8]) -> Result<Hasher, Error> {
        let path = self.0.join(hex::encode(sha256(actor)));
        let key = match fs::read(&path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => make(&path),
            read => read,
        };
        let key = key.map_err(|cause| unusable(&self.0, cause))?;
        let hasher = text::decode(&key).ok().and_then(|key| Hasher::keyed(&key).ok());
        hasher.ok_or_else(|| unusable(&self.0, io::Error::other("an actor's file holds no key")))
    }
}

/// A link never replaces a file, so of two that make a key at once, both use the first one's.
fn make(path: &Path) -> io::Result<Vec<u8>> {
    let mut random = [0; 40];
    aws_lc_rs::rand::fill(&mut random).map_err(|_| io::Error::other("there is no randomness"))?;
    let (key, suffix) = random.split_at(32);
    let draft = path.with_extension(hex::encode(suffix));
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let mut file = options.write(true).create_new(true).open(&draft)?;
    let written = writeln!(file, "{}", hex::encode(key)).and_then(|()| file.sync_all());
    let linked = written.and_then(|()| fs::hard_link(&draft, path));
    fs::remove_file(&draft)?;
    match linked {
        Err(cause) if cause.kind() != io::ErrorKind::AlreadyExists => Err(cause),
        _ => file::sync_name(path).and_then(|()| fs::read(path)),
    }
}

fn unusable(folder: &Path, cause: io::Error) -> Error {
    Error::Config(format!("cannot use the actor keys in {}: {cause}", folder.display()))
}

#[test]
fn threads_that_meet_a_new_actor_at_once_get_one_key() {
    let folder = tempfile::tempdir().unwrap();
    let keys = ActorKeys::open(folder.path().join("keys")).unwrap();
    let hash = || keys.hasher(b"ann").unwrap().hash(b"ann");
    let hashes = std::thread::scope(|scope| {
        [(); 8].map(|()| scope.spawn(hash)).map(|one| one.join().unwrap())
    });
    assert!(hashes.iter().all(|other| *other == hashes[0]));
    assert_eq!(fs::read_dir(&keys.0).unwrap().count(), 1);
}
