//! The flags that say what to audit.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tallylog_client::audit::Options;
use tallylog_evidence::import;
use tallylog_evidence::refusal::{ContentHash, Timestamp};
use tallylog_scrapi::{SignedHead, Statement, Trust, text};

use crate::files;
use crate::gossip::QuorumArgs;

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
    /// How long after its registration an unpaired event is pending, and not a finding
    #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = crate::duration::parse)]
    grace: Duration,
    #[command(flatten)]
    witnesses: QuorumArgs,
}

#[derive(clap::Args)]
pub struct PastArgs {
    /// Take the log as it was at this time
    #[arg(long, value_name = "TIME", value_parser = time, conflicts_with = "witness")]
    as_of: Option<Timestamp>,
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
    pub fn options(&self) -> Result<Options> {
        let mut options = Options::default();
        options.scope.issuer.clone_from(&self.issuer);
        (options.scope.from, options.scope.to) = (self.from, self.to);
        options.scope.grace = self.grace.as_secs() + u64::from(self.grace.subsec_nanos() > 0);
        options.quorum = self.witnesses.quorum()?;
        ensure!(options.scope.has_window(), "--from must be before --to");
        Ok(options)
    }
}

impl PastArgs {
    pub fn apply(&self, mut options: Options, trust: &Trust) -> Result<Options> {
        options.as_of = self.as_of.map(|time| time.earliest_micros().unsigned_abs() / 1_000_000);
        for path in &self.known {
            options.known.push(files::parse(path, |bytes| {
                SignedHead::parse(bytes).or_else(|error| {
                    let statement = Statement::parse(bytes).map_err(|_| error.clone())?;
                    // A statement may have the receipts of several logs.
                    let heads = statement.receipts().iter().flat_map(|r| SignedHead::parse(r));
                    let is_others =
                        |head: &SignedHead| trust.origin() != Some(&head.claims().origin);
                    heads.min_by_key(is_others).ok_or(error)
                })
            })?);
        }
        Ok(options)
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

fn time(text: &str) -> Result<Timestamp, String> {
    import::time_or_date(text).map_err(|error| format!("it {}", error.problem))
}
