//! Gold Seals, CertNode receipts and time stamps.

mod certnode;
mod flags;
mod recognize;
mod seal;

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, ensure};
pub use flags::VerifyArgs;
use recognize::Kind;
use serde_json::Value;
use serde_json::value::RawValue;
use tallylog_evidence::certnode::tree::{self, Given};
use tallylog_evidence::time_anchor::{OtsProof, StampedHead, Token};
use tallylog_evidence::{Status, Verdict, goldseal};

use crate::exit::Exit;
use crate::files;
use crate::output::Output;
use crate::verify::Args;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Mint Gold Seals, and anchor them in git
    #[command(subcommand)]
    Seal(seal::Command),
    /// Mint CertNode receipts
    #[command(subcommand)]
    Certnode(certnode::Command),
}

pub async fn run(command: Command, out: Output) -> Result<Exit> {
    match command {
        Command::Seal(command) => seal::run(command, out),
        Command::Certnode(command) => certnode::run(command, out).await,
    }
}

/// `None` if the file is of another kind.
pub async fn verify(bytes: &[u8], args: &Args, out: Output) -> Result<Option<Exit>> {
    let kind = Kind::of(bytes, &args.file).with_context(|| args.file.display().to_string())?;
    let Some(kind) = kind else { return Ok(None) };
    let (flags, keys) = (&args.seals, Some(args.issuer_keys()?).filter(|keys| !keys.is_empty()));
    flags.allow_only(kind.flags())?;
    let takes_keys = !matches!(kind, Kind::Token | Kind::OtsProof | Kind::StampedHead);
    ensure!(takes_keys || keys.is_none(), "--pubkey and --jwks do not apply to a time stamp");
    let given = || -> Result<Given> {
        let mut given = flags.heads_and_entry()?;
        (given.trust, given.keys) = (args.trust.optional()?, keys.clone());
        Ok(given)
    };
    let mut verdict = match kind {
        Kind::Seal => goldseal::verify(bytes, &flags.seal_options(keys)?),
        Kind::Ledger => goldseal::verify_ledger(bytes, &flags.seal_options(keys)?),
        Kind::LegacyReceipt => goldseal::verify_legacy_receipt(bytes, &flags.seal_options(keys)?),
        Kind::Receipt => {
            let mut options = flags.receipt_options(bytes).await?;
            options.keys = keys;
            tallylog_evidence::certnode::verify(bytes, &options)
        }
        Kind::Head => tree::verify_head(bytes, &given()?),
        Kind::Inclusion => tree::verify_inclusion(bytes, &given()?),
        Kind::Consistency => tree::verify_consistency(bytes, &given()?),
        Kind::StampedHead => verify_stamped_head(bytes, args)?,
        Kind::Token => verify_token(bytes, flags)?,
        Kind::OtsProof => match OtsProof::parse(bytes) {
            Ok(proof) => {
                let digest = flags.content_hash()?;
                proof.verify(digest.as_ref(), flags.block_headers(&proof.heights()).await?.as_ref())
            }
            Err(error) => malformed("opentimestamps_proof", &error),
        },
    };
    if matches!(kind, Kind::Seal | Kind::Receipt) {
        verdict.does_not_prove("That it is in a log. Its transparent statement shows that.");
    }
    Ok(Some(out.verdict(&verdict)))
}

fn verify_stamped_head(bytes: &[u8], args: &Args) -> Result<Verdict> {
    let stamp = match StampedHead::parse(bytes) {
        Ok(stamp) => stamp,
        Err(error) if StampedHead::is_later_version(bytes) => {
            return Err(error).context(args.file.display().to_string());
        }
        Err(error) => return Ok(malformed("stamped_head", &error)),
    };
    let mut verdict = stamp.verify(&args.trust.required()?, &args.seals.tsa_roots()?, None);
    if !verdict.facts().contains_key("stamped_at") {
        verdict.withhold();
    }
    Ok(verdict)
}

fn verify_token(bytes: &[u8], flags: &VerifyArgs) -> Result<Verdict> {
    let token = match Token::parse(bytes) {
        Ok(token) => token,
        Err(error) => return Ok(malformed("rfc3161_token", &error)),
    };
    let content = flags.content.as_deref().map(open).transpose()?;
    token.verify(&flags.tsa_roots()?, content).context("cannot read the content")
}

fn malformed(kind: &str, error: &dyn std::error::Error) -> Verdict {
    let mut verdict = Verdict::new(kind);
    verdict.record("format", Status::Failed, error.to_string());
    verdict
}

fn open(path: &Path) -> Result<File> {
    File::open(path).with_context(|| format!("cannot read {}", path.display()))
}

/// The SHA-256 of a file of any size.
fn hash_file(path: &Path) -> Result<tallylog_scrapi::Hash> {
    tallylog_evidence::certnode::content_hash(open(path)?)
        .with_context(|| format!("cannot read {}", path.display()))
}

/// Refuses to write a result over a file that it is made from.
fn spare<'a>(inputs: impl IntoIterator<Item = &'a Path>, output: Option<&Path>) -> Result<()> {
    let Some(output) = output.and_then(|path| path.canonicalize().ok()) else { return Ok(()) };
    let is_input =
        inputs.into_iter().any(|input| input.canonicalize().is_ok_and(|own| own == output));
    ensure!(!is_input, "{} is also an input; write to another file", output.display());
    Ok(())
}

/// Prints a file that was made, or writes it and reports `facts`. `advice` is the next step.
fn deliver(
    file: &str,
    path: Option<&Path>,
    mut facts: Value,
    advice: &str,
    out: Output,
) -> Result<Exit> {
    match path {
        Some(path) => {
            files::write(path, file.as_bytes())?;
            facts["file"] = path.display().to_string().into();
            out.result(&facts, || say!("Wrote {}. {advice}", path.display()));
        }
        None => {
            // Both formats hash values and not bytes, so the terminal's escapes change nothing.
            Output { json: true }.result(&serde_json::from_str::<&RawValue>(file)?, || ());
            note!("{advice}");
        }
    }
    Ok(Exit::Done)
}
