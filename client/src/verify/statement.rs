//! Verifying one transparent statement offline, layer by layer.

use tallylog_evidence::{Payload, Status, Verdict, certnode, goldseal};
use tallylog_scrapi::text::quoted;
use tallylog_scrapi::{Error, HeadClaims, Inclusion, Issuer, Jwk, Receipt, Role, Statement, Trust};

const NO_TRUST: &str = "no trust file was given for the log";
const ONE_HISTORY: &str = "That the log shows everyone this same history. Witnesses check that.";

/// The keys at hand for [`verify_statement`]. Start from `default()`.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct StatementKeys {
    /// The log whose receipt the statement must have.
    pub trust: Option<Trust>,
    /// The issuer's keys. With none, its signature is shown as not checked.
    pub issuer: Vec<Jwk>,
    /// What else a CertNode receipt in the payload is checked with. `issuer` replaces its keys.
    pub certnode: certnode::Options,
}

/// Checks a statement's receipt, its signature and its payload.
///
/// It is valid only with a receipt from the trusted log. Receipts from other logs are shown as not
/// checked.
pub fn verify_statement(statement: &Statement, keys: &StatementKeys) -> Verdict {
    let mut verdict = Verdict::new("statement");
    verdict.set_fact("digest", hex::encode(statement.digest()));
    verdict.set_fact("issuer", statement.issuer());
    verdict.set_fact("subject", statement.subject());
    let trust = check_receipts(statement, keys.trust.as_ref(), &mut verdict);
    check_signature(statement, trust.as_ref(), &keys.issuer, &mut verdict);
    check_payload(statement, keys, &mut verdict);
    verdict.does_not_prove("That what the statement says is true.");
    verdict.does_not_prove(ONE_HISTORY);
    verdict
}

/// Checks a head, or the head in a receipt that came without the statement or the older head that
/// its proof is about. Such a receipt gets no verdict.
pub fn verify_head(receipt: &Receipt, trust: Option<&Trust>) -> Verdict {
    let mut verdict = Verdict::new(if receipt.proof().is_some() { "receipt" } else { "head" });
    match (trust, receipt.head()) {
        (None, _) => verdict.record("head", Status::NotChecked, NO_TRUST),
        (_, Err(error)) => verdict.record("head", Status::NotChecked, error.to_string()),
        (Some(trust), Ok(head)) => {
            let result =
                trust.verify_head(head).map(|head| describe_head(head.claims(), &mut verdict));
            verdict.check("head", result.map(|log| format!("a tree of {log}")));
        }
    }
    if receipt.proof().is_some() {
        let detail =
            "a proof cannot be checked without the statement or the older head that it is about";
        verdict.record("proof", Status::NotChecked, detail);
        verdict.withhold();
    }
    verdict.does_not_prove(ONE_HISTORY);
    verdict
}

/// Returns the trust after the key changes in the receipts.
fn check_receipts(
    statement: &Statement,
    trust: Option<&Trust>,
    verdict: &mut Verdict,
) -> Option<Trust> {
    let Some(pinned) = trust else {
        verdict.record("receipt", Status::NotChecked, NO_TRUST);
        verdict.withhold();
        return None;
    };
    let receipts: Vec<_> = statement.receipts().iter().map(|bytes| Receipt::parse(bytes)).collect();
    // A revocation in one receipt counts against all of them, in whatever order they stand.
    let heads = receipts.iter().flatten().filter_map(|receipt| receipt.head().ok());
    let trust = heads.fold(pinned.clone(), |trust, head| trust.following(&head).unwrap_or(trust));
    let results: Vec<_> = receipts
        .iter()
        .map(|receipt| trust.verify_inclusion(statement, receipt.as_ref().map_err(Error::clone)?))
        .collect();
    let is_ours = |at: &usize| receipts[*at].as_ref().is_ok_and(|r| r.origin() == trust.origin());
    let best = results.iter().position(Result::is_ok).or((0..results.len()).find(is_ours));
    match results.get(best.unwrap_or(0)) {
        Some(Ok(inclusion)) => describe(inclusion, verdict),
        Some(Err(error)) => verdict.record("receipt", Status::Failed, error.to_string()),
        None => verdict.record("receipt", Status::Failed, "the statement carries no receipt"),
    }
    let others = results.iter().filter(|result| result.is_err()).count();
    if others > 0 && results.iter().any(Result::is_ok) {
        let detail = format!(
            "{others} more receipt(s) do not verify with this trust file; they may be other logs'"
        );
        verdict.record("other_receipts", Status::NotChecked, detail);
    }
    Some(trust)
}

fn describe(inclusion: &Inclusion, verdict: &mut Verdict) {
    let Inclusion { index, size, root, .. } = inclusion;
    verdict.set_fact("index", *index);
    let Some(claims) = inclusion.head.as_ref().map(|head| head.claims()) else {
        let detail = format!("it is in the tree whose root {} the log signed", hex::encode(root));
        verdict.record("receipt", Status::Passed, detail);
        let detail = format!("this log does not sign its size; it says entry {index} of {size}");
        return verdict.record("tree_size", Status::NotChecked, detail);
    };
    let log = describe_head(claims, verdict);
    verdict.record("receipt", Status::Passed, format!("entry {index} of {log}"));
}

