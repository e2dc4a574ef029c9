//! The flags of `tallylog register`.

use std::path::PathBuf;

use tallylog_evidence::import;
use tallylog_evidence::refusal::{InputType, Kind};

use crate::connect::{DEFAULT_URL, DataArgs};

#[derive(clap::Args)]
pub struct Args {
    /// JSON, JSON Lines, CBOR or COSE files, folders of them, or - for standard input
    #[arg(required = true, value_name = "FILE")]
    pub(super) files: Vec<PathBuf>,
    #[command(flatten)]
    pub(super) to: Destination,
    /// The input type of attempts that name none: text, image, text+image, audio, video, multimodal
    #[arg(long, value_name = "TYPE", value_parser = input_type)]
    input_type: Option<InputType>,
    /// What a DENY whose modelDecision is WARN or ALLOW stands for
    #[arg(long, value_name = "OUTCOME")]
    warned: Option<Warned>,
    /// What another event type stands for, such as GEN_WARN=GENERATE: ATTEMPT, DENY, GENERATE,
    /// ERROR, or `other` to keep it as it is; may be repeated
    #[arg(long, value_name = "TYPE=MEANING", value_parser = event_type, conflicts_with = "subject")]
    event_type: Vec<(String, Kind)>,
    /// Leave this claim out of every event: a name, or a path such as Context.UserID; may be repeated
    #[arg(long, value_name = "CLAIM", value_delimiter = ',', conflicts_with = "subject")]
    drop: Vec<String>,
    /// Put each file on the log whole, as a statement about this subject
    #[arg(long)]
    pub(super) subject: Option<String>,
    /// The media type of such a file [default: application/octet-stream]
    #[arg(long, value_name = "TYPE", requires = "subject")]
    pub(super) content_type: Option<String>,
}

/// Where statements go and who signs them. `import` has these flags too.
#[derive(clap::Args)]
pub struct Destination {
    /// The log's address. Give several to register with each
    #[arg(long, env = "TALLYLOG_URL", hide_env_values = true, default_value = DEFAULT_URL)]
    pub(super) url: Vec<String>,
    /// Sign with this PEM private key [default: the data folder's trial key]
    #[arg(long, env = "TALLYLOG_KEY", value_name = "FILE")]
    pub(super) key: Option<PathBuf>,
    /// Have the log sign for the issuer whose token this is; one for each --url. Beside --key, an
    /// auditor's token, to see what a private log holds already
    #[arg(long, env = "TALLYLOG_TOKEN", hide_env_values = true)]
    pub(super) token: Vec<String>,
    /// The issuer [default: the one that each event names, or that the key or token belongs to]
    #[arg(long, env = "TALLYLOG_ISSUER", value_name = "URI")]
    pub(super) issuer: Option<String>,
    /// Show what would become public, and send none of it
    #[arg(long)]
    pub dry_run: bool,
    /// Where to save each statement with its receipts
    #[arg(long, value_name = "DIR", default_value = "tallylog-receipts")]
    pub(super) out: PathBuf,
    /// The trust file to check receipts with; one for each --url [default: the data folder's]
    #[arg(long, env = "TALLYLOG_TRUST", value_name = "FILE")]
    pub(super) trust: Vec<PathBuf>,
    #[command(flatten)]
    pub(super) data: DataArgs,
    /// Trust only these PEM certificates for TLS
    #[arg(long, env = "TALLYLOG_TLS_ROOTS", value_name = "FILE")]
    pub(super) tls_roots: Option<PathBuf>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Warned {
    /// The content was allowed
    Generate,
    /// It was refused
    Deny,
}

impl Args {
    pub(super) fn import_options(&self) -> import::Options {
        let mut options = import::Options::default();
        options.issuer.clone_from(&self.to.issuer);
        options.input_type = self.input_type;
        options.warned = self.warned.map(|warned| match warned {
            Warned::Generate => Kind::Generate,
            Warned::Deny => Kind::Deny,
        });
        // As with any flag, the last word counts.
        options.event_types = self.event_type.iter().rev().cloned().collect();
        options.dropped.clone_from(&self.drop);
        options
    }
}

pub fn input_type(name: &str) -> Result<InputType, &'static str> {
    use InputType::{Audio, Image, Multimodal, Text, TextAndImage, Video};
    let mut all = [Text, Image, TextAndImage, Audio, Video, Multimodal].into_iter();
    all.find(|input| input.name() == name)
        .ok_or("use text, image, text+image, audio, video or multimodal")
}

fn event_type(text: &str) -> Result<(String, Kind), &'static str> {
    let advice = "write TYPE=ATTEMPT, DENY, GENERATE, ERROR or other, such as GEN_WARN=GENERATE";
    let (name, meaning) =
        text.split_once('=').filter(|(name, _)| !name.is_empty()).ok_or(advice)?;
    let known = [Kind::Attempt, Kind::Deny, Kind::Generate, Kind::Error];
    let mut meanings =
        known.map(|kind| (kind.name(), kind)).into_iter().chain([("other", Kind::Unknown)]);
    let (_, kind) = meanings.find(|(word, _)| word.eq_ignore_ascii_case(meaning)).ok_or(advice)?;
    Ok((name.to_owned(), kind))
}
