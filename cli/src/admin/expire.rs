//! `tallylog expire`.

use anyhow::{Result, bail, ensure};
use serde_json::json;
use tallylog_client::Client;
use tallylog_scrapi::Notice;
use tallylog_server::ExpiryDraft;

use super::forgetting::{self, Consent, OUT_OF_REACH};
use super::operator;
use crate::connect::LogArgs;
use crate::exit::Exit;
use crate::output::{Output, time};

const PAGE: u64 = 1000;

#[derive(clap::Args)]
#[command(
    after_help = "Policy statements and notices stay, and so does a pair that lies across the \
    cut. It stops short of the announced retention period and of holds, and exits with 1 if they \
    keep everything. Release 1.0 can no longer audit or serve the log. Receipts stay valid."
)]
pub struct Args {
    /// Entries registered before this go: a date in UTC, a time with a zone, or Unix seconds
    #[arg(long, value_name = "TIME", value_parser = forgetting::seconds)]
    before: u64,
    /// Go on through the retention period and holds. Every later audit shows that as a finding
    #[arg(long)]
    early: bool,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    log: LogArgs,
}

pub async fn run(Args { before, early, consent, log }: Args, out: Output) -> Result<Exit> {
    let client = log.client()?;
    let left = forgetting::progress(&client).await?.kept;
    let now = client.head().await?.claims().time;
    let policy = operator::policy(&log).await?;
    let (notices, start) = (policy.notices(), policy.notices().expired());
    let mut draft = ExpiryDraft::new(notices, now, early);
    fill(&client, &mut draft, before).await?;
    let (size, statements) = (draft.size(), draft.statements() + left);
    let goes = size > start && statements > 0;

    let line = |text: String| if out.json { note!("{text}") } else { say!("{text}") };
    if let Some(breach) = draft.stopped_by() {
        line(format!("Expiry stops before entry {size}, because of {breach}."));
    }
    let (mut notice, mut kept, mut breaks) = (None, None, None);
    if goes {
        let registered = client.head_covering(size - 1).await?.claims().time;
        line(format!(
            "Up to {statements} statement(s) before entry {size} go. The last was registered at {}.",
            time(registered)
        ));
        breaks = notices.breach(&draft.finish(registered, now));
        if let Some(breach) = &breaks {
            note!("warning: this breaks {breach}, and audits will show that as a finding");
        }
        if !consent.dry_run {
            consent.ask("Expire them?")?;
            let expiry = draft.finish(registered, client.head().await?.claims().time);
            let announced =
                operator::change(&log, |policy| match policy.notices().breach(&expiry) {
                    Some(breach) if !early => bail!("{breach} came meanwhile; nothing was changed"),
                    _ => Ok(forgetting::change(Notice::Expired(expiry))),
                });
            notice = announced.await?;
            kept = Some(forgetting::carried_out(&client, notice.as_slice()).await?.kept);
        }
    } else if !consent.dry_run {
        // An earlier call may not have seen its work done.
        let earlier = notices.expiries().last().map(|(notice, ..)| notice);
        forgetting::carried_out(&client, earlier.as_slice()).await?;
    }

    let result = json!({
        "dry_run": consent.dry_run,
        "size": if goes { size } else { start },
        "statements": if goes { statements.saturating_sub(kept.unwrap_or(0)) } else { 0 },
        "kept": kept,
        "stopped_by": draft.stopped_by().map(ToString::to_string),
        "breaks": breaks.map(|breach| breach.to_string()),
        "notice": notice,
        "out_of_reach": OUT_OF_REACH,
    });
    out.result(&result, || match (notice, kept) {
        (Some(notice), Some(kept)) => {
            say!("Expired {} statement(s) (notice: entry {notice}).", result["statements"]);
            if kept > 0 {
                say!("{kept} stay until a later expiry, since their pair is open or lies across the cut.");
            }
            forgetting::say_out_of_reach();
        }
        _ if goes => say!("Nothing was changed."),
        _ => say!("Nothing expires."),
    });
    Ok(if !goes && draft.stopped_by().is_some() { Exit::Failed } else { Exit::Done })
}

async fn fill(client: &Client, draft: &mut ExpiryDraft, before: u64) -> Result<()> {
    let Some(wanted) = before.checked_sub(1) else { return Ok(()) };
    // A promise is in the way only if there is an entry that it keeps.
    let Some(last) = client.head_at(wanted).await?.map(|head| head.claims().size) else {
        return Ok(());
    };
    if last <= draft.size() {
        return Ok(());
    }
    let newest = client.head_covering(last - 1).await?.claims().time;
    let Some(allowed) = draft.registered_by(newest) else { return Ok(()) };
    let end = client.head_at(allowed).await?.map_or(0, |head| head.claims().size).min(last);
    while draft.size() < end {
        let count = (end - draft.size()).min(PAGE) as usize;
        let page = client.unverified_statements(draft.size(), count).await?;
        ensure!(!page.is_empty(), "the log withholds entry {}", draft.size());
        if !page.iter().all(|logged| draft.add(logged)) {
            break;
        }
    }
    Ok(())
}
