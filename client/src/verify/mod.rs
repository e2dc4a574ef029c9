//! Verifying any file of evidence, with the verdict of `tallylog verify`.
//!
//! ```
//! use std::io::Cursor;
//! use tallylog_client::evidence::Outcome;
//! use tallylog_client::scrapi::Trust;
//! use tallylog_client::verify::{Kind, Options, verify};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # std::env::set_current_dir("../tests/fixtures/evidence-v1")?;
//! let mut options = Options::default();
//! options.trust = Some(Trust::parse(&std::fs::read("trust.json")?)?);
//! options.kind = Some(Kind::Pack);
//!
//! let pack = verify(std::fs::File::open("month.zip")?, options.clone()).await?;
//! assert_eq!(pack.verdict.outcome(), Outcome::Valid);
//! let other = verify(Cursor::new(b"anything else"), options).await?;
//! assert_eq!(other.verdict.outcome(), Outcome::Invalid);
//! # Ok(())
//! # }
//! ```

mod cose;
mod headers;
mod kind;
mod options;
mod seals;
mod statement;

use std::io::{BufReader, Read, Seek};
use std::path::Path;

use tallylog_evidence::{Payload, Status, Verdict};
use tallylog_scrapi::c2sp::{ForkProof, PinnedLog};
use tallylog_scrapi::{self as scrapi, Receipt, Statement};

pub use self::cose::Cose;
pub use self::headers::AttemptHeaders;
pub use self::kind::Kind;
pub use self::options::{Content, Options};
pub use self::statement::{StatementKeys, verify_head, verify_statement};
use crate::Error;
use crate::audit::{
    PackKeys, Record, Report, VerifiedPack, is_pack, off_thread, verify_pack, verify_pack_folder,
};
use crate::c2sp::fork_verdict;

/// Any file but a pack is held in memory.
const MAX_BYTES: u64 = 256 << 20;

/// What verifying a file found.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Verified {
    /// Each layer, and what they add up to.
    pub verdict: Verdict,
    /// For a pack, its audit.
    pub report: Option<Report>,
}

/// Tells what `file` is, and checks it against all that `options` demand. It needs a Tokio runtime,
/// and contacts only what `options` name.
///
/// # Errors
/// If the file cannot be read, is no evidence or is of a later version, or if an option cannot be
/// applied to its kind. Evidence that is damaged or forged is no error: its verdict fails.
pub async fn verify(
    file: impl Read + Seek + Send + 'static,
    options: Options,
) -> Result<Verified, Error> {
    off_thread(move || check(BufReader::new(file), &options)).await?
}

/// The same for the folder into which a pack was unzipped.
///
/// # Errors
/// As for [`verify`], and if the folder holds anything but the pack.
pub async fn verify_folder(folder: &Path, options: Options) -> Result<Verified, Error> {
    let folder = folder.to_owned();
    let check = move || {
        if let Some(failed) = of_other_kind(&Ok(Kind::Pack), &options) {
            return Ok(failed);
        }
        options.given().try_for_each(|flag| Kind::Pack.check_applies(flag))?;
        check_pack(&options, |keys| verify_pack_folder(&folder, keys))
    };
    off_thread(check).await?
}

/// The verdict on a file that is not of the kind that was demanded.
fn of_other_kind(found: &Result<Kind, Error>, options: &Options) -> Option<Verified> {
    let wanted = options.kind.filter(|wanted| found.as_ref().ok() != Some(wanted))?;
    let mut verdict = Verdict::new(found.as_ref().map_or("unknown", |kind| kind.name()));
    let found = found.as_ref().map_or_else(Error::to_string, |kind| format!("it is {kind}"));
    verdict.record("kind", Status::Failed, format!("{wanted} was expected, but {found}"));
    Some(Verified { verdict, report: None })
}

