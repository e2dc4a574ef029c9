//! Section 5's nine steps, and the part of them that applies to what is not a seal.

use serde_json::Value;
use tallylog_scrapi::{Algorithm, Jwk, PublicKey};

use super::ledger::Ledger;
use super::summary::Summary;
use super::{Options, SCHEMAS, canonical};
use crate::json::{self, Object};
use crate::{Status, Verdict};

/// The members of a seal that its signature leaves out (section 3).
pub const UNSIGNED: [&str; 2] = ["events", "seal"];

/// Checks a Gold Seal.
pub fn verify(file: &[u8], options: &Options) -> Verdict {
    judge("gold_seal", |verdict| check_seal(&json::object(file)?, options, verdict))
}

/// Checks a bare ledger, as JSON Lines or an array. With pinned keys, every event must be signed.
/// With neither keys nor an HMAC key, an intact ledger gets no verdict.
pub fn verify_ledger(file: &[u8], options: &Options) -> Verdict {
    judge("korg_ledger", |verdict| {
        let events = json::list(file)?;
        let ledger = Ledger::new(&events)?;
        check_events(&ledger, options.hmac_key.as_deref(), verdict);
        verdict.set_fact("pinned", false);
        match &options.keys {
            Some(keys) => {
                let result = ledger.check_signatures(keys);
                verdict.set_fact("pinned", result.is_ok());
                verdict.check("event_signatures", result);
            }
            None => {
                verdict.record("event_signatures", Status::NotChecked, "the key was not pinned")
            }
        }
        if options.keys.is_none() && options.hmac_key.is_none() {
            withhold_unsigned(verdict);
        }
        if let Some(file) = &options.anchors {
            let anchors = json::list(file).map_err(|why| format!("the anchors: {why}"))?;
            verdict.check("anchors", ledger.check_anchors(&anchors));
        }
        verdict.does_not_prove("That no events were cut from its end. A seal shows that.");
        Ok(())
    })
}

/// Checks a `korgex-receipt@v1`, the seal's forerunner, whose signature covers only the tip.
pub fn verify_legacy_receipt(file: &[u8], options: &Options) -> Verdict {
    judge("korg_receipt", |verdict| {
        let receipt = json::object(file)?;
        let ledger = Ledger::new(events(&receipt)?)?;
        check_events(&ledger, options.hmac_key.as_deref(), verdict);
        verdict.check("tip", ledger.check_tip(receipt.get("tip")));
        let mut signer = None;
        if let Some(block) = json::present(&receipt, "signature") {
            let result = ledger.last().hash().ok_or("there is no tip to sign".to_owned());
            signer =
                record_signer("signature", result.and_then(|tip| signed(block, &tip)), verdict);
        } else {
            verdict.record("signature", Status::NotChecked, "the receipt is not signed");
            if options.hmac_key.is_none() {
                withhold_unsigned(verdict);
            }
        }
        check_pin(signer.as_ref(), options.keys.as_deref(), verdict);
        verdict.does_not_prove("Its claim or its own summary, which this format does not sign.");
        Ok(())
    })
}

fn withhold_unsigned(verdict: &mut Verdict) {
    verdict.does_not_prove("Who wrote it. Anyone can compute a hash chain anew.");
    verdict.withhold();
}

pub(super) fn events(envelope: &Object) -> Result<&[Value], String> {
    let events = envelope.get("events").and_then(Value::as_array);
    events.map(Vec::as_slice).ok_or_else(|| "events is not an array".into())
}

/// What cannot be read or has no canonical bytes fails as `format`, and is not called tampered.
fn judge(kind: &str, checks: impl FnOnce(&mut Verdict) -> Result<(), String>) -> Verdict {
    let mut verdict = Verdict::new(kind);
    if let Err(why) = checks(&mut verdict) {
        verdict.record("format", Status::Failed, why);
    }
    verdict
}

