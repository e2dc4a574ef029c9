//! One log to register with.

use std::collections::{BTreeSet, HashMap};

use anyhow::{Context, Result, ensure};
use tallylog_client::{Client, Entry, Error};
use tallylog_evidence::{Payload, import};
use tallylog_scrapi::{Signer, SigningKey, Statement, Trust, text};
use tokio::task::JoinSet;

use super::args::Destination;
use super::item::{Item, Unsigned};
use crate::connect::AccessArgs;
use crate::files;

const LOOKUPS_AT_ONCE: usize = 16;
const MAX_PER_SUBJECT: usize = 1000;

pub struct Target {
    pub url: String,
    is_data_folders_log: bool,
    token: Option<String>,
    /// Once a log cannot be reached, nothing more is sent to it.
    client: Result<Client, Error>,
    /// `None` if the log does not show what it holds.
    reader: Option<Client>,
    size_before: u64,
    /// A bit for each entry that this run has added, by the index's 64th part.
    seen: HashMap<u64, u64>,
    /// Whether to hold back an event whose id the log has with other claims, and its outcome.
    pub refuses_conflicts: bool,
}

#[derive(Clone)]
pub enum Answer {
    New(Entry),
    Already(Entry),
    Failed(Error),
}

/// What is sent for an item.
enum Submission<'a> {
    Signed(Box<Statement>),
    Bare(&'a [u8]),
    Answered(Box<Answer>),
}

impl Target {
    pub async fn connect_all(args: &Destination) -> Result<Vec<Self>> {
        let logs = args.url.len();
        for (flag, given) in [("--trust", args.trust.len()), ("--token", args.token.len())] {
            ensure!(
                [0, logs].contains(&given),
                "give one {flag} for each --url, in the same order"
            );
        }
        let mut targets = Vec::new();
        for (at, url) in args.url.iter().enumerate() {
            let pinned = args.trust.get(at).map(|path| files::parse(path, Trust::parse));
            targets.push(Self::connect(url, pinned.transpose()?, args.token.get(at), args).await?);
        }
        if args.dry_run {
            for error in targets.iter().filter_map(|target| target.client.as_ref().err()) {
                note!("warning: {}", text::printable(&error.to_string()));
            }
        } else if targets.iter().all(|target| target.client.is_err()) {
            let Self { url, client, .. } = targets.swap_remove(0);
            client.with_context(|| format!("nothing was registered with {url}"))?;
        }
        Ok(targets)
    }

    async fn connect(
        url: &str,
        pinned: Option<Trust>,
        token: Option<&String>,
        args: &Destination,
    ) -> Result<Self> {
        let access = AccessArgs { token: token.cloned(), tls_roots: args.tls_roots.clone() };
        let (endpoint, folder) = (access.endpoint(url)?, args.data.dir());
        let own = Some(folder.trust_file()).filter(|path| args.data.is_for(url) && path.exists());
        let own = own.map(|path| files::parse(&path, Trust::parse)).transpose()?;
        let is_own =
            |trust: &Trust| own.as_ref().is_some_and(|own| identity(own) == identity(trust));
        let trust = match pinned {
            Some(pinned) => Ok(pinned),
            None => endpoint.fetch_trust().await.map(|served| {
                own.clone().filter(|_| is_own(&served)).unwrap_or_else(|| {
                    note!("warning: no --trust for {endpoint}, so its receipts are checked with the keys that it serves itself");
                    served
                })
            }),
        };
        let trust = trust.map_err(|error| match error.status() {
            Some(404) => {
                Error::Setup(format!("{endpoint} serves no trust file; give its key with --trust"))
            }
            _ => error,
        });
        let is_data_folders_log = trust.as_ref().is_ok_and(is_own);
        let mut client = trust.map(|trust| Client::new(endpoint.clone(), trust));
        let mut reader = client.clone().ok().filter(|client| client.trust().log_keys().is_some());
        let mut size_before = 0;
        if let Some(known) = &reader {
            // A wrong trust file shows here, before anything is registered.
            match known.head().await {
                Ok(head) => size_before = head.claims().size,
                Err(error) => (client, reader) = (Err(error), None),
            }
        }
        if is_data_folders_log
            && let (Some(reader), Ok(token)) =
                (&mut reader, files::read_text(&folder.auditor_token()))
        {
            *reader = Client::new(endpoint.clone().with_token(&token)?, (*reader.trust()).clone());
        }
        let (url, token) = (endpoint.to_string(), access.token);
        Ok(Self {
            url,
            is_data_folders_log,
            token,
            client,
            reader,
            size_before,
            seen: HashMap::new(),
            refuses_conflicts: false,
        })
    }

