//! `tallylog key`.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde_json::json;
use tallylog_scrapi::text::quoted;
use tallylog_scrapi::{
    Algorithm, KeyStatus, LogKeys, PolicyChange, PublicKey, Role, Signer, SigningKey,
};
use tallylog_server::{Keyring, write_file};

use super::operator;
use crate::connect::LogArgs;
use crate::files;
use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a private key for an issuer, and print its public key
    New {
        /// Where to write it. A file that exists is never replaced
        file: PathBuf,
        /// What it signs with. Gold Seals need ed25519
        #[arg(long, visible_alias = "alg", default_value = "es256", ignore_case = true)]
        algorithm: AlgorithmName,
    },
    /// Print the public key of a private one
    Public {
        /// A PEM key
        file: PathBuf,
    },
    /// List every key that the log has had
    List(LogArgs),
    /// Give the running log a new key. What the old one signed stays valid
    Rotate {
        /// Which key to replace
        #[arg(long, default_value = "receipt")]
        role: RoleName,
        #[command(flatten)]
        successor: Successor,
        #[command(flatten)]
        log: LogArgs,
    },
    /// Declare one of the log's keys stolen, for good. Nothing that it signed verifies any more
    ///
    /// A key that is in use is replaced in the same step. Entries get fresh receipts from the log,
    /// but those wrapped by a revoked gateway key fail every later audit.
    Revoke {
        /// The key's id, as `tallylog key list` shows it
        #[arg(allow_hyphen_values = true)]
        kid: String,
        #[command(flatten)]
        successor: Successor,
        #[command(flatten)]
        log: LogArgs,
    },
}

