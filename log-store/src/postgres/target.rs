//! Reading a `postgres://` URL. No message repeats it, since it may hold a password.

use std::collections::HashMap;
use std::fmt::Display;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use rustls::{ClientConfig, RootCertStore};
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer};
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::Error;

/// The parameters that are read here, and not by the driver.
const TLS_PARAMETERS: [&str; 4] = ["sslmode", "sslrootcert", "sslcert", "sslkey"];

/// Where and how to connect.
#[derive(Clone)]
pub(crate) struct Target {
    pub config: Config,
    pub tls: Option<MakeRustlsConnect>,
}

impl Target {
    pub fn parse(url: &str) -> Result<Self, Error> {
        if !url.starts_with("postgres://") && !url.starts_with("postgresql://") {
            return Err(bad("it must have the form postgres://USER@HOST:PORT/DATABASE"));
        }
        let (base, query) = url.split_once('?').unwrap_or((url, ""));
        let is_ours = |pair: &&str| TLS_PARAMETERS.contains(&pair.split('=').next().unwrap_or(""));
        let (ours, rest): (Vec<&str>, Vec<&str>) = query.split('&').partition(is_ours);
        let ours: HashMap<String, String> =
            url::form_urlencoded::parse(ours.join("&").as_bytes()).into_owned().collect();
        let mut config: Config =
            format!("{base}?{}", rest.join("&")).parse().map_err(|error| bad(causes(&error)))?;

        if config.get_password().is_none()
            && let Ok(password) = std::env::var("PGPASSWORD")
        {
            config.password(password);
        }
        if config.get_application_name().is_none() {
            config.application_name("tallylog");
        }
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(Duration::from_secs(5));
        }
        let mode = match ours.get("sslmode").map(String::as_str) {
            None if ours.is_empty() && is_this_machine(&config) => SslMode::Disable,
            Some("disable") => SslMode::Disable,
            Some("prefer") => SslMode::Prefer,
            None | Some("require" | "verify-ca" | "verify-full") => SslMode::Require,
            Some(_) => return Err(bad("sslmode must be verify-full, prefer or disable")),
        };
        config.ssl_mode(mode);
        let tls = (mode != SslMode::Disable).then(|| tls(&ours)).transpose()?;
        Ok(Self { config, tls })
    }
}

fn is_this_machine(config: &Config) -> bool {
    let is_local = |host: &Host| match host {
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
        }
        Host::Unix(_) => true,
    };
    config.get_hosts().iter().all(is_local)
        && config.get_hostaddrs().iter().all(IpAddr::is_loopback)
}

/// Whenever TLS is used, the certificate and the host's name are verified.
fn tls(parameters: &HashMap<String, String>) -> Result<MakeRustlsConnect, Error> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match parameters.get("sslrootcert").map(String::as_str) {
        None | Some("system") => rustls_native_certs::load_native_certs().certs,
        Some(path) => certificates(path)?,
    });
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let builder = ClientConfig::builder_with_provider(provider);
    let builder = builder.with_safe_default_protocol_versions().map_err(bad)?;
    let builder = builder.with_root_certificates(roots);
    let config = match (parameters.get("sslcert"), parameters.get("sslkey")) {
        (None, None) => builder.with_no_client_auth(),
        (Some(chain), Some(key)) => {
            let key = PrivateKeyDer::from_pem_slice(&read_pem(key)?)
                .map_err(|_| bad(format!("{key} holds no PEM private key")))?;
            builder.with_client_auth_cert(certificates(chain)?, key).map_err(bad)?
        }
        _ => return Err(bad("sslcert and sslkey go together")),
    };
    Ok(MakeRustlsConnect::new(config))
}

fn certificates(path: &str) -> Result<Vec<CertificateDer<'static>>, Error> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read_pem(path)?).collect();
    let found = found.ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| bad(format!("{path} holds no PEM certificate")))
}

/// PEM is ASCII, so dropping all other bytes undoes a byte order mark and UTF-16.
fn read_pem(path: &str) -> Result<Vec<u8>, Error> {
    let mut bytes = std::fs::read(path).map_err(|cause| bad(format!("{path}: {cause}")))?;
    bytes.retain(|byte| (1..128).contains(byte));
    Ok(bytes)
}

pub(crate) fn causes(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(said), _) => said.message().to_owned(),
        (None, Some(source)) => format!("{error}: {source}"),
        (None, None) => error.to_string(),
    }
}

fn bad(cause: impl Display) -> Error {
    Error::Refused(format!("the PostgreSQL URL cannot be used: {cause}"))
}
