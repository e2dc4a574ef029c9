//! The flags that say what to audit.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tallylog_client::audit::{Options, Question};
use tallylog_client::verify::Cose;
use tallylog_evidence::audit::{Held, Scope};
use tallylog_evidence::import;
use tallylog_evidence::refusal::{ContentHash, Timestamp};
use tallylog_scrapi::{PublicKey, SignedHead, Statement, Trust, text, token};

use super::quorum::QuorumArgs;
use crate::connect::LogArgs;
use crate::files;

#[derive(clap::Args)]
pub struct ScopeArgs {
    /// Only this issuer's events
    #[arg(long, value_name = "URI")]
    issuer: Option<String>,
    /// Only attempts from this time on: a date in UTC, a time with a zone, or Unix seconds
    #[arg(long, value_name = "TIME", value_parser = time)]
    from: Option<Timestamp>,
    /// Only attempts before this time
    #[arg(long, value_name = "TIME", value_parser = time)]
    to: Option<Timestamp>,
    /// How long after its registration an unpaired event is pending, and not a finding [default: 5m]
    #[arg(long, value_name = "DURATION", value_parser = crate::duration::parse)]
    grace: Option<Duration>,
    /// How long before its attempt an outcome may be dated, for a service on several machines
    #[arg(long, value_name = "DURATION", value_parser = crate::duration::parse)]
    skew: Option<Duration>,
    /// Make it a finding if an event was registered longer than this after its own date
    #[arg(long, value_name = "DURATION", value_parser = crate::duration::parse)]
    max_lag: Option<Duration>,
    /// Give a verdict although entries that could be outcomes cannot be read
    #[arg(long)]
    allow_unread: bool,
    /// Take the operator's word for what erased entries were, and give a verdict on that
    #[arg(long)]
    accept_erased: bool,
    /// Your own copy of an erased or expired statement, or a folder of such. It is audited in the
    /// entry's place, and shows whether the operator's notice is true; may be repeated
    #[arg(long, value_name = "PATH")]
    held: Vec<PathBuf>,
    /// For scoped evidence, demand the vouch of the monitor with this public key; may be repeated
    #[arg(long, value_name = "KEY")]
    vouched_by: Vec<String>,
    #[command(flatten)]
    pub witnesses: QuorumArgs,
}

/// The log, and whether to read only one issuer's part of it.
#[derive(clap::Args)]
pub struct SourceArgs {
    #[command(flatten)]
    pub log: LogArgs,
    /// Read and show nothing of any issuer but that of --issuer. A scoped token implies it
    #[arg(long)]
    scoped: bool,
}

impl SourceArgs {
    /// Whether the evidence is scoped. A token for one issuer stands for `issuer` too.
    pub fn is_scoped(&self, issuer: &mut Option<String>) -> bool {
        let scope = self.log.access.token.as_deref().and_then(token::scope_of);
        *issuer = issuer.take().or(scope.clone().flatten());
        self.scoped || scope.is_some()
    }
}

#[derive(clap::Args)]
pub struct PastArgs {
    /// Take the log as it was at this time
    #[arg(long, value_name = "TIME", value_parser = time, conflicts_with = "witness")]
    as_of: Option<Timestamp>,
    #[command(flatten)]
    known: KnownArgs,
}

#[derive(clap::Args)]
pub struct KnownArgs {
    /// A head, receipt or transparent statement that the log gave out, and must still hold to
    #[arg(long, value_name = "FILE")]
    known: Vec<PathBuf>,
}

#[derive(clap::Args)]
pub struct PromptArgs {
    /// Say what became of requests with the prompt in this file. It is never sent to the log
    #[arg(long, value_name = "FILE")]
    prompt: Vec<PathBuf>,
    /// The issuer's secret, if its prompt hashes are keyed (hmac-sha256)
    #[arg(long, value_name = "FILE", requires = "prompt")]
    prompt_secret: Option<PathBuf>,
    /// The same for the prompt that has this hash
    #[arg(long, value_name = "HASH")]
    prompt_hash: Vec<String>,
}

impl ScopeArgs {
    pub fn question(&self) -> Result<Question> {
        let mut question = Question::default();
        (question.issuer, question.from, question.to) = (self.issuer.clone(), self.from, self.to);
        question.grace = self.grace.map(|it| it.as_secs() + u64::from(it.subsec_nanos() > 0));
        (question.skew, question.max_lag) = (self.skew, self.max_lag);
        (question.allow_unread, question.accept_erased) = (self.allow_unread, self.accept_erased);
        question.held = held(&self.held)?;
        Ok(question)
    }