    /// Whether nothing would go to another log than the one that the data folder holds.
    pub fn is_local(&self) -> bool {
        self.is_data_folders_log || self.client.is_err()
    }

    /// The one issuer to which the log's policy gives this key, or else the token.
    pub async fn issuer_of(&self, key: Option<&SigningKey>) -> Option<String> {
        let reader = self.reader.as_ref()?;
        let policy = reader.policy(&reader.head().await.ok()?).await.ok()?.0;
        let Some(key) = key else {
            return policy.issuer_of_token(self.token.as_ref()?.trim()).map(str::to_owned);
        };
        let mut owners = policy
            .issuers()
            .filter(|(_, issuer)| issuer.keys.iter().any(|jwk| jwk.key == *key.public_key()));
        let only = owners.next().filter(|_| owners.next().is_none());
        only.map(|(name, _)| name.to_owned())
    }

    /// An answer for each item, in order. `signed` keeps the statements by payload.
    pub async fn register<'a>(
        &mut self,
        items: &[&'a Item],
        key: Option<&SigningKey>,
        signed: &mut HashMap<&'a [u8], Statement>,
        options: &import::Options,
    ) -> Vec<Answer> {
        let held = self.look_up(items).await;
        let client = match &self.client {
            Ok(client) => client.clone(),
            Err(error) => return items.iter().map(|_| Answer::Failed(error.clone())).collect(),
        };
        let mut conflicts = HashMap::new();
        let plan = |item: &&'a Item| match item {
            Item::Signed { statement, .. } => Submission::Signed(statement.clone()),
            Item::Unsigned(item) => {
                let entries = held.get(&item.subject).map_or(&[][..], Vec::as_slice);
                if let Some(entry) = entries
                    .iter()
                    .find(|entry| holds(&entry.statement, item, &client.trust(), options))
                {
                    return Submission::Answered(Answer::Already(entry.clone()).into());
                }
                let failed =
                    |problem| Submission::Answered(Answer::Failed(Error::Setup(problem)).into());
                match conflict(item, entries) {
                    Some((index, _)) if self.refuses_conflicts => {
                        conflicts.insert(&item.subject, index);
                    }
                    // The event is sent all the same: a second version is evidence.
                    Some((index, id)) => note!(
                        "warning: entry {index} holds event {id} with other claims; audits will \
                         report a conflict"
                    ),
                    None => {}
                }
                if let Some(index) = conflicts.get(&item.subject) {
                    return failed(format!(
                        "entry {index} holds this request with other claims, and audits would \
                         report a conflict; has the row or the mapping changed?"
                    ));
                }
                self.plan(item, key, signed).unwrap_or_else(failed)
            }
        };
        let plans: Vec<_> = items.iter().map(plan).collect();
        let mut answers = Vec::with_capacity(plans.len());
        // Runs of one kind go together, so that the entries keep the order of the files.
        for run in plans.chunk_by(|a, b| std::mem::discriminant(a) == std::mem::discriminant(b)) {
            let (mut statements, mut payloads) = (Vec::new(), Vec::new());
            for plan in run {
                match plan {
                    Submission::Signed(statement) => statements.push((**statement).clone()),
                    Submission::Bare(payload) => payloads.push(*payload),
                    Submission::Answered(answer) => answers.push((**answer).clone()),
                }
            }
            let results = match &self.client {
                Err(error) => vec![Err(error.clone()); statements.len() + payloads.len()],
                Ok(_) if payloads.is_empty() => client.register_all(&statements).await,
                Ok(_) => client.register_bare(&payloads).await,
            };
            answers.extend(results.into_iter().map(|result| self.answer(result)));
        }
        answers
    }

    fn plan<'a>(
        &self,
        item: &'a Unsigned,
        key: Option<&SigningKey>,
        signed: &mut HashMap<&'a [u8], Statement>,
    ) -> Result<Submission<'a>, String> {
        let Unsigned { issuer, subject, content_type, payload, .. } = item;
        let Some(key) = key else {
            let bare = self.token.as_ref().map(|_| Submission::Bare(payload));
            return bare.ok_or_else(|| "it is not signed; give --key or --token".into());
        };
        if let Some(statement) = signed.get(payload.as_slice()) {
            return Ok(Submission::Signed(statement.clone().into()));
        }
        let issuer = issuer.as_deref().ok_or("give its issuer with --issuer")?;
        let statement = Statement::sign(key, issuer, subject, content_type, payload);
        let statement = statement.map_err(|error| error.to_string())?;
        signed.insert(payload, statement.clone());
        Ok(Submission::Signed(statement.into()))
    }

    fn answer(&mut self, result: Result<Entry, Error>) -> Answer {
        match result {
            Ok(entry) => {
                let index = entry.inclusion.index;
                let (bits, bit) = (self.seen.entry(index / 64).or_default(), 1 << (index % 64));
                let is_new = index >= self.size_before && *bits & bit == 0;
                *bits |= bit;
                if is_new { Answer::New(entry) } else { Answer::Already(entry) }
            }
            Err(error) => {
                if matches!(error, Error::Unreachable { .. }) {
                    self.client = Err(error.clone());
                }
                Answer::Failed(error)
            }
        }
    }

    /// What the log holds under the items' subjects. A new signature would make a new entry, so
    /// this is what keeps a second run, with any key or token, from adding one.
    async fn look_up(&mut self, items: &[&Item]) -> HashMap<String, Vec<Entry>> {
        let mut held = HashMap::new();
        let Some(reader) = self.reader.clone().filter(|_| self.client.is_ok()) else { return held };
        let subjects = items.iter().filter_map(|item| match item {
            Item::Unsigned(item) => Some(item.subject.clone()),
            Item::Signed { .. } => None,
        });
        let (mut subjects, mut running) = (subjects.collect::<BTreeSet<_>>(), JoinSet::new());
        loop {
            while running.len() < LOOKUPS_AT_ONCE
                && let Some(subject) = subjects.pop_first()
            {
                let reader = reader.clone();
                running.spawn(async move {
                    (reader.entries_about(&subject, MAX_PER_SUBJECT).await, subject)
                });
            }
            match running.join_next().await {
                Some(Ok((Ok(entries), subject))) => drop(held.insert(subject, entries)),
                Some(Ok((Err(error), _))) if matches!(error.status(), Some(401 | 403)) => {
                    note!(
                        "warning: {} is private, so what it holds cannot be looked up. An event sent \
                         before with another key or token, or an RSA, P-384 or P-521 key, gets a \
                         second entry, which audits count as a repeat",
                        self.url
                    );
                    self.reader = None;
                    return held;
                }
                Some(Ok((Err(error @ Error::Unreachable { .. }), _))) => {
                    self.client = Err(error);
                    return held;
                }
                // At worst the item is sent again, and becomes a repeat.
                Some(_) => {}
                None => return held,
            }
        }
    }
}

