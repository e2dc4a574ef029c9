//! Reading a `postgres://` URL. No message repeats it, since it may hold a password.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::tls;
use crate::Error;

/// The parameters that are read here, and not by the driver.
const OWN_PARAMETERS: [&str; 5] = ["sslmode", "sslrootcert", "sslcert", "sslkey", "trust_storage"];

/// Where and how to connect.
#[derive(Clone)]
pub(crate) struct Target {
    pub config: Config,
    pub tls: Option<MakeRustlsConnect>,
    /// The operator's word that commits are durable although `fsync` is off.
    pub is_storage_trusted: bool,
}

impl Target {
    pub fn parse(url: &str) -> Result<Self, Error> {
        if !url.starts_with("postgres://") && !url.starts_with("postgresql://") {
            return Err(Error::bad_url("it must have the form postgres://USER@HOST:PORT/DATABASE"));
        }
        let (base, query) = url.split_once('?').unwrap_or((url, ""));
        let is_ours = |pair: &&str| OWN_PARAMETERS.contains(&pair.split('=').next().unwrap_or(""));
        let (ours, rest): (Vec<&str>, Vec<&str>) = query.split('&').partition(is_ours);
        let mut ours: HashMap<String, String> =
            url::form_urlencoded::parse(ours.join("&").as_bytes()).into_owned().collect();
        let mut config: Config = format!("{base}?{}", rest.join("&"))
            .parse()
            .map_err(|error| Error::bad_url(causes(&error)))?;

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
        let is_storage_trusted = match ours.remove("trust_storage").as_deref() {
            None | Some("false") => false,
            Some("true") => true,
            Some(_) => return Err(Error::bad_url("trust_storage must be true or false")),
        };
        let mode = match ours.get("sslmode").map(String::as_str) {
            None if ours.is_empty() && is_this_machine(&config) => SslMode::Disable,
            Some("disable") => SslMode::Disable,
            Some("prefer") => SslMode::Prefer,
            None | Some("require" | "verify-ca" | "verify-full") => SslMode::Require,
            Some(_) => {
                return Err(Error::bad_url(
                    "sslmode must be verify-full, verify-ca, prefer or disable",
                ));
            }
        };
        config.ssl_mode(mode);
        let tls = (mode != SslMode::Disable).then(|| tls::connector(&ours)).transpose()?;
        Ok(Self { config, tls, is_storage_trusted })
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

pub(crate) fn causes(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(said), _) => said.message().to_owned(),
        (None, Some(source)) => format!("{error}: {source}"),
        (None, None) => error.to_string(),
    }
}
