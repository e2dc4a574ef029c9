//! The server's certificate, read again when it is renewed.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;
use std::{fs, io};

use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer};
use tallylog_scrapi::text;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

/// The server's certificate. Both files are read again when they change.
#[derive(Debug, Clone, serde::Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Tls {
    /// A PEM file with the server's certificate and then its intermediates.
    pub certificate: PathBuf,
    /// A PEM file with its private key.
    pub key: PathBuf,
}

impl Tls {
    /// The certificate and key in these files.
    pub fn new(certificate: PathBuf, key: PathBuf) -> Self {
        Self { certificate, key }
    }

    /// The same certificate for another HTTP/1.1 server. Each handshake looks for a renewed one.
    ///
    /// # Errors
    /// If the files cannot be used.
    pub fn server_config(self) -> io::Result<Arc<ServerConfig>> {
        let Acceptor { certificate, acceptor } = Acceptor::new(self)?;
        let mut config = ServerConfig::clone(acceptor.config());
        config.cert_resolver = Arc::new(Reloading(certificate));
        Ok(config.into())
    }
}

pub(super) struct Acceptor {
    certificate: Arc<Certificate>,
    acceptor: TlsAcceptor,
}

/// The certificate in use, and when its files were last changed.
#[derive(Debug)]
struct Certificate {
    files: Tls,
    modified: Mutex<Modified>,
    loaded: Mutex<Arc<CertifiedKey>>,
}

type Modified = [Option<SystemTime>; 2];

impl Acceptor {
    /// This blocks.
    pub fn new(files: Tls) -> io::Result<Self> {
        let (modified, loaded) = (modified(&files).into(), load(&files)?.into());
        let certificate = Arc::new(Certificate { files, modified, loaded });
        let mut config = ServerConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?
            .with_no_client_auth()
            .with_cert_resolver(certificate.clone());
        config.alpn_protocols = vec![b"http/1.1".to_vec(), b"http/1.0".to_vec()];
        Ok(Self { certificate, acceptor: Arc::new(config).into() })
    }

    pub async fn accept<'a>(
        &self,
        stream: &'a mut TcpStream,
    ) -> io::Result<TlsStream<&'a mut TcpStream>> {
        let certificate = self.certificate.clone();
        tokio::task::spawn_blocking(move || certificate.reload()).await?;
        self.acceptor.accept(stream).await
    }
}

impl Certificate {
    /// Takes in the files if they have changed. This blocks.
    fn reload(&self) {
        let (mut then, now) = (self.modified.lock(), modified(&self.files));
        if std::mem::replace(&mut *then, now) != now {
            match load(&self.files) {
                Ok(renewed) => {
                    *self.loaded.lock() = renewed;
                    tracing::info!("read the renewed TLS certificate");
                }
                Err(cause) => tracing::warn!(%cause, "keeping the earlier TLS certificate"),
            }
        }
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.loaded.lock().clone())
    }
}

#[derive(Debug)]
struct Reloading(Arc<Certificate>);

impl ResolvesServerCert for Reloading {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.0.reload();
        self.0.resolve(hello)
    }
}

fn modified(files: &Tls) -> Modified {
    [&files.certificate, &files.key].map(|path| fs::metadata(path).ok()?.modified().ok())
}

fn load(files: &Tls) -> io::Result<Arc<CertifiedKey>> {
    let chain = CertificateDer::pem_slice_iter(&read_pem(&files.certificate)?)
        .collect::<Result<Vec<_>, _>>()
        .ok()
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| unusable(&files.certificate, "it holds no PEM certificate"))?;
    // The parser's own error can quote the key.
    let key = PrivateKeyDer::from_pem_slice(&read_pem(&files.key)?)
        .map_err(|_| unusable(&files.key, "it holds no unencrypted PEM private key"))?;
    match CertifiedKey::from_der(chain, key, &default_provider()) {
        Ok(certified) => Ok(Arc::new(certified)),
        Err(rustls::Error::InconsistentKeys(_)) => {
            let certificate = files.certificate.display();
            Err(unusable(
                &files.key,
                format!("it is not the key of the first certificate in {certificate}"),
            ))
        }
        Err(cause @ rustls::Error::InvalidCertificate(_)) => {
            Err(unusable(&files.certificate, cause))
        }
        Err(cause) => Err(unusable(&files.key, cause)),
    }
}

fn read_pem(path: &Path) -> io::Result<Vec<u8>> {
    let file = fs::read(path).map_err(|cause| unusable(path, cause))?;
    let text = text::decode(&file).map_err(|_| unusable(path, "it is not a PEM file"))?;
    Ok(text.split(['\r', '\n']).flat_map(|line| [line.trim(), "\n"]).collect::<String>().into())
}

fn unusable(path: &Path, cause: impl Display) -> io::Error {
    io::Error::other(format!("cannot use {} for TLS: {cause}", path.display()))
}
