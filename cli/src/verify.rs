//! `tallylog verify`: telling what a file is, and handing it to its verifier.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use tallylog_client::{StatementKeys, verify_head, verify_statement};
use tallylog_evidence::{Status, Verdict};
use tallylog_scrapi::{Jwk, PublicKey, Receipt, Statement};

use crate::connect::TrustArgs;
use crate::exit::Exit;
use crate::inspect::Cose;
use crate::output::Output;
use crate::{audit, files, gossip, seals};

#[derive(clap::Args)]
pub struct Args {
    /// The evidence; its kind is told from its contents
    pub file: PathBuf,
    /// The statement's receipt, if it is kept in a file of its own
    #[arg(long, value_name = "FILE")]
    receipt: Option<PathBuf>,
    #[command(flatten)]
    pub trust: TrustArgs,
    /// The issuer's Ed25519 key in hex, or a file with that or with any PEM public key
    #[arg(long, value_name = "HEX")]
    pubkey: Vec<String>,
    /// The issuer's keys as a JWKS
    #[arg(long, value_name = "FILE")]
    pub jwks: Option<PathBuf>,
    #[command(flatten)]
    pub seals: seals::VerifyArgs,
    #[command(flatten)]
    pub audit: audit::VerifyArgs,
}

pub async fn run(args: &Args, out: Output) -> Result<Exit> {
    if let Some(exit) = audit::verify_pack(args, out).await? {
        return Ok(exit);
    }
    let bytes = files::read(&args.file, files::LARGE)?;
    if let Some(cose) = Cose::find(&bytes) {
        return Ok(out.verdict(&verify_cose(cose, args).await?));
    }
    if args.receipt.is_some() {
        bail!(
            "--receipt goes with a signed statement, and {} is none. For a payload that the log \
             wrapped, verify the answer to GET /entries/<id>/statement",
            args.file.display()
        );
    }
    if let Some(exit) = audit::verify_record(&bytes, args, out).await? {
        return Ok(exit);
    }
    if let Some(exit) = gossip::verify(&bytes, args, out).await? {
        return Ok(exit);
    }
    seals::verify(&bytes, args, out).await?.with_context(|| {
        format!(
            "{} is {}not a statement, head, refusal record, evidence pack, fork proof, Gold Seal, \
             ledger or CertNode receipt",
            args.file.display(),
            if bytes.is_empty() { "empty, and so " } else { "" }
        )
    })
}

impl Args {
    /// Refuses the flags about an issuer's evidence, for a `kind` of file that has none: to ignore
    /// them would look like a pass.
    pub fn takes_no_issuer(&self, kind: &str) -> Result<()> {
        ensure!(
            self.pubkey.is_empty() && self.jwks.is_none(),
            "--pubkey and --jwks do not apply to {kind}"
        );
        self.seals.allow_only(&[])
    }

    /// The keys that the user pinned for the issuer.
    pub fn issuer_keys(&self) -> Result<Vec<Jwk>> {
        let mut keys = self
            .pubkey
            .iter()
            .map(|key| Ok(public_key(key)?.into()))
            .collect::<Result<Vec<_>>>()?;
        if let Some(path) = &self.jwks {
            keys.extend(files::parse(path, |bytes| match Jwk::parse_set(bytes)? {
                set if set.is_empty() => bail!("the JWKS has no keys"),
                set => Ok(set),
            })?);
        }
        Ok(keys)
    }
}

async fn verify_cose(cose: Cose, args: &Args) -> Result<Verdict> {
    let trust = args.trust.optional()?;
    if let (None, Ok(receipt)) = (&args.receipt, Receipt::parse(&cose.message)) {
        args.takes_no_issuer("a head or a lone receipt")?;
        return Ok(verify_head(&receipt, trust.as_ref()));
    }
    let mut statement = match Statement::parse(&cose.message) {
        Ok(statement) => statement,
        Err(error) => {
            let mut verdict = Verdict::new("statement");
            verdict.record("format", Status::Failed, error.to_string());
            return Ok(verdict);
        }
    };
    cose.receipt.into_iter().for_each(|receipt| statement.add_receipt(receipt));
    if let Some(path) = &args.receipt {
        let bytes = files::read(path, files::SMALL)?;
        // Only the receipt that was named counts, so that a bad one cannot hide behind another.
        statement = statement.without_receipts();
        statement.add_receipt(
            Cose::find(&bytes).map_or(bytes, |cose| cose.receipt.unwrap_or(cose.message)),
        );
    }
    let mut keys = StatementKeys::default();
    keys.trust = trust;
    keys.issuer = args.issuer_keys()?;
    keys.certnode = args.seals.payload_options(statement.payload()).await?;
    Ok(verify_statement(&statement, &keys))
}

fn public_key(argument: &str) -> Result<PublicKey> {
    let from_hex = |text: &str| Some(PublicKey::from_ed25519(&hex::decode(text.trim()).ok()?));
    if let Some(key) = from_hex(argument) {
        return key.context("--pubkey");
    }
    let read = |bytes: &[u8]| {
        let text = tallylog_scrapi::text::decode(bytes).unwrap_or_default();
        from_hex(&text).unwrap_or_else(|| PublicKey::from_pem(bytes))
    };
    files::parse(argument.as_ref(), read).context("--pubkey takes 64 hex digits or a key file")
}
