//! `tallylog erase`.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use tallylog_client::{Client, Entry};
use tallylog_evidence::erased_entry;
use tallylog_scrapi::text::{printable, quoted};
use tallylog_scrapi::{EntryId, ErasedEntry, Erasure, Notice, Notices, Receipt};

use super::forgetting::{self, Consent, OUT_OF_REACH};
use super::operator;
use crate::connect::LogArgs;
use crate::exit::Exit;
use crate::output::Output;

/// So that a notice with the longest ids still fits a server's default limit on a statement.
const MAX_NOTICE_BYTES: usize = 512 << 10;

#[derive(clap::Args)]
#[command(
    after_help = "For an event, the notice keeps its issuer, type, ids and timestamp for ever. \
    Audits that the entry could touch have the verdict `partial` from then on, and release 1.0 can \
    no longer audit or serve the log. Receipts stay valid."
)]
pub struct Args {
    /// An entry's index, or its statement's SHA-256 digest in hex
    #[arg(value_name = "ENTRY", required = true)]
    entries: Vec<EntryId>,
    /// Why, in at most 256 bytes. It stays on the log for ever, so name no person
    #[arg(long, value_name = "TEXT")]
    reason: String,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    log: LogArgs,
}

/// A statement that is to go.
struct Doomed {
    issuer: String,
    listed: ErasedEntry,
    bytes: usize,
    /// Other entries that hold the same event, signed again.
    copies: Vec<u64>,
}

pub async fn run(args: Args, out: Output) -> Result<Exit> {
    let Args { entries, reason, consent, log } = args;
    let any = vec![ErasedEntry::new(0, [0; 32], None)];
    Notice::Erased(Erasure::new("", &reason, any)).check().context("--reason")?;
    let client = log.client()?;
    forgetting::progress(&client).await?;
    let (doomed, gone) = look_up(&client, &entries).await?;
    let policy = operator::policy(&log).await?;

    if !out.json || !consent.dry_run {
        show(&doomed, &gone, policy.notices(), out);
    }
    let mut notices = BTreeSet::new();
    if !consent.dry_run {
        if !doomed.is_empty() {
            let (count, reason) = (doomed.len(), quoted(&reason));
            consent.ask(&format!("Erase {count} statement(s), for the public reason {reason}?"))?;
        }
        for erasure in erasures(&doomed, &reason) {
            let announced = operator::change(&log, |policy| {
                // Someone else may have erased some of them since.
                let mut erasure = erasure.clone();
                erasure.entries.retain(|one| policy.notices().erased(one.entry).is_none());
                let notice = (!erasure.entries.is_empty()).then_some(Notice::Erased(erasure));
                Ok(notice.map(forgetting::change).unwrap_or_default())
            });
            announced.await?;
        }
        // Also those of an earlier call, which may not have seen its work done.
        let policy = operator::policy(&log).await?;
        let asked = doomed.keys().chain(&gone);
        notices.extend(asked.filter_map(|index| Some(policy.notices().erased(*index)?.0)));
        forgetting::carried_out(&client, &Vec::from_iter(notices.iter().copied())).await?;
    }

    let listed = doomed.values().map(|Doomed { issuer, listed, bytes, copies }| {
        let mut line = json!(listed);
        (line["issuer"], line["bytes"], line["copies"]) =
            (json!(issuer), json!(bytes), json!(copies));
        line
    });
    let result = json!({
        "dry_run": consent.dry_run,
        "entries": listed.collect::<Value>(),
        "already_gone": gone,
        "notices": notices,
        "out_of_reach": OUT_OF_REACH,
    });
    out.result(&result, || {
        let notices = Vec::from_iter(notices.iter().map(u64::to_string)).join(", ");
        match doomed.len() {
            0 => say!("Nothing is left to erase."),
            count if consent.dry_run => {
                say!("Would erase {count} statement(s). Nothing was changed.")
            }
            count => say!("Erased {count} statement(s) (notice: entry {notices})."),
        }
        forgetting::say_out_of_reach();
    });
    Ok(Exit::Done)
}

