//! `tallylog seal`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use jiff::Timestamp;
use tallylog_client::time_anchor::{public_git_address, resolve_git_anchors};
use tallylog_evidence::goldseal::{self, Draft, SCHEMAS};
use tallylog_evidence::{Outcome, import};
use tallylog_scrapi::{PublicKey, Signer, SigningKey};

use super::{deliver, spare};
use crate::exit::Exit;
use crate::files;
use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Seal a ledger that verifies
    Mint(Mint),
    /// Bind the git commit that published a seal into it, and sign it again
    Anchor(Anchor),
    /// Verify a seal, and fetch its git anchors to see that they hold its hashes
    Resolve(Resolve),
}

#[derive(clap::Args)]
pub struct Mint {
    /// The session, as JSON Lines or an array
    ledger: PathBuf,
    /// One line on what was done
    #[arg(long)]
    claim: String,
    /// The Ed25519 private key: PEM, or a raw 32-byte seed
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// A label for the issuer [default: made from the key]
    #[arg(long, value_name = "LABEL")]
    issuer: Option<String>,
    /// Unix seconds, a date in UTC or a time with a zone [default: now]
    #[arg(long, value_name = "TIME", value_parser = unix_seconds)]
    issued_at: Option<i64>,
    /// Anchor records to bind, as JSON Lines or an array
    #[arg(long, value_name = "FILE")]
    anchors: Option<PathBuf>,
    /// The format's name
    #[arg(long, value_parser = SCHEMAS, default_value = SCHEMAS[0])]
    schema: String,
    /// Where to write the seal [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    out: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Anchor {
    /// The seal
    seal: PathBuf,
    /// The address from which others can clone the repository
    #[arg(long, value_name = "URL")]
    repo: String,
    /// The full id of the commit
    #[arg(long, value_name = "ID")]
    commit: String,
    /// The key that signed the seal
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// The seq_id of the event to anchor [default: the last]
    #[arg(long, allow_negative_numbers = true)]
    seq: Option<i64>,
    /// The time to note in the anchor, in RFC 3339 form [default: now]
    #[arg(long, value_name = "TIME")]
    anchored_at: Option<Timestamp>,
    /// Where to write the seal [default: in place]
    #[arg(short, long, value_name = "FILE")]
    out: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Resolve {
    /// The seal
    seal: PathBuf,
    /// The issuer's Ed25519 key in hex
    #[arg(long, value_name = "HEX")]
    pubkey: Option<String>,
    /// Clone this repository in place of those that the seal names
    #[arg(long, value_name = "URL")]
    repo: Option<String>,
    /// The time for all of the cloning
    #[arg(long, value_name = "DURATION", default_value = "2m", value_parser = crate::duration::parse)]
    timeout: Duration,
}

pub fn run(command: Command, out: Output) -> Result<Exit> {
    match command {
        Command::Mint(args) => mint(args, out),
        Command::Anchor(args) => anchor(&args, out),
        Command::Resolve(args) => resolve(&args, out),
    }
}

fn mint(args: Mint, out: Output) -> Result<Exit> {
    let inputs = [&args.key, &args.ledger].into_iter().chain(&args.anchors);
    spare(inputs.map(PathBuf::as_path), args.out.as_deref())?;
    let (key, pubkey) = read_key(&args.key)?;
    let agent = args.issuer.unwrap_or_else(|| format!("agent:tallylog#{}", &pubkey[..16]));
    let issued_at = args.issued_at.unwrap_or_else(|| Timestamp::now().as_second());
    let mut draft = Draft::new(&args.claim, &agent, issued_at);
    draft.schema = args.schema;
    draft.anchors = args.anchors.map(|path| files::read(&path, files::SMALL)).transpose()?;
    let seal = draft.mint(&files::read(&args.ledger, files::LARGE)?, &key);
    finish(seal, &args.ledger, args.out.as_deref(), &pubkey, out)
}

fn anchor(args: &Anchor, out: Output) -> Result<Exit> {
    spare([args.key.as_path()], args.out.as_deref())?;
    let (key, pubkey) = read_key(&args.key)?;
    let time = format!("{:.0}", args.anchored_at.unwrap_or_else(Timestamp::now));
    let file = files::read(&args.seal, files::LARGE)?;
    let repo = public_git_address(&args.repo).map_err(|why| anyhow!("--repo: {why}"))?;
    let seal = goldseal::add_git_anchor(&file, args.seq, &repo, &args.commit, &time, &key);
    let in_place = Some(args.seal.as_path()).filter(|path| *path != Path::new("-"));
    finish(seal, &args.seal, args.out.as_deref().or(in_place), &pubkey, out)
}

fn resolve(args: &Resolve, out: Output) -> Result<Exit> {
    let file = files::read(&args.seal, files::LARGE)?;
    let mut options = goldseal::Options::default();
    let read = |text: &str| anyhow::Ok(PublicKey::from_ed25519(&hex::decode(text.trim())?)?);
    let pinned = args.pubkey.as_deref().map(read).transpose().context("--pubkey")?;
    options.keys = pinned.map(|key| vec![key.into()]);
    let mut verdict = goldseal::verify(&file, &options);
    if verdict.outcome() == Outcome::Valid {
        let anchors = goldseal::git_anchors(&file);
        resolve_git_anchors(&anchors, args.repo.as_deref(), args.timeout, &mut verdict);
    }
    Ok(out.verdict(&verdict))
}

fn finish(
    seal: Result<String, goldseal::Error>,
    input: &Path,
    path: Option<&Path>,
    pubkey: &str,
    out: Output,
) -> Result<Exit> {
    let is_refusal = matches!(seal, Err(goldseal::Error::Unverified(_)));
    match seal.with_context(|| format!("{} was not sealed", input.display())) {
        Ok(seal) => {
            let advice = format!("Verify it with --pubkey {pubkey}");
            deliver(&seal, path, serde_json::json!({ "pubkey": pubkey }), &advice, out)
        }
        Err(error) if is_refusal => {
            out.error(&error);
            Ok(Exit::Failed)
        }
        Err(error) => Err(error),
    }
}

fn unix_seconds(text: &str) -> Result<i64, String> {
    let time = import::time_or_date(text).map_err(|error| format!("it {}", error.problem))?;
    Ok(time.earliest_micros() / 1_000_000)
}

/// The key, and its public half in hex.
fn read_key(path: &Path) -> Result<(SigningKey, String)> {
    files::parse(path, |file| {
        let key = match file.try_into() {
            Ok(seed) => SigningKey::from_ed25519_seed(seed)?,
            Err(_) => SigningKey::from_pem(file)?,
        };
        let advice =
            "a Gold Seal needs an Ed25519 key; `openssl genpkey -algorithm ed25519` makes one";
        let pubkey = hex::encode(key.public_key().as_ed25519().context(advice)?);
        anyhow::Ok((key, pubkey))
    })
}
