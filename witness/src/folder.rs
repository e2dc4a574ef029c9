//! The data folder: the witness's identity, and files that change whole and durably.

use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tallylog_client::file::replace;
use tallylog_scrapi::c2sp::{MlDsa44Key, WitnessKey};
use tallylog_scrapi::text::{self, printable, quoted};
use tallylog_scrapi::{Algorithm, Signer, SigningKey, sha256};

use crate::Error;

pub const VERSION: u64 = 1;
const MAX_STATE: usize = 16 << 20;

/// An open data folder, which no other process has.
pub struct Folder {
    path: PathBuf,
    pub signer: Box<dyn Signer>,
    pub key: WitnessKey,
    _lock: File,
}

#[derive(Serialize, Deserialize)]
struct Identity {
    version: u64,
    name: String,
}

impl Folder {
    /// Opens the folder, and makes the key at first start.
    pub fn open(
        path: &Path,
        name: Option<&str>,
        algorithm: Option<Algorithm>,
    ) -> Result<Self, Error> {
        let (identity_path, key_path) = (path.join("witness.json"), path.join("witness-key.pem"));
        // An unknown version is refused before anything is made.
        read_json::<Identity>(&identity_path)?;
        let lock = lock(path)?;
        let (signer, name) = match (read(&key_path, MAX_STATE)?, read_json(&identity_path)?) {
            (Some(pem), Some(Identity { name: own, .. })) if path.join("logs").is_dir() => {
                if let Some(name) = name.filter(|name| *name != own) {
                    let (name, own) = (quoted(name), quoted(&own));
                    let cause = format!("this witness is called {own}; it cannot become {name}");
                    return Err(Error::file(path, cause));
                }
                (signer(&pem).map_err(|cause| Error::file(&key_path, cause))?, own)
            }
            (Some(_), _) => {
                let cause = "the key is here but its state is not, so it could cosign a second \
                             history; start in an empty folder, and publish the new key";
                return Err(Error::file(path, cause));
            }
            (None, _) if fs::read_dir(path.join("logs")).is_ok_and(|mut l| l.next().is_some()) => {
                return Err(Error::file(&key_path, "the key is missing; put it back"));
            }
            (None, _) => create(path, &identity_path, &key_path, name, algorithm)?,
        };
        let own = signer.public_key().algorithm();
        if let Some(wanted) = algorithm.filter(|wanted| *wanted != own) {
            let cause = format!(
                "this witness cosigns with {own}; start one for {wanted} in another folder"
            );
            return Err(Error::file(path, cause));
        }
        let key = WitnessKey::new(&name, signer.public_key());
        let key = key.map_err(|cause| Error::file(path, cause))?;
        Ok(Self { path: path.to_owned(), signer, key, _lock: lock })
    }

    /// Writes the verifier key in the folder, and to `also`.
    pub fn publish_key(&self, also: Option<&Path>) -> Result<(), Error> {
        let own = self.path.join("witness.vkey");
        let line = format!("{}\n", self.key);
        [own.as_path()].into_iter().chain(also).try_for_each(|path| write(path, &line))
    }

    /// The files of a log's state and of its fork proof.
    pub fn files_of(&self, origin: &str) -> [PathBuf; 2] {
        let name = format!("{}.json", hex::encode(sha256(origin.as_bytes())));
        ["logs", "forks"].map(|folder| self.path.join(folder).join(&name))
    }
}

/// The key comes last, so that a crash here leaves a folder that starts afresh.
fn create(
    path: &Path,
    identity_path: &Path,
    key_path: &Path,
    name: Option<&str>,
    algorithm: Option<Algorithm>,
) -> Result<(Box<dyn Signer>, String), Error> {
    let unusable = |cause: tallylog_scrapi::Error| Error::Config(cause.to_string());
    let pem = match algorithm.unwrap_or(Algorithm::EdDsa) {
        Algorithm::MlDsa44 => MlDsa44Key::generate().and_then(|key| key.to_pem()),
        other => SigningKey::generate(other).and_then(|key| key.to_pem()),
    };
    let pem = pem.map_err(unusable)?;
    let signer = signer(pem.as_bytes()).map_err(unusable)?;
    let digest = sha256(signer.public_key().kid().as_bytes());
    let name = name.map_or_else(|| format!("witness-{}", hex::encode(&digest[..4])), str::to_owned);
    WitnessKey::new(&name, signer.public_key()).map_err(unusable)?;
    for folder in ["logs", "forks"].map(|folder| path.join(folder)) {
        fs::create_dir_all(&folder).map_err(|cause| Error::file(&folder, cause))?;
    }
    write_json(identity_path, &Identity { version: VERSION, name: name.clone() })?;
    replace(key_path, pem.as_bytes(), true).map_err(|cause| Error::file(key_path, cause))?;
    Ok((signer, name))
}

fn signer(pem: &[u8]) -> Result<Box<dyn Signer>, tallylog_scrapi::Error> {
    Ok(match MlDsa44Key::from_pem(pem) {
        Ok(key) => Box::new(key),
        Err(_) => Box::new(SigningKey::from_pem(pem)?),
    })
}

fn lock(folder: &Path) -> Result<File, Error> {
    let open = || File::options().create(true).append(true).open(folder.join("witness.lock"));
    let file = fs::create_dir_all(folder).and_then(|()| open());
    let file = file.map_err(|cause| Error::file(folder, cause))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(fs::TryLockError::WouldBlock) => {
            Err(Error::file(folder, "another witness is running on this folder"))
        }
        Err(cause) => Err(Error::file(folder, cause)),
    }
}

/// `None` if there is no such file.
pub fn read(path: &Path, limit: usize) -> Result<Option<Vec<u8>>, Error> {
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(limit as u64 + 1).read_to_end(&mut bytes)) {
        Ok(length) if length > limit => Err(Error::file(path, format!("it is over {limit} bytes"))),
        Ok(_) => Ok(Some(bytes)),
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
        Err(cause) => Err(Error::file(path, cause)),
    }
}

/// Reads a state file of this version.
pub fn read_json<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, Error> {
    let Some(bytes) = read(path, MAX_STATE)? else { return Ok(None) };
    let damaged =
        |cause: String| Error::file(path, format!("it is damaged: {}", printable(&cause)));
    let text = text::decode(&bytes).map_err(|cause| damaged(cause.to_string()))?;
    let json: serde_json::Value =
        serde_json::from_str(&text).map_err(|cause| damaged(cause.to_string()))?;
    if json["version"] != VERSION {
        let cause = format!("its version is not {VERSION}; a later release may read it");
        return Err(Error::file(path, cause));
    }
    T::deserialize(json).map(Some).map_err(|cause| damaged(cause.to_string()))
}

pub fn write_json(path: &Path, value: &impl Serialize) -> Result<(), Error> {
    let json = serde_json::to_string_pretty(value).map_err(|cause| Error::file(path, cause))?;
    write(path, &(json + "\n"))
}

/// Returns once the text would survive a power cut. A crash before leaves the old file whole.
pub fn write(path: &Path, text: &str) -> Result<(), Error> {
    replace(path, text.as_bytes(), false).map_err(|cause| Error::file(path, cause))
}
