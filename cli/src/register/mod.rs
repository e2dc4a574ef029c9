//! `tallylog register`.

mod args;
mod inputs;
mod item;
mod notices;
mod results;
mod target;

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, Result, bail};
use tallylog_evidence::Payload;
use tallylog_evidence::import::{self, Content, Problem};
use tallylog_evidence::refusal::Event;
use tallylog_scrapi::text::quoted;
use tallylog_scrapi::{SigningKey, Statement};
use tallylog_server::DataDir;

pub use self::args::{Args, Destination, input_type};
use self::inputs::Input;
use self::item::{Item, Unsigned, admitted};
use self::results::{Label, Results};
use self::target::Target;
use crate::exit::Exit;
use crate::files;
use crate::output::Output;

/// Items are looked up, signed, sent and saved this many at a time.
const BATCH: usize = 1000;
const MAX_FILE: u64 = 1 << 30;

/// One run's items, on their way to the logs.
pub struct Registration {
    key: Option<SigningKey>,
    options: import::Options,
    /// Whether the user named the issuer, so that events of another are a mistake.
    issuer_is_named: bool,
    is_dry_run: bool,
    targets: Vec<Target>,
    waiting: Vec<(Label, Result<Item, String>)>,
    results: Results,
}

pub async fn run(args: Args, out: Output) -> Result<Exit> {
    let inputs = inputs::find(&args.files, &args.to.out, args.subject.is_some())?;
    let mut run = Registration::start(&args.to, args.import_options(), out).await?;
    if args.subject.is_some() && run.key.is_none() {
        bail!("--subject needs --key: a log wraps only events, Gold Seals and CertNode receipts");
    }
    for input in &inputs {
        match files::read(&input.path, MAX_FILE) {
            Ok(bytes) => match &args.subject {
                Some(subject) => run.add_whole(input, bytes, subject, &args).await?,
                None => run.add_items(input, &bytes).await?,
            },
            Err(error) => run.add_unreadable(&input.path, format!("{error:#}")).await?,
        }
    }
    run.finish().await
}

impl Registration {
    /// For a table, whose rows are too many to name, and whose ids the user did not choose.
    pub async fn of_rows(to: &Destination, out: Output) -> Result<Self> {
        let mut options = import::Options::default();
        options.issuer.clone_from(&to.issuer);
        let mut run = Self::start(to, options, out).await?;
        run.targets.iter_mut().for_each(|target| target.refuses_conflicts = true);
        run.results.is_of_rows = true;
        Ok(run)
    }

    pub fn issuer(&self) -> Option<&str> {
        self.options.issuer.as_deref()
    }

    /// A row's events go in one batch.
    pub async fn add_row(&mut self, file: &Path, row: usize, events: Vec<Event>) -> Result<()> {
        for event in events {
            let label = Label::of_row(file, row, &event);
            self.waiting.push((label, self.item(Content::Event(event))));
        }
        self.send_if_full().await
    }

    pub async fn finish(mut self) -> Result<Exit> {
        self.send().await?;
        self.results.finish()
    }

    async fn start(args: &Destination, mut options: import::Options, out: Output) -> Result<Self> {
        let mut key = args.key.as_deref().map(|path| files::parse(path, SigningKey::from_pem));
        let targets = Target::connect_all(args).await?;
        let trial_key = args.data.dir().trial_key();
        let is_local = targets.iter().all(Target::is_local);
        if key.is_none() && args.token.is_empty() && is_local && trial_key.exists() {
            key = Some(files::parse(&trial_key, SigningKey::from_pem));
            options.issuer.get_or_insert_with(|| DataDir::TRIAL_ISSUER.into());
        }
        let key = key.transpose()?;
        for target in &targets {
            if options.issuer.is_none() {
                options.issuer = target.issuer_of(key.as_ref()).await;
            }
        }
        let results = Results::new(out, &args.out, targets.len() > 1, args.dry_run);
        let (issuer_is_named, is_dry_run) = (args.issuer.is_some(), args.dry_run);
        Ok(Self {
            key,
            options,
            issuer_is_named,
            is_dry_run,
            targets,
            waiting: Vec::new(),
            results,
        })
    }

    async fn add_items(&mut self, input: &Input, bytes: &[u8]) -> Result<()> {
        let options = self.options.clone();
        let mut items = match import::read(bytes, &options) {
            Ok(items) => items.peekable(),
            Err(problem) => return self.add_foreign(input, bytes, &problem).await,
        };
        let Some(first) = items.next() else {
            note!("{}: it holds no events", input.name());
            return Ok(());
        };
        if let (Err(problem @ (Problem::Unrecognized | Problem::Syntax(_))), None) =
            (&first.content, items.peek())
        {
            return self.add_foreign(input, bytes, problem).await;
        }
        for import::Item { place, content, .. } in std::iter::once(first).chain(items) {
            let label = Label::new(input, place, &content);
            let item = content.map_err(|problem| problem.to_string()).and_then(|c| self.item(c));
            self.add(label, item).await?;
        }
        Ok(())
    }

    /// A folder may hold other files too, such as a manifest.
    async fn add_foreign(&mut self, input: &Input, bytes: &[u8], problem: &Problem) -> Result<()> {
        match problem {
            Problem::Unrecognized if input.is_in_folder => {
                note!("{}: skipped: {problem}", input.name());
                Ok(())
            }
            _ if input.is_table(bytes) => {
                let problem = "it looks like a table, which `tallylog import` reads; that sends \
                               prompts only as hashes";
                self.add_unreadable(&input.path, problem.into()).await
            }
            Problem::Unrecognized => {
                let advice = "`tallylog import` reads rows of requests. To put all of the file on \
                              the log for good, give --subject";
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
        let item = admitted(&payload).map(|event| {
            Item::Unsigned(Unsigned { issuer, subject, content_type, payload, event })
        });
        self.add(Label::whole(&input.path), item).await
    }

    fn item(&self, content: Content) -> Result<Item, String> {
        let named = self.options.issuer.as_deref().filter(|_| self.issuer_is_named);
        let (issuer, subject, payload, event) = match content {
            Content::Statement(_) | Content::Sealed { .. } if !self.options.dropped.is_empty() => {
                return Err("it is signed already, so --drop cannot change it".into());
            }
            Content::Statement(statement) => return Item::signed(statement),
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
        self.send_if_full().await
    }

    async fn send_if_full(&mut self) -> Result<()> {
        if self.waiting.len() >= BATCH { self.send().await } else { Ok(()) }
    }

    async fn send(&mut self) -> Result<()> {
        let waiting = std::mem::take(&mut self.waiting);
        let items: Vec<&Item> = waiting.iter().filter_map(|(_, item)| item.as_ref().ok()).collect();
        self.results.prepare(&items)?;
        // One signature serves every log, and a line that stands twice, even if signing is random.
        let mut signed: HashMap<&[u8], Statement> = HashMap::new();
        let mut answers = Vec::new();
        for target in self.targets.iter_mut().filter(|_| !self.is_dry_run) {
            let key = self.key.as_ref();
            answers
                .push(target.register(&items, key, &mut signed, &self.options).await.into_iter());
        }
        for (label, item) in &waiting {
            match item {
                Err(problem) => self.results.invalid(label, problem),
                Ok(item) if self.is_dry_run => self.results.preview(label, item.public()),
                Ok(_) => {
                    for (target, answers) in self.targets.iter().zip(&mut answers) {
                        self.results.answer(
                            label,
                            &target.url,
                            answers.next().context("an answer is missing")?,
                        );
                    }
                }
            }
        }
        Ok(())
    }
}