fn check_seal(seal: &Object, options: &Options, verdict: &mut Verdict) -> Result<(), String> {
    let Some(schema) = json::text(seal, "schema").filter(|schema| SCHEMAS.contains(schema)) else {
        let (found, known) = (json::shown(seal.get("schema")), SCHEMAS.join(" or "));
        verdict.record("schema", Status::Failed, format!("schema is {found}, not {known}"));
        return Ok(());
    };
    verdict.record("schema", Status::Passed, schema);
    let header = canonical::without(seal, &UNSIGNED).map_err(|why| format!("the header: {why}"))?;
    seal.get("seal").map_or(Ok(()), canonical::check)?;
    let ledger = Ledger::new(events(seal)?)?;

    let summary = check_events(&ledger, None, verdict);
    verdict.check("tip", ledger.check_tip(seal.get("tip")));
    verdict.check("event_count", check_count(seal.get("event_count"), ledger.events.len()));
    verdict.check("summary", summary.check(seal.get("summary")));
    let block =
        json::present(seal, "seal").ok_or("the seal is absent, which is a downgrade".into());
    let signer = record_signer("seal", block.and_then(|block| signed(block, &header)), verdict);
    check_pin(signer.as_ref(), options.keys.as_deref(), verdict);
    match json::present(seal, "anchors").map(Value::as_array) {
        Some(None) => verdict.record("anchors", Status::Failed, "anchors is not an array"),
        Some(Some(anchors)) if !anchors.is_empty() => {
            verdict.check("anchors", ledger.check_anchors(anchors));
        }
        _ => verdict.record("anchors", Status::NotChecked, "there are none"),
    }

    if ledger.events.iter().any(|event| event.members.contains_key("event_sig")) {
        verdict.record("event_signatures", Status::NotChecked, "a seal does not cover event_sig");
    }
    verdict.set_fact("claim", json::text(seal, "claim"));
    verdict.set_fact("issued_at", seal.get("issued_at").and_then(Value::as_i64));
    verdict.does_not_prove("That issued_at is true. It is the issuer's word.");
    let claim = json::shown(seal.get("claim"));
    verdict.does_not_prove(format!("That the claim, {claim}, is true, or that the work is good."));
    Ok(())
}

/// Steps 2 and 3.
fn check_events<'a>(ledger: &Ledger<'a>, key: Option<&[u8]>, verdict: &mut Verdict) -> Summary<'a> {
    verdict.check("chain", ledger.check_chain(key));
    verdict.check("dag", ledger.check_dag());
    let summary = Summary::derive(ledger);
    verdict.set_fact("tip", ledger.last().hash().map(hex::encode));
    verdict.set_fact("event_count", ledger.events.len());
    verdict.set_fact("summary", summary.to_json());
    if summary.hiding > 0 {
        let detail = format!(
            "warning: {} event(s) have a top-level agent, tool or args that a nested `event` keeps \
             out of the summary",
            summary.hiding
        );
        verdict.record("hidden_members", Status::NotChecked, detail);
    }
    summary
}

fn check_count(claimed: Option<&Value>, count: usize) -> Result<String, String> {
    match claimed {
        Some(claimed) if *claimed == count => Ok(count.to_string()),
        _ => Err(format!("event_count is {}, but there are {count} events", json::shown(claimed))),
    }
}

/// The key in `{alg, pubkey, sig}`, if it signed `message`.
fn signed(block: &Value, message: &[u8]) -> Result<[u8; 32], String> {
    if block["alg"] != "ed25519" {
        return Err(format!("alg is {}, not ed25519", json::shown(block.get("alg"))));
    }
    let pubkey = json::hex::<32>(block.get("pubkey")).ok_or("pubkey is not 64 hex digits")?;
    let signature = json::hex::<64>(block.get("sig")).ok_or("sig is not 128 hex digits")?;
    let key = PublicKey::from_ed25519(&pubkey).map_err(|cause| cause.to_string())?;
    if !key.verifies(Algorithm::EdDsa, message, &signature) {
        return Err("the signature does not verify: what it covers was changed".into());
    }
    Ok(pubkey)
}

fn record_signer(
    name: &str,
    signer: Result<[u8; 32], String>,
    verdict: &mut Verdict,
) -> Option<[u8; 32]> {
    verdict.set_fact("pubkey", signer.as_ref().ok().map(hex::encode));
    verdict.check(name, signer.as_ref().map(|key| format!("signed by key {}", hex::encode(key))));
    signer.ok()
}

/// Step 8.
fn check_pin(signer: Option<&[u8; 32]>, keys: Option<&[Jwk]>, verdict: &mut Verdict) {
    let Some(keys) = keys else {
        verdict.set_fact("pinned", false);
        let detail = "the key was not pinned, so anyone could have made this";
        verdict.record("pinned_key", Status::NotChecked, detail);
        return verdict.does_not_prove("Who made it: the key was not pinned.");
    };
    let is_signer = |jwk: &&Jwk| signer.is_some() && jwk.key.as_ed25519() == signer;
    let result = match keys.iter().filter(is_signer).map(Jwk::is_usable).min() {
        Some(true) => Ok("it is a key pinned for the issuer".to_owned()),
        Some(false) => Err("the key that signed it is revoked"),
        None => Err("it is not signed by a key pinned for the issuer"),
    };
    verdict.set_fact("pinned", result.is_ok());
    verdict.check("pinned_key", result);
}