#[derive(clap::Args)]
pub struct Successor {
    /// The new key, as a pkcs11: URI or a PEM file [default: make one]
    #[arg(long, value_name = "URI|FILE")]
    key: Option<String>,
    #[arg(skip)]
    stored: Option<PublicKey>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum AlgorithmName {
    Es256,
    Es384,
    Es512,
    #[value(alias = "eddsa")]
    Ed25519,
    Ps256,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum RoleName {
    /// Signs heads and receipts
    Receipt,
    /// Wraps bare payloads
    Gateway,
    /// Signs policy changes
    Operator,
}

pub async fn run(command: Command, out: Output) -> Result<()> {
    match command {
        Command::New { file, algorithm } => new(&file, algorithm.into(), out)?,
        Command::Public { file } => show_public(&files::parse(&file, PublicKey::from_pem)?, out),
        Command::List(log) => {
            let policy = operator::policy(&log).await?;
            out.result(policy.log_keys(), || show_log_keys(policy.log_keys()));
        }
        Command::Rotate { role, successor, log } => {
            rotate(role.into(), successor, &log, out).await?
        }
        Command::Revoke { kid, successor, log } => revoke(&kid, successor, &log, out).await?,
    }
    Ok(())
}

pub fn show_log_keys(keys: &LogKeys) {
    for key in keys.all() {
        say!("{:<10}  {:<7}  {}", key.role.to_string(), status(key.jwk.status), key.jwk.kid);
    }
    say!("checkpoint  active   {}", tallylog_scrapi::text::printable(keys.checkpoint_key()));
}

pub fn status(status: KeyStatus) -> &'static str {
    match status {
        KeyStatus::Active => "active",
        KeyStatus::Retired => "retired",
        KeyStatus::Revoked => "revoked",
    }
}

fn new(path: &Path, algorithm: Algorithm, out: Output) -> Result<()> {
    let key = SigningKey::generate(algorithm)?;
    let pem = key.to_pem()?;
    let cannot = || format!("cannot write {}", path.display());
    // Taking the name first keeps two commands at once from each believing that it has the file.
    match File::create_new(path) {
        Err(cause) if cause.kind() == ErrorKind::AlreadyExists => {
            bail!("{} exists, and a key is never written over; choose another name", path.display())
        }
        taken => drop(taken.with_context(cannot)?),
    }
    let written = write_file(path, pem.as_bytes(), true);
    written.inspect_err(|_| drop(fs::remove_file(path))).with_context(cannot)?;
    note!(
        "Wrote a private {algorithm} key to {}. Its kid is {}.",
        path.display(),
        key.public_key().kid()
    );
    show_public(key.public_key(), out);
    Ok(())
}

fn show_public(key: &PublicKey, out: Output) {
    let pem = key.to_pem();
    let result =
        json!({ "kid": key.kid(), "algorithm": key.algorithm().to_string(), "public_key": pem });
    out.result(&result, || say!("{}", pem.trim_end()));
}

async fn rotate(role: Role, mut successor: Successor, log: &LogArgs, out: Output) -> Result<()> {
    let mut retired = String::new();
    let entry = operator::change(log, |policy| {
        retired = policy.log_keys().active(role).kid().to_owned();
        Ok(to_keys(successor.replace(role, policy.log_keys(), &operator::keyring(log))?))
    });
    let entry = entry.await?;
    let kid = successor.stored.as_ref().map_or("", PublicKey::kid);
    out.result(&json!({ "role": role, "kid": kid, "retired": retired, "entry": entry }), || {
        say!(
            "The {role} key is now {kid}, and {retired} is retired ({}).",
            operator::recorded(entry)
        );
    });
    Ok(())
}

async fn revoke(kid: &str, mut successor: Successor, log: &LogArgs, out: Output) -> Result<()> {
    let mut role = Role::default();
    let entry = operator::change(log, |policy| {
        let keys = policy.log_keys();
        let key = keys.find(kid.as_bytes()).with_context(|| {
            format!("the log has no key {}; `tallylog key list` shows its keys", quoted(kid))
        })?;
        role = key.role;
        let keys = match key.jwk.status {
            KeyStatus::Active => &successor.replace(role, keys, &operator::keyring(log))?,
            _ if successor.key.is_some() => bail!("key {kid} is not in use, so leave out --key"),
            KeyStatus::Retired => keys,
            KeyStatus::Revoked => return Ok(PolicyChange::default()),
        };
        Ok(to_keys(keys.revoked(kid)?))
    });
    let entry = entry.await?;
    let successor = successor.stored.as_ref().map(PublicKey::kid);
    out.result(&json!({ "role": role, "revoked": kid, "kid": successor, "entry": entry }), || {
        say!("The {role} key {kid} is revoked ({}).", operator::recorded(entry));
        successor.inspect(|kid| say!("The {role} key is now {kid}."));
        say!("Send verifiers the new trust file: one that is offline cannot know of this.");
    });
    Ok(())
}

impl Successor {
    /// The key is on disk before any policy names it, so the server can always sign.
    fn replace(&mut self, role: Role, keys: &LogKeys, keyring: &Keyring) -> Result<LogKeys> {
        let key = match (self.stored.take(), &self.key) {
            (Some(key), _) => key,
            (None, Some(source)) => keyring.import(role, source)?.public_key().clone(),
            (None, None) => {
                ensure!(
                    !keyring.is_in_module(role, keys.active(role)),
                    "the {role} key is in a PKCS#11 module; name the next one with --key"
                );
                keyring.generate(role)?.public_key().clone()
            }
        };
        Ok(keys.rotated(role, self.stored.insert(key).clone())?)
    }
}

fn to_keys(keys: LogKeys) -> PolicyChange {
    let mut change = PolicyChange::default();
    change.log = Some(keys);
    change
}

impl From<AlgorithmName> for Algorithm {
    fn from(name: AlgorithmName) -> Self {
        match name {
            AlgorithmName::Es256 => Self::Es256,
            AlgorithmName::Es384 => Self::Es384,
            AlgorithmName::Es512 => Self::Es512,
            AlgorithmName::Ed25519 => Self::EdDsa,
            AlgorithmName::Ps256 => Self::Ps256,
        }
    }
}

impl From<RoleName> for Role {
    fn from(name: RoleName) -> Self {
        match name {
            RoleName::Receipt => Self::Receipt,
            RoleName::Gateway => Self::Gateway,
            RoleName::Operator => Self::Operator,
        }
    }
}
