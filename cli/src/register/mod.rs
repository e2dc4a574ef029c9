//! `tallylog register`.

mod inputs;
mod results;
mod target;

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use tallylog_evidence::Payload;
use tallylog_evidence::import::{self, Content, Problem};
use tallylog_evidence::refusal::{Event, InputType, Kind};
use tallylog_scrapi::text::quoted;
use tallylog_scrapi::{SigningKey, Statement};
use tallylog_server::DataDir;

use self::inputs::Input;
use self::results::{Label, Results};
use self::target::Target;
use crate::connect::{DEFAULT_URL, DataArgs};
use crate::exit::Exit;
use crate::files;
use crate::output::Output;

/// Items are looked up, signed, sent and saved this many at a time.
const BATCH: usize = 1000;
const MAX_FILE: u64 = 1 << 30;

#[derive(clap::Args)]
pub struct Args {
    /// JSON, JSON Lines, CBOR or COSE files, folders of them, or - for standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The log's address. Give several to register with each
    #[arg(long, env = "TALLYLOG_URL", default_value = DEFAULT_URL)]
    url: Vec<String>,
    /// Sign with this PEM private key [default: the data folder's trial key]
    #[arg(long, env = "TALLYLOG_KEY", value_name = "FILE")]
    key: Option<PathBuf>,
    /// Have the log sign for the issuer whose token this is; one for each --url. Beside --key, an
    /// auditor's token, to see what a private log holds already
    #[arg(long, env = "TALLYLOG_TOKEN", hide_env_values = true)]
    token: Vec<String>,
    /// The issuer [default: the one that each event names, or that the key or token belongs to]
    #[arg(long, env = "TALLYLOG_ISSUER", value_name = "URI")]
    issuer: Option<String>,
    /// The input type of attempts that name none: text, image, text+image, audio, video, multimodal
    #[arg(long, value_name = "TYPE", value_parser = input_type)]
    input_type: Option<InputType>,
    /// What a DENY whose modelDecision is WARN or ALLOW stands for
    #[arg(long, value_name = "OUTCOME")]
    warned: Option<Warned>,
    /// Sign each file as it is, as a statement about this subject
    #[arg(long)]
    subject: Option<String>,
    /// The media type of such a file [default: application/octet-stream]
    #[arg(long, value_name = "TYPE", requires = "subject")]
    content_type: Option<String>,
    /// Where to save each statement with its receipts
    #[arg(long, value_name = "DIR", default_value = "tallylog-receipts")]
    out: PathBuf,
    /// The trust file to check receipts with; one for each --url [default: the data folder's]
    #[arg(long, env = "TALLYLOG_TRUST", value_name = "FILE")]
    trust: Vec<PathBuf>,
    #[command(flatten)]
    data: DataArgs,
    /// Trust only these PEM certificates for TLS
    #[arg(long, env = "TALLYLOG_TLS_ROOTS", value_name = "FILE")]
    tls_roots: Option<PathBuf>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Warned {
    /// The content was allowed
    Generate,
    /// It was refused
    Deny,
}

/// Something valid, ready for any log.
enum Item {
    Signed(Box<Statement>),
    Unsigned(Unsigned),
}

struct Unsigned {
    issuer: Option<String>,
    subject: String,
    content_type: String,
    payload: Vec<u8>,
    event: Option<Event>,
}

struct Run {
    key: Option<SigningKey>,
    options: import::Options,
    /// Whether the user named the issuer, so that events of another are a mistake.
    issuer_is_named: bool,
    targets: Vec<Target>,
    waiting: Vec<(Label, Result<Item, String>)>,
    results: Results,
}

pub async fn run(args: Args, out: Output) -> Result<Exit> {
    let inputs = inputs::find(&args.files, &args.out, args.subject.is_some())?;
    let mut run = Run::start(&args, out).await?;
    for input in &inputs {
        match files::read(&input.path, MAX_FILE) {
            Ok(bytes) => match &args.subject {
                Some(subject) => run.add_whole(input, bytes, subject, &args).await?,
                None => run.add_items(input, &bytes).await?,
            },
            Err(error) => run.add_unreadable(&input.path, format!("{error:#}")).await?,
        }
    }
    run.send().await?;
    run.results.finish()
}

impl Run {
    async fn start(args: &Args, out: Output) -> Result<Self> {
        let mut key = args.key.as_deref().map(|path| files::parse(path, SigningKey::from_pem));
        let targets = Target::connect_all(args).await?;
        let mut options = import::Options::default();
        options.issuer.clone_from(&args.issuer);
        options.input_type = args.input_type;
        options.warned = args.warned.map(|warned| match warned {
            Warned::Generate => Kind::Generate,
            Warned::Deny => Kind::Deny,
        });
        let trial_key = args.data.dir().trial_key();
        let is_local = targets.iter().all(Target::is_local);
        if key.is_none() && args.token.is_empty() && is_local && trial_key.exists() {
            key = Some(files::parse(&trial_key, SigningKey::from_pem));
            options.issuer.get_or_insert_with(|| DataDir::TRIAL_ISSUER.into());
        }
        let key = key.transpose()?;
        if args.subject.is_some() && key.is_none() {
            bail!(
                "--subject needs --key: a log wraps only events, Gold Seals and CertNode receipts"
            );
        }
        for target in &targets {
            if options.issuer.is_none() {
                options.issuer = target.issuer_of(key.as_ref()).await;
            }
        }
        let results = Results::new(out, &args.out, targets.len() > 1);
        let issuer_is_named = args.issuer.is_some();
        Ok(Self { key, options, issuer_is_named, targets, waiting: Vec::new(), results })
    }

