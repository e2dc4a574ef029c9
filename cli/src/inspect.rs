//! `tallylog inspect`: what a COSE file says.

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use tallylog_client::verify::Cose;
use tallylog_evidence::Payload;
use tallylog_scrapi::text::{self, printable};
use tallylog_scrapi::{Proof, Receipt, Statement};

use crate::exit::Exit;
use crate::files;
use crate::output::{Output, time};

/// How much of a payload that is not JSON is shown.
const SHOWN_BYTES: usize = 256;

#[derive(clap::Args)]
pub struct Args {
    /// A statement, a receipt or a head
    file: PathBuf,
}

pub fn run(args: &Args, out: Output) -> Result<Exit> {
    let name = args.file.display();
    let cose = Cose::find(&files::read(&args.file, files::LARGE)?).with_context(|| {
        format!("{name} is not a COSE statement, receipt or head; `tallylog verify` reads the other kinds")
    })?;
    let mut shown = match (Receipt::parse(&cose.message), Statement::parse(&cose.message)) {
        (Ok(parsed), _) => receipt(&parsed),
        (_, Ok(mut parsed)) => {
            cose.receipt.into_iter().for_each(|receipt| parsed.add_receipt(receipt));
            statement(&parsed)
        }
        (Err(error @ tallylog_scrapi::Error::Unsupported(_)), _) | (_, Err(error)) => {
            return Err(error).context(name.to_string());
        }
    };
    shown["verified"] = false.into();
    out.result(&shown, || {
        outline(&shown, 0);
        say!("\nNothing above has been checked; `tallylog verify` does that.");
    });
    Ok(Exit::Done)
}

fn statement(statement: &Statement) -> Value {
    let receipts = statement.receipts().iter().map(|bytes| match Receipt::parse(bytes) {
        Ok(parsed) => receipt(&parsed),
        Err(error) => json!({ "unreadable": error.to_string() }),
    });
    json!({
        "kind": "statement",
        "digest": hex::encode(statement.digest()),
        "issuer": statement.issuer(),
        "subject": statement.subject(),
        "algorithm": statement.algorithm().to_string(),
        "kid": statement.kid().map(text_or_hex),
        "certificates": statement.protected_chain().len() + statement.unprotected_chain().len(),
        "content_type": statement.content_type(),
        "payload_bytes": statement.payload().len(),
        "payload": payload(statement.payload()),
        "receipts": receipts.collect::<Value>(),
    })
}

fn payload(bytes: &[u8]) -> Value {
    if let Ok(Payload::Event(event)) = Payload::parse(bytes) {
        return event.to_json();
    }
    let json = text::decode(bytes).ok().and_then(|text| serde_json::from_str(&text).ok());
    json.unwrap_or_else(|| match bytes.split_at_checked(SHOWN_BYTES + 1) {
        Some((start, _)) => format!("{}…", text_or_hex(start)).into(),
        None => text_or_hex(bytes).into(),
    })
}

fn receipt(receipt: &Receipt) -> Value {
    let mut shown = match receipt.proof() {
        None => json!({ "kind": "head" }),
        Some(Proof::Inclusion { size, index, path }) => {
            json!({ "kind": "inclusion_receipt", "index": index, "size": size, "hashes": path.len() })
        }
        Some(Proof::Consistency { first, second, path }) => {
            json!({ "kind": "consistency_receipt", "first": first, "size": second, "hashes": path.len() })
        }
    };
    shown["origin"] = receipt.origin().into();
    if let Ok(head) = receipt.head() {
        let claims = head.claims();
        shown["size"] = claims.size.into();
        shown["root"] = hex::encode(claims.root).into();
        shown["time"] = claims.time.into();
        shown["date"] = time(claims.time).into();
        shown["kid"] = head.kid().map(text_or_hex).into();
    }
    shown
}

fn text_or_hex(bytes: &[u8]) -> String {
    let text = std::str::from_utf8(bytes).ok().filter(|text| !text.contains(['\0', '\u{1}']));
    text.map_or_else(|| hex::encode(bytes), str::to_owned)
}

fn outline(value: &Value, indent: usize) {
    let members: Vec<(String, &Value)> = match value {
        Value::Object(members) => {
            members.iter().map(|(name, value)| (name.clone(), value)).collect()
        }
        Value::Array(items) => (1..).map(|number: usize| number.to_string()).zip(items).collect(),
        _ => return,
    };
    for (name, value) in members {
        let name = printable(&name);
        match value {
            Value::String(text) => say!("{:indent$}{name}: {}", "", printable(text)),
            Value::Object(_) | Value::Array(_) => {
                say!("{:indent$}{name}:", "");
                outline(value, indent + 2);
            }
            other => say!("{:indent$}{name}: {other}", ""),
        }
    }
}