/// The statements by their index, and the entries that have none any more.
async fn look_up(
    client: &Client,
    ids: &[EntryId],
) -> Result<(BTreeMap<u64, Doomed>, BTreeSet<u64>)> {
    let (mut doomed, mut gone) = (BTreeMap::new(), BTreeSet::new());
    for id in ids {
        match client.entry(*id).await {
            Ok(entry) => drop(doomed.insert(entry.inclusion.index, describe(client, entry).await?)),
            Err(error) if error.status() == Some(410) => gone.extend([index(client, *id).await?]),
            Err(error) => return Err(error).context("nothing was erased"),
        }
    }
    let chosen = BTreeSet::from_iter(doomed.keys().copied());
    doomed.values_mut().for_each(|one| one.copies.retain(|copy| !chosen.contains(copy)));
    Ok((doomed, gone))
}

async fn describe(client: &Client, Entry { statement, inclusion, .. }: Entry) -> Result<Doomed> {
    ensure!(
        !statement.is_policy(),
        "entry {} is a policy statement or a notice. Every audit needs those, so they are never \
         erased; nothing was changed",
        inclusion.index
    );
    let listed = erased_entry(inclusion.index, &statement);
    let mut copies = Vec::new();
    if let Some(event) = &listed.event {
        let attempt = event.attempt_id.as_deref().unwrap_or(&event.event_id);
        for other in client.entries_of_attempt(&attempt.into()).await? {
            let theirs = erased_entry(other.inclusion.index, &other.statement);
            if other.statement.issuer() == statement.issuer()
                && theirs.event.is_some_and(|theirs| theirs.event_id == event.event_id)
            {
                copies.push(theirs.entry);
            }
        }
    }
    let issuer = statement.issuer().unwrap_or_default().to_owned();
    Ok(Doomed { issuer, listed, bytes: statement.logged().len(), copies })
}

/// A receipt outlasts its statement.
async fn index(client: &Client, id: EntryId) -> Result<u64> {
    let receipt = client.endpoint().get(&format!("entries/{id}"), 1 << 20).await?;
    match Receipt::parse(&receipt)?.proof() {
        Some(tallylog_scrapi::Proof::Inclusion { index, .. }) => Ok(*index),
        _ => bail!("the log gave no inclusion proof for entry {id}"),
    }
}

/// The statements' own text is not shown, since that would copy it to a terminal or a CI log.
fn show(doomed: &BTreeMap<u64, Doomed>, gone: &BTreeSet<u64>, notices: &Notices, out: Output) {
    let line = |text: String| if out.json { note!("{text}") } else { say!("{text}") };
    for (index, Doomed { issuer, listed, bytes, copies }) in doomed {
        let what = listed.event.as_ref().map_or("not an event".into(), |event| {
            format!("{} {} at {}", event.event_type, printable(&event.event_id), event.timestamp)
        });
        line(format!("Entry {index}: {what}, of {}, {bytes} bytes", printable(issuer)));
        for copy in copies {
            note!("warning: entry {copy} has the same event id, and stays unless you name it too");
        }
    }
    gone.iter().for_each(|index| line(format!("Entry {index}: erased or expired already")));
    for hold in notices.holds().filter(|_| !doomed.is_empty()) {
        note!(
            "warning: the hold {} is in force. It stops expiry, but no erasure",
            quoted(&hold.name)
        );
    }
}

/// As few notices as hold them all.
fn erasures(doomed: &BTreeMap<u64, Doomed>, reason: &str) -> Vec<Erasure> {
    let (mut full, mut open) = (Vec::new(), BTreeMap::<&str, (Erasure, usize)>::new());
    for Doomed { issuer, listed, .. } in doomed.values() {
        let new = || (Erasure::new(issuer, reason, Vec::new()), 0);
        let (erasure, bytes) = open.entry(issuer).or_insert_with(new);
        erasure.entries.push(listed.clone());
        *bytes += json!(listed).to_string().len();
        if erasure.entries.len() == Notice::MAX_ERASED || *bytes >= MAX_NOTICE_BYTES {
            full.extend(open.remove(issuer.as_str()));
        }
    }
    full.into_iter().chain(open.into_values()).map(|(erasure, _)| erasure).collect()
}