fn check(mut file: impl Read + Seek, options: &Options) -> Result<Verified, Error> {
    let mut bytes = Vec::new();
    file.by_ref().take(4).read_to_end(&mut bytes)?;
    if !is_pack(&bytes) {
        if file.seek(std::io::SeekFrom::End(0))? > MAX_BYTES {
            return Err(Error::setup("it is larger than the limit of 256 MiB"));
        }
        bytes.clear();
        file.rewind()?;
        file.read_to_end(&mut bytes)?;
    }
    let found = Kind::of(&bytes).map(|kind| match kind {
        // What a receipt is given for is a statement, whatever it looks like.
        Kind::Head | Kind::Receipt if options.receipt.is_some() => Kind::Statement,
        kind => kind,
    });
    if let Some(failed) = of_other_kind(&found, options) {
        return Ok(failed);
    }
    let kind = found?;
    options.given().try_for_each(|flag| kind.check_applies(flag))?;
    let mut verdict = match kind {
        Kind::Pack => return check_pack(options, |keys| verify_pack(file, keys)),
        Kind::Head | Kind::Receipt | Kind::Statement => check_cose(&bytes, kind, options)?,
        Kind::Record => match Record::parse(&bytes) {
            Ok(record) => record.verify_signed_by(options.trust()?, &options.issuer_keys),
            Err(error) => unparsed(kind, error)?,
        },
        Kind::ForkProof => {
            let own = || PinnedLog::from_trust(options.trust()?).map_err(Error::setup);
            let log = options.c2sp_log.clone().map_or_else(own, Ok)?;
            let proof = ForkProof::parse(&bytes);
            proof.map_or_else(|error| unparsed(kind, error), |one| Ok(fork_verdict(&one, &log)))?
        }
        Kind::AttemptHeaders => headers::check(&bytes, options)?,
        _ => seals::check(&bytes, kind, options)?,
    };
    let stamp = verdict.facts().get("rfc3161").cloned().unwrap_or_default();
    let is_stamped = stamp["gen_time"].is_string() && stamp["object_binds_receipt"] == true;
    if options.tsa_roots.has_own()
        && matches!(kind, Kind::CertNodeReceipt | Kind::Statement)
        && !is_stamped
    {
        let detail = "a root was given, but no trusted authority stamped this receipt";
        verdict.record("time_stamp", Status::Undetermined, detail);
        verdict.withhold();
    }
    if options.trust.is_some() && !options.trust_is_optional && !options.applies_trust(kind) {
        let advice = match kind {
            Kind::AttemptHeaders => "give --url to ask the log",
            _ => "verify its transparent statement, or leave out --trust",
        };
        let detail = format!("the log's keys were given, but it has no receipt; {advice}");
        verdict.record("log", Status::Undetermined, detail);
        verdict.withhold();
    }
    Ok(Verified { verdict, report: None })
}

fn check_pack(
    options: &Options,
    verify: impl FnOnce(&PackKeys) -> Result<VerifiedPack, scrapi::Error>,
) -> Result<Verified, Error> {
    let mut keys = PackKeys::new(options.trust()?.clone());
    (keys.quorum, keys.tsa_roots) = (options.quorum.clone(), options.tsa_roots.clone());
    (keys.question, keys.vouched_by) = (options.question.clone(), options.vouched_by.clone());
    let pack = verify(&keys).map_err(Error::setup)?;
    Ok(Verified { verdict: pack.verdict, report: Some(pack.report) })
}

fn check_cose(bytes: &[u8], kind: Kind, options: &Options) -> Result<Verdict, Error> {
    let Cose { message, receipt } = Cose::find(bytes).expect("its kind was told by this");
    if kind != Kind::Statement {
        return Ok(verify_head(&Receipt::parse(&message)?, options.trust.as_ref()));
    }
    let mut statement = match Statement::parse(&message) {
        Ok(statement) => statement,
        Err(error) => return Ok(Verdict::malformed(kind.name(), error)),
    };
    receipt.into_iter().for_each(|receipt| statement.add_receipt(receipt));
    if let Some(file) = &options.receipt {
        // Only the receipt that was named counts, so that a bad one cannot hide behind another.
        statement = statement.without_receipts();
        statement.add_receipt(Cose::receipt_in(file));
    }
    let mut keys = StatementKeys::default();
    (keys.trust, keys.issuer) = (options.trust.clone(), options.issuer_keys.clone());
    let payload = Payload::parse(statement.payload());
    let is_opaque = statement.is_hash_envelope() || matches!(payload, Ok(Payload::Other));
    if !is_opaque && matches!(payload, Ok(Payload::CertNodeReceipt { .. })) {
        keys.certnode = seals::receipt_options(statement.payload(), options)?;
    } else {
        let applies = |flag: &&str| {
            ["--receipt", options::ISSUER_KEYS].contains(flag) || is_opaque && *flag == "--content"
        };
        if let Some(flag) = options.given().find(|flag| !applies(flag)) {
            return Err(Error::setup(format!("{flag} does not apply to this statement's payload")));
        }
    }
    let mut verdict = verify_statement(&statement, &keys);
    match options.content.as_ref().filter(|_| is_opaque) {
        Some(content) if content.read(|content| statement.matches_content(content))? => {
            verdict.record("content", Status::Passed, "the statement is for this content");
        }
        Some(_) => verdict.record("content", Status::Failed, "the statement is for other content"),
        None if statement.is_hash_envelope() => {
            verdict.record("content", Status::NotChecked, "the original content was not given");
        }
        None => {}
    }
    Ok(verdict)
}

/// A file of a later version is not a forged one.
fn unparsed(kind: Kind, error: scrapi::Error) -> Result<Verdict, Error> {
    match error {
        scrapi::Error::Unsupported(_) => Err(Error::setup(error)),
        error => Ok(Verdict::malformed(kind.name(), error)),
    }
}
