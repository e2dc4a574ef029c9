//! `tallylog issuer`.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use tallylog_scrapi::text::{printable, quoted};
use tallylog_scrapi::{Hash, Issuer, Jwk, Policy, PolicyChange, PublicKey, sha256, token, x509};

use super::{key, operator};
use crate::connect::LogArgs;
use crate::files;
use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Let an issuer register, or give it more keys or roots
    Add {
        /// The issuer's name, as its statements have it in `iss`
        uri: String,
        #[command(flatten)]
        credentials: Credentials,
        #[command(flatten)]
        log: LogArgs,
    },
    /// Make a bearer token for an issuer, which is added if it is new, and print it
    Token {
        /// The issuer's name
        uri: String,
        /// Retire the issuer's other tokens
        #[arg(long)]
        replace: bool,
        #[command(flatten)]
        log: LogArgs,
    },
    /// List the issuers, with the ids of their keys, tokens and roots
    List(LogArgs),
    /// Stop taking one of an issuer's keys, tokens or roots. Its earlier entries stay valid
    Retire {
        /// The issuer's name
        uri: String,
        /// The id, as `tallylog issuer list` shows it
        #[arg(allow_hyphen_values = true)]
        id: String,
        #[command(flatten)]
        log: LogArgs,
    },
    /// Stop taking an issuer's statements. Its earlier entries stay valid
    Remove {
        /// The issuer's name
        uri: String,
        #[command(flatten)]
        log: LogArgs,
    },
}

#[derive(clap::Args)]
pub struct Credentials {
    /// A PEM key. Of a private one, only the public half is taken
    #[arg(long, value_name = "PUB.pem")]
    key: Vec<PathBuf>,
    /// A JSON Web Key Set. Its `revoked` list is honoured
    #[arg(long, value_name = "FILE")]
    jwks: Vec<PathBuf>,
    /// Certificate authorities, in PEM or DER, whose certificates sign for this issuer
    #[arg(long, value_name = "FILE")]
    x509_root: Vec<PathBuf>,
}

pub async fn run(command: Command, out: Output) -> Result<()> {
    let report = |uri: &str, entry: Option<u64>, what: &str| {
        out.result(&json!({ "issuer": uri, "entry": entry }), || {
            say!("Issuer {} {what} ({}).", printable(uri), operator::recorded(entry));
        });
    };
    match command {
        Command::Add { uri, credentials, log } => {
            let (keys, roots) = credentials.read(&uri)?;
            let entry =
                update(&log, &uri, |issuer| add(issuer.get_or_insert_default(), &keys, &roots));
            report(&uri, entry.await?, "is listed");
        }
        Command::Token { uri, replace, log } => new_token(&uri, replace, &log, out).await?,
        Command::List(log) => list(&operator::policy(&log).await?, out),
        Command::Retire { uri, id, log } => {
            let entry = update(&log, &uri, |issuer| retire(known(issuer, &uri)?, &id)).await?;
            report(&uri, entry, &format!("can no longer use {}", printable(&id)));
        }
        Command::Remove { uri, log } => {
            let entry = update(&log, &uri, |issuer| {
                known(issuer, &uri)?;
                *issuer = None;
                Ok(())
            });
            report(&uri, entry.await?, "is removed");
        }
    }
    Ok(())
}

impl Credentials {
    fn read(&self, uri: &str) -> Result<(Vec<Jwk>, Vec<Vec<u8>>)> {
        let (mut keys, mut roots) = (Vec::new(), Vec::new());
        for path in &self.key {
            keys.push(files::parse(path, PublicKey::from_pem)?.into());
        }
        for path in &self.jwks {
            let set = files::parse(path, Jwk::parse_set)?;
            ensure!(!set.is_empty(), "{}: the key set is empty", path.display());
            keys.extend(set);
        }
        for path in &self.x509_root {
            roots.extend(files::parse(path, x509::parse_roots)?);
        }
        if keys.is_empty() && roots.is_empty() {
            note!(
                "To register, an issuer needs a --key, an --x509-root or a token from `tallylog issuer token`."
            );
        }
        if !x509::is_did(uri)? && !roots.is_empty() {
            note!(
                "Any certificate under these roots can sign for this issuer. A did:x509 name narrows that."
            );
        }
        Ok((keys, roots))
    }
}