    pub fn vouchers(&self) -> Result<Vec<PublicKey>> {
        self.vouched_by.iter().map(|key| files::public_key("--vouched-by", key)).collect()
    }

    pub fn options(&self, source: &SourceArgs) -> Result<Options> {
        let mut options = Options::default();
        options.scope = self.question()?.scope(&Scope::default())?;
        (options.quorum, options.vouched_by) = (self.witnesses.quorum()?, self.vouchers()?);
        options.scoped = source.is_scoped(&mut options.scope.issuer);
        ensure!(!options.scoped || options.scope.issuer.is_some(), "--scoped needs --issuer");
        Ok(options)
    }
}

impl PastArgs {
    pub fn apply(&self, mut options: Options, trust: &Trust) -> Result<Options> {
        options.as_of = self.as_of.map(|time| time.earliest_micros().unsigned_abs() / 1_000_000);
        options.known = self.known.heads(Some(trust))?;
        Ok(options)
    }
}

impl KnownArgs {
    pub fn heads(&self, trust: Option<&Trust>) -> Result<Vec<SignedHead>> {
        let head = |file: &[u8]| {
            let bytes = Cose::receipt_in(file);
            SignedHead::parse(&bytes).or_else(|error| {
                let statement = Statement::parse(&bytes).map_err(|_| error.clone())?;
                // A statement may have the receipts of several logs.
                let heads = statement.receipts().iter().flat_map(|r| SignedHead::parse(r));
                let origin = trust.and_then(Trust::origin);
                heads.min_by_key(|head| origin != Some(&head.claims().origin)).ok_or(error)
            })
        };
        self.known.iter().map(|path| files::parse(path, head)).collect()
    }
}

impl PromptArgs {
    /// An editor may add a byte-order mark or a final line end that the request did not have, so
    /// a prompt is also tried without them.
    pub fn hashes(&self) -> Result<Vec<ContentHash>> {
        let secret = self.prompt_secret.as_deref().map(files::read_text).transpose()?;
        ensure!(secret.as_deref() != Some(""), "the file of --prompt-secret is empty");
        // Not through clap, which would repeat a prompt given by mistake.
        let given =
            self.prompt_hash.iter().map(|hash| hash.trim().parse().context("--prompt-hash"));
        let mut hashes = given.collect::<Result<Vec<ContentHash>>>()?;
        for path in &self.prompt {
            let bytes = files::read(path, files::LARGE)?;
            ensure!(!bytes.is_empty(), "{} is empty", path.display());
            let decoded = text::decode(&bytes).inspect_err(|cause| {
                note!("warning: {} is matched only byte for byte: {cause}", path.display());
            });
            let with_line_feeds = |text: &str| text.replace("\r\n", "\n").replace('\r', "\n");
            let texts = decoded.iter().flat_map(|text| [text.to_string(), with_line_feeds(text)]);
            let texts: Vec<String> = texts
                .flat_map(|t| [t.trim().to_owned(), t.trim_end_matches(['\r', '\n']).to_owned(), t])
                .collect();
            for form in std::iter::once(&bytes[..]).chain(texts.iter().map(String::as_bytes)) {
                hashes.push(ContentHash::sha256(form));
                hashes.extend(
                    secret.iter().map(|key| ContentHash::hmac_sha256(key.as_bytes(), form)),
                );
            }
        }
        Ok(hashes)
    }
}

/// A folder may hold other files too, but a path that gives no statement is a mistake.
fn held(paths: &[PathBuf]) -> Result<Held> {
    let statement = |file: &[u8]| {
        Statement::parse(&Cose::find(file).map_or_else(|| file.to_vec(), |cose| cose.message))
    };
    let mut statements = Vec::new();
    for path in paths {
        if !path.is_dir() {
            statements.push(files::parse(path, statement)?);
            continue;
        }
        let (before, name) = (statements.len(), path.display());
        for item in path.read_dir().with_context(|| format!("cannot read {name}"))? {
            let file = Some(item?.path()).filter(|file| file.is_file());
            statements.extend(file.and_then(|file| files::parse(&file, statement).ok()));
        }
        ensure!(statements.len() > before, "--held: the folder {name} has no signed statement");
    }
    Ok(statements.into_iter().collect())
}

fn time(text: &str) -> Result<Timestamp, String> {
    import::time_or_date(text).map_err(|error| format!("it {}", error.problem))
}
