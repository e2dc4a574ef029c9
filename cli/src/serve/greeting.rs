//! What `serve` prints once it listens: where, who may read, and commands to paste next.

use std::path::Path;

use anyhow::Result;
use serde_json::json;
use tallylog_evidence::refusal::{ContentHash, Event, InputType};
use tallylog_scrapi::text::printable;
use tallylog_server::{Config, DataDir, Server};

use crate::duration;
use crate::output::Output;

pub fn show(server: &Server, config: &Config, out: Output) -> Result<()> {
    let (url, size, trust) = (server.url(), server.size(), server.trust());
    let origin = trust.origin().unwrap_or_default();
    let data = DataDir::new(&config.data);
    let readers = if server.is_private() {
        "private: reading them needs an auditor's token. Heads, keys, receipts and tiles are public"
    } else {
        "public: anyone who can reach this address may read them. --private changes that"
    };
    let mut text = format!(
        "Listening on {url}\n  Log         {}, with {size} {}\n  Trust file  {}\n  Statements  {readers}",
        printable(origin),
        if size == 1 { "entry" } else { "entries" },
        data.trust_file().display(),
    );
    if let Some(seconds) = config.retain_seconds {
        text += &format!("\n  Retention   statements expire after {}", duration::words(seconds));
    }
    match server.halted() {
        Some(reason) => text += &format!("\n\nThe log signs nothing more: {}", printable(reason)),
        None => text += &next_steps(server, config, &data)?,
    }
    let result = json!({
        "url": url,
        "origin": origin,
        "size": size,
        "private": server.is_private(),
        "trust_file": data.trust_file().display().to_string(),
        "halted": server.halted(),
    });
    out.result(&result, || say!("{text}"));
    Ok(())
}

fn next_steps(server: &Server, config: &Config, data: &DataDir) -> Result<String> {
    let local = server.url().replace("//0.0.0.0:", "//127.0.0.1:").replace("//[::]:", "//[::1]:");
    let url = config.public_url.as_deref().unwrap_or(&local).trim_end_matches('/');
    let program = word(std::env::args_os().next().unwrap_or_else(|| "tallylog".into()));
    let flags = format!("--url {} --data {}", word(url), word(data.path()));
    let mut text = String::new();
    if server.has_issuer(DataDir::TRIAL_ISSUER)
        && data.trial_token().exists()
        && data.trial_key().exists()
    {
        let prompt = ContentHash::sha256(b"a trial prompt");
        let attempt = Event::attempt(DataDir::TRIAL_ISSUER, &prompt, InputType::Text).build()?;
        let refusal = attempt.deny().claim("risk-category", "OTHER").build()?;
        text += &format!(
            "\n\nAs the trial issuer, post a request with a token, sign its refusal with a key, and audit:\n  \
             curl -sS {} -H 'Content-Type: application/json' -H 'Accept: application/json' \\\n    \
             -H \"Authorization: Bearer $(cat {})\" \\\n    \
             -d '{}'\n  \
             echo '{}' |\n    \
             {program} register - {flags}\n  \
             {program} audit {flags}",
            word(format!("{url}/entries")),
            word(data.trial_token()),
            attempt.to_json(),
            refusal.to_json(),
        );
    }
    Ok(format!(
        "{text}\n\nGet a token for a service of your own:\n  \
         {program} issuer token urn:example:my-service {flags}\n"
    ))
}

/// One word for a POSIX shell.
fn word(text: impl AsRef<Path>) -> String {
    let text = text.as_ref().to_string_lossy();
    if text.chars().all(|c| c.is_ascii_alphanumeric() || "-_./:".contains(c)) {
        return text.into_owned();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}