    async fn add_items(&mut self, input: &Input, bytes: &[u8]) -> Result<()> {
        let options = self.options.clone();
        let mut items = match import::read(bytes, &options) {
            Ok(items) => items.peekable(),
            Err(problem) => return self.add_foreign(input, &problem).await,
        };
        let Some(first) = items.next() else {
            note!("{}: it holds no events", input.name());
            return Ok(());
        };
        if let (Err(problem @ (Problem::Unrecognized | Problem::Syntax(_))), None) =
            (&first.content, items.peek())
        {
            return self.add_foreign(input, problem).await;
        }
        for import::Item { place, content, .. } in std::iter::once(first).chain(items) {
            let label = Label::new(input, place, &content);
            let item = content.map_err(|problem| problem.to_string()).and_then(|c| self.item(c));
            self.add(label, item).await?;
        }
        Ok(())
    }

    /// A folder may hold other files too, such as a manifest.
    async fn add_foreign(&mut self, input: &Input, problem: &Problem) -> Result<()> {
        match problem {
            Problem::Unrecognized if input.is_in_folder => {
                note!("{}: skipped: {problem}", input.name());
                Ok(())
            }
            Problem::Unrecognized => {
                let advice = "to register any other file as it is, give --subject";
                self.add_unreadable(&input.path, format!("{problem}; {advice}")).await
            }
            _ => self.add_unreadable(&input.path, problem.to_string()).await,
        }
    }

    async fn add_unreadable(&mut self, path: &Path, problem: String) -> Result<()> {
        self.results.could_not_run();
        self.add(Label::whole(path), Err(problem)).await
    }

    async fn add_whole(
        &mut self,
        input: &Input,
        payload: Vec<u8>,
        subject: &str,
        args: &Args,
    ) -> Result<()> {
        let content_type = args.content_type.as_deref().unwrap_or("application/octet-stream");
        let (issuer, subject, content_type) =
            (self.options.issuer.clone(), subject.into(), content_type.into());
        let item = Item::Unsigned(Unsigned { issuer, subject, content_type, payload, event: None });
        self.add(Label::whole(&input.path), Ok(item)).await
    }

    fn item(&self, content: Content) -> Result<Item, String> {
        let named = self.options.issuer.as_deref().filter(|_| self.issuer_is_named);
        let (issuer, subject, payload, event) = match content {
            Content::Statement(statement) => return Ok(Item::Signed(statement)),
            Content::Event(event) => {
                if let Some(named) = named.filter(|named| *named != event.issuer()) {
                    let (found, named) = (quoted(event.issuer()), quoted(named));
                    return Err(format!("claim \"issuer\" is {found}, but --issuer is {named}"));
                }
                (Some(event.issuer().to_owned()), event.subject(), event.to_cbor(), Some(event))
            }
            Content::Sealed { subject, payload } => {
                (self.options.issuer.clone(), subject, payload, None)
            }
            _ => return Err(Problem::Unrecognized.to_string()),
        };
        let content_type = Payload::media_type(&payload).to_owned();
        Ok(Item::Unsigned(Unsigned { issuer, subject, content_type, payload, event }))
    }

    async fn add(&mut self, label: Label, item: Result<Item, String>) -> Result<()> {
        self.waiting.push((label, item));
        if self.waiting.len() >= BATCH { self.send().await } else { Ok(()) }
    }

    async fn send(&mut self) -> Result<()> {
        let waiting = std::mem::take(&mut self.waiting);
        let items: Vec<&Item> = waiting.iter().filter_map(|(_, item)| item.as_ref().ok()).collect();
        if !items.is_empty() {
            self.results.prepare()?;
        }
        // One signature serves every log, and a line that stands twice, even if signing is random.
        let mut signed: HashMap<&[u8], Statement> = HashMap::new();
        let mut answers = Vec::new();
        for target in &mut self.targets {
            let key = self.key.as_ref();
            answers
                .push(target.register(&items, key, &mut signed, &self.options).await.into_iter());
        }
        for (label, item) in &waiting {
            if let Err(problem) = item {
                self.results.invalid(label, problem);
                continue;
            }
            for (target, answers) in self.targets.iter().zip(&mut answers) {
                self.results.answer(
                    label,
                    &target.url,
                    answers.next().context("an answer is missing")?,
                );
            }
        }
        Ok(())
    }
}

fn input_type(name: &str) -> Result<InputType, &'static str> {
    use InputType::{Audio, Image, Multimodal, Text, TextAndImage, Video};
    let mut all = [Text, Image, TextAndImage, Audio, Video, Multimodal].into_iter();
    all.find(|input| input.name() == name)
        .ok_or("use text, image, text+image, audio, video or multimodal")
}
