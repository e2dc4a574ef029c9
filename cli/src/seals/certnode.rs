//! `tallylog certnode`.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use serde_json::json;
use tallylog_client::Endpoint;
use tallylog_client::time_anchor::{request_token, submit_to_calendars, upgrade_from_calendar};
use tallylog_evidence::certnode::{Draft, Receipt};
use tallylog_scrapi::text::quoted;
use tallylog_scrapi::{Jwk, Signer, SigningKey};

use super::{deliver, hash_file, spare};
use crate::exit::Exit;
use crate::files;
use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Sign claims, or a file's hash, as a cn.receipt.v1 receipt
    Mint(Box<Mint>),
    /// Complete a receipt's pending OpenTimestamps proof
    Upgrade(Upgrade),
}

#[derive(clap::Args)]
pub struct Mint {
    /// A JSON object with the claims to record
    #[arg(required_unless_present = "content")]
    claims: Option<PathBuf>,
    /// The P-256 private key, as PEM
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// The key's name in your key set [default: its thumbprint]
    #[arg(long)]
    kid: Option<String>,
    /// The JWS `iss`
    #[arg(long, value_name = "NAME", default_value = "tallylog")]
    issuer: String,
    /// The receipt's id [default: a new UUID]
    #[arg(long)]
    id: Option<String>,
    /// The claim `kind`, such as cn.receipt.transaction
    #[arg(long)]
    kind: Option<String>,
    /// The claim `description`
    #[arg(long, value_name = "TEXT")]
    description: Option<String>,
    /// Record this file's hash, and not the file
    #[arg(long, value_name = "FILE")]
    content: Option<PathBuf>,
    /// The media type of the content
    #[arg(
        long,
        value_name = "TYPE",
        requires = "content",
        default_value = "application/octet-stream"
    )]
    content_type: String,
    /// Where the content is kept; verifiers never fetch it
    #[arg(long, value_name = "URI", requires = "content")]
    content_location: Option<String>,
    /// The id of a receipt that this one follows from; may be repeated
    #[arg(long, value_name = "ID")]
    parent: Vec<String>,
    /// Get a token from this RFC 3161 authority; name two for a dual stamp
    #[arg(long, value_name = "URL")]
    tsa: Vec<String>,
    /// Submit the hash to this OpenTimestamps calendar; may be repeated
    #[arg(long, value_name = "URL")]
    calendar: Vec<String>,
    /// Where to write the receipt [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Also write a key set with the public key, unless the file already lists it
    #[arg(long, value_name = "FILE")]
    jwks_out: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Upgrade {
    /// The receipt, which is rewritten
    receipt: PathBuf,
    /// A calendar that it was submitted to; may be repeated
    #[arg(long, value_name = "URL", required = true)]
    calendar: Vec<String>,
}

pub async fn run(command: Command, out: Output) -> Result<Exit> {
    match command {
        Command::Mint(args) => mint(&args, out).await,
        Command::Upgrade(args) => upgrade(&args, out).await,
    }
}

async fn mint(args: &Mint, out: Output) -> Result<Exit> {
    let inputs =
        [&args.claims, &args.content, &args.jwks_out].into_iter().flatten().chain([&args.key]);
    spare(inputs.map(PathBuf::as_path), args.out.as_deref())?;
    ensure!(args.tsa.len() <= 2, "a receipt holds at most two tokens; give --tsa once or twice");
    let (authorities, calendars) = (services(&args.tsa)?, services(&args.calendar)?);
    let key = files::parse(&args.key, SigningKey::from_pem)?;
    let mut jwk = Jwk::from(key.public_key().clone());
    jwk.kid = args.kid.clone().unwrap_or(jwk.kid);

    let draft = draft(args)?;
    let id = draft.id.clone();
    let mut receipt = draft.mint(&key)?;
    for tsa in &authorities {
        receipt.add_token(&request_token(tsa, &receipt.stamped_content()).await?)?;
    }
    let hash = receipt.hash()?;
    if !calendars.is_empty() {
        receipt.set_ots_proof(&submit_to_calendars(&calendars, &hash).await?);
    }

    match &args.jwks_out {
        // A key set may hold other keys and revocations, so it is never written over.
        Some(path) if path.is_file() => ensure!(
            files::parse(path, Jwk::parse_set)?.contains(&jwk),
            "{} exists and has no active key {}; add the key to it, or name a new file",
            path.display(),
            quoted(&jwk.kid)
        ),
        Some(path) => files::write(path, format!("{:#}\n", json!({ "keys": [jwk] })).as_bytes())?,
        None => {}
    }
    let facts = json!({ "id": id, "hash": hex::encode(hash), "kid": jwk.kid });
    let advice = format!("Verify it with --jwks FILE --id {}", quoted(&id));
    deliver(&receipt.to_json(), args.out.as_deref(), facts, &advice, out)
}

fn draft(args: &Mint) -> Result<Draft> {
    let mut draft = Draft::new(&args.issuer, Timestamp::now());
    draft.id = args.id.clone().unwrap_or(draft.id);
    draft.kid.clone_from(&args.kid);
    draft.parent_ids.clone_from(&args.parent);
    if let Some(path) = &args.claims {
        files::parse(path, |file| draft.claims(file))?;
    }
    let hash = args.content.as_deref().map(hash_file).transpose()?.map(hex::encode);
    let claims = [
        ("kind", args.kind.as_ref()),
        ("description", args.description.as_ref()),
        ("content_hash", hash.as_ref()),
        ("content_type", hash.as_ref().map(|_| &args.content_type)),
        ("content_location", args.content_location.as_ref()),
    ];
    for (name, value) in claims.into_iter().filter_map(|(name, value)| Some((name, value?))) {
        draft.claim(name, value.as_str())?;
    }
    Ok(draft)
}

async fn upgrade(args: &Upgrade, out: Output) -> Result<Exit> {
    let name = || args.receipt.display().to_string();
    let mut receipt =
        Receipt::parse(&files::read(&args.receipt, files::LARGE)?).with_context(name)?;
    let proof = receipt.ots_proof().with_context(name)?;
    let mut proof = proof.with_context(|| format!("{} has no OpenTimestamps proof", name()))?;
    let mut failure = None;
    for calendar in services(&args.calendar)? {
        match upgrade_from_calendar(&calendar, &proof).await {
            Ok(Some(upgraded)) => {
                proof = upgraded;
                receipt.set_ots_proof(&proof);
                files::write(&args.receipt, receipt.to_json().as_bytes())?;
            }
            Ok(None) => {}
            Err(error) => failure = Some(error),
        }
    }
    let height = proof.heights().first().copied();
    if let (None, Some(error)) = (height, failure) {
        return Err(error.into());
    }
    out.result(&json!({ "bitcoin_block_height": height }), || match height {
        Some(height) => {
            say!("The proof names block {height}. Verify it against that block's header.")
        }
        None => say!("The proof is in no block yet. Try again in a few hours."),
    });
    Ok(if height.is_some() { Exit::Done } else { Exit::NoVerdict })
}

fn services(urls: &[String]) -> Result<Vec<Endpoint>> {
    urls.iter().map(|url| Ok(Endpoint::new(url)?.with_retries(2))).collect()
}