fn describe_head(claims: &HeadClaims, verdict: &mut Verdict) -> String {
    let HeadClaims { origin, size, root, time, .. } = claims;
    verdict.set_fact(
        "head",
        serde_json::json!({ "size": size, "root": hex::encode(root), "time": time }),
    );
    let date = i64::try_from(*time).ok().and_then(|time| jiff::Timestamp::from_second(time).ok());
    let date = date.map_or_else(|| time.to_string(), |date| date.to_string());
    format!("{size} in log {}, signed at {date}", quoted(origin))
}

pub(super) fn check_signature(
    statement: &Statement,
    trust: Option<&Trust>,
    issuer: &[Jwk],
    verdict: &mut Verdict,
) {
    const LAYER: &str = "issuer_signature";
    let is_sealed = || {
        matches!(
            Payload::parse(statement.payload()),
            Ok(Payload::GoldSeal { .. } | Payload::CertNodeReceipt { .. })
        )
    };
    let own = trust.and_then(Trust::log_keys).and_then(|keys| keys.find(statement.kid()?));
    if let Some(key) = own.filter(|key| key.role != Role::Receipt) {
        let role = key.role;
        let result = match (statement.is_signed_by(&key.jwk.key), key.jwk.is_usable()) {
            (true, true) if role == Role::Operator && !statement.is_policy() => {
                Err("the log's operator key signs only its policy".to_owned())
            }
            (true, true) => Ok(format!("signed by the log's {role} key")),
            (true, false) => Err(format!("signed by a {role} key that is revoked")),
            (false, _) => Err(format!("the signature is not that of the log's {role} key")),
        };
        verdict.check(&format!("{role}_signature"), result);
        if role == Role::Gateway {
            verdict.set_fact("wrapped", true);
            verdict.does_not_prove(
                "That the issuer sent this payload. That is the log operator's word.",
            );
        }
        // Whoever gives the issuer's key asks for more than the operator's word.
        if !issuer.is_empty() && !is_sealed() {
            let detail = "the issuer's key was given, but the log signed this, not the issuer";
            verdict.record(LAYER, Status::Failed, detail);
        } else if role == Role::Gateway {
            let detail = "there is none: the log wrapped a bare payload";
            verdict.record(LAYER, Status::NotChecked, detail);
        }
        return;
    }
    if issuer.is_empty() {
        verdict.record(LAYER, Status::NotChecked, "the issuer's key was not given");
        let word = if trust.is_some() { " The log says that it checked." } else { "" };
        return verdict.does_not_prove(format!("That the issuer signed it.{word}"));
    }
    let signers: Vec<_> = issuer.iter().filter(|jwk| statement.is_signed_by(&jwk.key)).collect();
    // A seal or a receipt is often made with another key than the statement around it. The keys
    // are then the payload's, whose own check fails if they did not make it.
    let is_named = issuer.iter().any(|jwk| statement.kid() == Some(jwk.kid.as_bytes()));
    if signers.is_empty() && !is_named && is_sealed() {
        let detail =
            "none of the given keys signed the statement; they are checked against its payload";
        return verdict.record(LAYER, Status::NotChecked, detail);
    }
    let result = match signers.first() {
        Some(_) if signers.iter().any(|jwk| !jwk.is_usable()) => {
            Err("the key that signed it is revoked")
        }
        Some(jwk) => Ok(format!("{} by key {}", statement.algorithm(), quoted(&jwk.kid))),
        None => Err("the signature does not verify under the issuer's key"),
    };
    verdict.check(LAYER, result);
}

fn check_payload(statement: &Statement, keys: &StatementKeys, verdict: &mut Verdict) {
    let mut issuer = Issuer::default();
    issuer.keys.clone_from(&keys.issuer);
    let issuer = Some(&issuer).filter(|issuer| !issuer.keys.is_empty());
    let bytes = statement.payload();
    match Payload::parse(bytes) {
        Ok(Payload::Event(event)) => {
            let (kind, id) = (quoted(event.type_name()), quoted(&event.id().to_string()));
            let valid = format!("a valid {kind} event, id {id}, at {}", event.timestamp());
            verdict.check(
                "payload",
                event.check_issuer(statement.issuer().unwrap_or_default()).map(|()| valid),
            );
            verdict.set_fact("event", event.to_json());
            verdict
                .does_not_prove("That the attempt has exactly one outcome. An audit checks that.");
        }
        Ok(Payload::GoldSeal { .. }) => {
            verdict.absorb("payload", goldseal::verify_registered(bytes, issuer))
        }
        Ok(Payload::CertNodeReceipt { .. }) => {
            let mut options = keys.certnode.clone();
            options.keys = issuer.map(|issuer| issuer.keys.clone());
            verdict.absorb("payload", certnode::verify_logged(bytes, &options));
        }
        Ok(_) => verdict.record(
            "payload",
            Status::NotChecked,
            "it is of no kind that has checks of its own",
        ),
        Err(error) => verdict.record("payload", Status::Failed, error.to_string()),
    }
}