/// The name of a Tallylog log, and the key that never changes.
fn identity(trust: &Trust) -> Option<&str> {
    trust.log_keys().map(|keys| keys.checkpoint_key())
}

fn holds(statement: &Statement, item: &Unsigned, trust: &Trust, options: &import::Options) -> bool {
    // What a revoked gateway key wrapped no longer counts, and is to be registered again.
    if trust.has_revoked(statement.kid())
        || item.issuer.is_none()
        || statement.issuer() != item.issuer.as_deref()
    {
        return false;
    }
    let json = |bytes| serde_json::from_str::<serde_json::Value>(&text::decode(bytes).ok()?).ok();
    match (Payload::parse(statement.payload()), &item.event) {
        (Ok(Payload::Event(held)), Some(event)) => {
            // Over HTTP an event is logged as it was written, where reading a file respells it.
            let respelled =
                || match import::read(statement.payload(), options).ok()?.next()?.content {
                    Ok(import::Content::Event(held)) => Some(held.fingerprint()),
                    _ => None,
                };
            let wanted = event.fingerprint();
            held.fingerprint() == wanted || respelled() == Some(wanted)
        }
        (Ok(Payload::GoldSeal { .. } | Payload::CertNodeReceipt { .. }), None) => {
            json(statement.payload()).is_some_and(|held| Some(held) == json(&item.payload))
        }
        _ => {
            statement.payload() == item.payload
                && statement.content_type() == Some(&item.content_type)
        }
    }
}

/// The entry that has this event's id and other claims, and that id in quotes.
fn conflict(item: &Unsigned, entries: &[Entry]) -> Option<(u64, String)> {
    let event = item.event.as_ref()?;
    let conflicts = |entry: &&Entry| {
        matches!(Payload::parse(entry.statement.payload()), Ok(Payload::Event(held))
            if (held.issuer(), held.id()) == (event.issuer(), event.id())
                && held.fingerprint() != event.fingerprint())
    };
    let entry = entries.iter().find(conflicts)?;
    Some((entry.inclusion.index, text::quoted(&event.id().to_string())))
}
