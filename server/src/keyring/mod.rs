//! The log's private keys, in files or in a hardware module.

mod pkcs11;
mod pkcs11_uri;

use std::fmt::Display;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use tallylog_scrapi::{Algorithm, Error, PublicKey, Role, Signer, SigningKey, text};

use self::pkcs11::ModuleKey;
use crate::file::{create_private_folder, write_file};

/// The folder `keys` in a log's data folder.
///
/// A key is `<role>-<kid>.pem`, or `<role>-<kid>.pkcs11` with the RFC 7512 URI of a key in a module.
/// Nothing is cached, so a running server finds a key that another process has just added.
#[derive(Debug, Clone)]
pub struct Keyring {
    folder: PathBuf,
}

impl Keyring {
    /// The keyring in the data folder `data`. Neither need exist yet.
    pub fn open(data: &Path) -> Self {
        Self { folder: data.join("keys") }
    }

    /// Makes a key for `role`. It is on disk when this returns.
    ///
    /// # Errors
    /// If it cannot be written.
    pub fn generate(&self, role: Role) -> Result<Arc<dyn Signer>, Error> {
        self.keep(role, SigningKey::generate(role.algorithm())?)
    }

    /// Takes in a key that was made elsewhere. `source` is a `pkcs11:` URI or the path of a PEM file.
    ///
    /// # Errors
    /// If the key cannot sign, its algorithm is not the role's, or it cannot be written.
    pub fn import(&self, role: Role, source: &str) -> Result<Arc<dyn Signer>, Error> {
        if !pkcs11_uri::is_meant(source) {
            return self.keep(role, read_pem(Path::new(source))?);
        }
        let key = ModuleKey::open(source)?;
        self.write(role, key.public_key(), "pkcs11", &format!("{source}\n"))?;
        Ok(Arc::new(key))
    }

    /// The private half of `key`.
    ///
    /// # Errors
    /// If the folder does not have it, or it cannot be used.
    pub fn signer(&self, role: Role, key: &PublicKey) -> Result<Arc<dyn Signer>, Error> {
        let is_in_module = self.is_in_module(role, key);
        let path = self.path(role, key, if is_in_module { "pkcs11" } else { "pem" });
        let signer: Arc<dyn Signer> = if is_in_module {
            let file = read(&path)?;
            let uri = text::decode(&file).map_err(|cause| unusable(&path, cause))?;
            Arc::new(ModuleKey::open(uri.trim()).map_err(|cause| unusable(&path, cause))?)
        } else {
            for_role(role, read_pem(&path)?)
        };
        if signer.public_key() != key {
            return Err(unusable(&path, "it is another key than its name says"));
        }
        Ok(signer)
    }

    /// Whether the private half of `key` is kept in a PKCS#11 module.
    pub fn is_in_module(&self, role: Role, key: &PublicKey) -> bool {
        self.path(role, key, "pkcs11").exists()
    }

    /// The key that signs checkpoints. With `create`, one is made if there is none.
    ///
    /// # Errors
    /// If it cannot be read or written.
    pub fn checkpoint(&self, create: bool) -> Result<Arc<dyn Signer>, Error> {
        let path = self.folder.join("checkpoint.pem");
        if create && !path.exists() {
            self.write_at(&path, &SigningKey::generate(Algorithm::EdDsa)?.to_pem()?)?;
        }
        Ok(Arc::new(read_pem(&path)?))
    }

    fn keep(&self, role: Role, key: SigningKey) -> Result<Arc<dyn Signer>, Error> {
        self.write(role, key.public_key(), "pem", &key.to_pem()?)?;
        Ok(for_role(role, key))
    }

    fn write(&self, role: Role, key: &PublicKey, extension: &str, text: &str) -> Result<(), Error> {
        let (needed, found) = (role.algorithm(), key.algorithm());
        if needed != found {
            return Err(Error::Key(format!("the {role} key must be for {needed}, not {found}")));
        }
        self.write_at(&self.path(role, key, extension), text)
    }

    fn write_at(&self, path: &Path, text: &str) -> Result<(), Error> {
        create_private_folder(&self.folder)
            .and_then(|()| write_file(path, text.as_bytes(), true))
            .map_err(|cause| Error::Key(format!("cannot write {}: {cause}", path.display())))
    }

    fn path(&self, role: Role, key: &PublicKey, extension: &str) -> PathBuf {
        self.folder.join(format!("{role}-{}.{extension}", key.kid()))
    }
}

/// Heads are never signed twice, so they gain nothing from slower, repeatable signatures.
fn for_role(role: Role, key: SigningKey) -> Arc<dyn Signer> {
    Arc::new(if role == Role::Receipt { key.randomized() } else { key })
}

fn read_pem(path: &Path) -> Result<SigningKey, Error> {
    SigningKey::from_pem(&read(path)?).map_err(|cause| unusable(path, cause))
}

fn read(path: &Path) -> Result<Vec<u8>, Error> {
    if fs::metadata(path).is_ok_and(|found| found.mode() & 0o077 != 0) {
        tracing::warn!(path = %path.display(), "other users may read this key; run chmod 600 on it");
    }
    fs::read(path).map_err(|cause| match cause.kind() {
        io::ErrorKind::NotFound => unusable(path, "there is no such file"),
        _ => unusable(path, cause),
    })
}

fn unusable(path: &Path, cause: impl Display) -> Error {
    Error::Key(format!("cannot use the key {}: {cause}", path.display()))
}