/// `edit` gets the issuer as it is now, or `None`.
async fn update(
    log: &LogArgs,
    uri: &str,
    mut edit: impl FnMut(&mut Option<Issuer>) -> Result<()>,
) -> Result<Option<u64>> {
    let first_terms = || {
        let mut issuer = None;
        edit(&mut issuer).map(|()| issuer)
    };
    if let Some(entry) = operator::add_new_issuer(log, uri, first_terms).await? {
        return Ok(Some(entry));
    }
    let changed = operator::change(log, |policy| {
        let mut issuer = policy.issuer(uri).cloned();
        edit(&mut issuer)?;
        let mut change = PolicyChange::default();
        if issuer.as_ref() != policy.issuer(uri) {
            change.issuers.insert(uri.to_owned(), issuer);
        }
        Ok(change)
    });
    changed.await
}

fn known<'a>(issuer: &'a mut Option<Issuer>, uri: &str) -> Result<&'a mut Issuer> {
    issuer.as_mut().with_context(|| {
        format!("the policy has no issuer {}; `tallylog issuer list` shows them", quoted(uri))
    })
}

fn add(issuer: &mut Issuer, keys: &[Jwk], roots: &[Vec<u8>]) -> Result<()> {
    for new in keys {
        ensure!(
            !new.is_usable() || issuer.keys.iter().all(|old| old.key != new.key || old.is_usable()),
            "the issuer's key {} is revoked; give it a new one",
            quoted(&new.kid)
        );
        match issuer.keys.iter_mut().find(|old| old.kid == new.kid) {
            Some(old) if old.key == new.key => old.status = old.status.max(new.status),
            Some(_) => {
                bail!("the issuer has another key with kid {}; retire that first", quoted(&new.kid))
            }
            None => issuer.keys.push(new.clone()),
        }
    }
    for root in roots {
        if !issuer.x509_roots.contains(root) {
            issuer.x509_roots.push(root.clone());
        }
    }
    Ok(())
}

async fn new_token(uri: &str, replace: bool, log: &LogArgs, out: Output) -> Result<()> {
    let token = token::generate()?;
    let hash = token::hash(&token);
    let entry = update(log, uri, |issuer| {
        let tokens = &mut issuer.get_or_insert_default().tokens;
        tokens.retain(|_| !replace);
        tokens.push(hash);
        Ok(())
    });
    let result =
        json!({ "issuer": uri, "token": token, "id": short(&hash), "entry": entry.await? });
    out.result(&result, || say!("{token}"));
    Ok(())
}

/// A key goes under every name that it has, since a statement is tried against all of them.
fn retire(issuer: &mut Issuer, id: &str) -> Result<()> {
    let before = issuer.clone();
    let is_named = |key: &PublicKey| {
        key.kid() == id || before.keys.iter().any(|jwk| jwk.kid == id && jwk.key == *key)
    };
    issuer.keys.retain(|jwk| !is_named(&jwk.key));
    issuer.tokens.retain(|hash| short(hash) != id);
    issuer.x509_roots.retain(|root| short(&sha256(root)) != id);
    // The id is not repeated: it may be a token itself, given by mistake.
    ensure!(
        *issuer != before,
        "the issuer has no key, token or root with that id; `tallylog issuer list` shows the ids"
    );
    Ok(())
}

fn list(policy: &Policy, out: Output) {
    let tokens = |issuer: &Issuer| issuer.tokens.iter().map(short).collect::<Vec<_>>();
    let roots = |issuer: &Issuer| {
        issuer.x509_roots.iter().map(|der| short(&sha256(der))).collect::<Vec<_>>()
    };
    let issuers = policy.issuers().map(|(name, issuer)| {
        json!({ "issuer": name, "keys": issuer.keys, "tokens": tokens(issuer), "x509_roots": roots(issuer) })
    });
    out.result(&json!({ "issuers": issuers.collect::<Value>() }), || {
        for (name, issuer) in policy.issuers() {
            say!("{}", printable(name));
            for jwk in &issuer.keys {
                say!(
                    "  key    {}  {}, {}",
                    printable(&jwk.kid),
                    jwk.key.algorithm(),
                    key::status(jwk.status)
                );
            }
            tokens(issuer).iter().for_each(|id| say!("  token  {id}"));
            roots(issuer).iter().for_each(|id| say!("  root   {id}"));
        }
    });
}

/// The id of a token or a root: the start of its SHA-256.
fn short(hash: &Hash) -> String {
    hex::encode(&hash[..8])
}
