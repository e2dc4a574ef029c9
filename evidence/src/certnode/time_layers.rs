//! Steps 5 to 7: RFC 3161 tokens, the Bitcoin anchor and the internal seal.

use std::borrow::Cow;

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::report::{Fault, Report, fault};
use super::{Options, jcs};
use crate::json::{self, Object};
use crate::time_anchor::{BlockCheck, OtsProof, Standing, Token, from_base64};
use crate::{Check, Status};

pub const TOKENS: [&str; 2] = ["rfc3161_timestamp", "rfc3161_timestamp_secondary"];
pub const STAMPED_OBJECT: &str = "certnode_timestamp";
/// The member of the stamped object in which Tallylog puts the receipt's hash.
pub const RECEIPT_HASH: &str = "receipt_hash";
const DUAL_WINDOW: SignedDuration = SignedDuration::from_mins(15);

pub fn check(receipt: &Object, options: &Options, report: &mut Report) {
    check_tokens(receipt, options, report);
    check_bitcoin(receipt, options, report);
    if json::present(receipt, STAMPED_OBJECT).is_some() {
        report.skip("internal_seal", "internal seal (issuer-attested, not independent)");
    }
}

/// The proof in `bitcoin_anchor`, which is an object or the JSON text of one.
pub fn ots_proof(receipt: &Object) -> Result<Option<OtsProof>, String> {
    let anchor = anchor(receipt);
    let Some(text) = anchor.get("ots_proof").filter(|text| !text.is_null() && **text != "") else {
        return Ok(None);
    };
    let bytes = text.as_str().and_then(from_base64).ok_or("ots_proof is not base64")?;
    OtsProof::parse(&bytes).map(Some).map_err(|cause| cause.to_string())
}

/// What the tokens should be over, and whether that ties them to this receipt.
struct Preimage {
    name: &'static str,
    bytes: Vec<u8>,
    binding: Result<String, (Status, Fault)>,
    /// Whether it may be older than the receipt that names it.
    is_evidence: bool,
}

/// One token after steps 5a and 5b.
struct Stamp {
    status: Status,
    detail: String,
    /// Its time and root, if it is trusted.
    trusted: Option<(Timestamp, String)>,
    /// Which preimage it is over.
    over: Option<usize>,
}

fn check_tokens(receipt: &Object, options: &Options, report: &mut Report) {
    let is_signed =
        |check: &Check| check.name == "signed_payload" && check.status == Status::Passed;
    let preimages = preimages(receipt, report.verdict.checks().iter().any(is_signed));
    let tokens = TOKENS.iter().filter_map(|name| json::present(receipt, name));
    let stamps: Vec<_> = tokens
        .filter(|token| **token != "")
        .map(|token| judge(token, &preimages, options, report))
        .collect();
    // Step 5d: one token that validates is enough.
    let rank = |stamp: &&Stamp| (stamp.status != Status::Passed, stamp.status != Status::Failed);
    let Some(best) = stamps.iter().min_by_key(rank) else {
        report.verdict.does_not_prove("When the receipt was made, by an RFC 3161 authority.");
        return report.skip("rfc3161", "the receipt has no token");
    };
    let details: Vec<_> = stamps.iter().map(|stamp| stamp.detail.as_str()).collect();
    report.verdict.record("rfc3161", best.status, details.join("; second token: "));

    let preimage = best.over.map(|at| &preimages[at]);
    let binds_receipt = check_binding(preimage, best.status, report);
    let corroborated = matches!(&stamps[..], [one, other] if corroborate(one, other));
    report.verdict.set_fact(
        "rfc3161",
        json!({
            "gen_time": best.trusted.as_ref().map(|(time, _)| time.to_string()),
            "token_binds_object": preimage.is_some(),
            "object_binds_receipt": binds_receipt,
            "multi_tsa_corroborated": corroborated,
        }),
    );
    if best.status != Status::Passed
        || !binds_receipt
        || preimage.is_some_and(|over| over.is_evidence)
    {
        report.verdict.does_not_prove("When the receipt was made, by an RFC 3161 authority.");
    }
}

fn judge(token: &Value, preimages: &[Preimage], options: &Options, report: &mut Report) -> Stamp {
    let mut unproved = |status, reason: &str, why: &str, over| {
        report.reason(reason);
        Stamp { status, detail: format!("{reason}: {why}"), trusted: None, over }
    };
    let der = token.as_str().and_then(from_base64).ok_or("the token is not base64".to_owned());
    let token = match der.and_then(|der| Token::parse(&der).map_err(|cause| cause.to_string())) {
        Ok(token) => token,
        Err(why) => return unproved(Status::Failed, "token_invalid", &why, None),
    };
    let over = preimages.iter().position(|preimage| token.is_for(&preimage.bytes) == Some(true));
    let is_for_other =
        preimages.iter().any(|preimage| token.is_for(&preimage.bytes) == Some(false));
    let standing = options.tsa_roots.judge(&token);
    let detail = standing.describe(token.time());
    match standing {
        Standing::Invalid(_) => unproved(Status::Failed, "token_invalid", &detail, None),
        _ if over.is_none() && is_for_other => {
            let why = format!("the token is not over {}", preimages[0].name);
            unproved(Status::Failed, "imprint_mismatch", &why, None)
        }
        Standing::Unconfirmed(_) => {
            unproved(Status::Undetermined, "chain_untrusted", &detail, over)
        }
        Standing::Trusted { root, .. } => {
            Stamp { status: Status::Passed, detail, trusted: Some((token.time(), root)), over }
        }
    }
}

/// The stamped object is unsigned and can be moved with its token, so the two links are reported
/// apart. Returns whether the second holds.
fn check_binding(preimage: Option<&Preimage>, token: Status, report: &mut Report) -> bool {
    let Some(Preimage { name, binding, .. }) = preimage else {
        if token != Status::Failed {
            let why = fault("content_binding_unverifiable", "nothing shows what was stamped");
            report.note("rfc3161_imprint", Status::NotChecked, why);
        }
        return false;
    };
    report.verdict.record("rfc3161_imprint", Status::Passed, format!("the token is over {name}"));
    match binding {
        Ok(how) => report.verdict.record("rfc3161_receipt", Status::Passed, how),
        Err((status, Fault(reason, why))) => {
            report.note("rfc3161_receipt", *status, fault(reason, why))
        }
    }
    binding.is_ok()
}

/// The same token twice, or two from one party, corroborate nothing.
fn corroborate(one: &Stamp, other: &Stamp) -> bool {
    let (Some((time, root)), Some((other_time, other_root))) = (&one.trusted, &other.trusted)
    else {
        return false;
    };
    one.over.is_some()
        && one.over == other.over
        && root != other_root
        && time.duration_since(*other_time).abs() <= DUAL_WINDOW
}

/// Step 5b: the stamped object, and for a vault seal its evidence hash.
fn preimages(receipt: &Object, is_data_signed: bool) -> Vec<Preimage> {
    let hash = json::text(receipt, "hash");
    let is_hash = |value: &Value| hash.is_some() && value.as_str() == hash;
    let unbound = |name: &str| {
        let why = format!("{name} is unsigned and does not name this receipt's hash");
        Err((Status::NotChecked, fault("timestamp_unbound", why)))
    };
    let object = json::present(receipt, STAMPED_OBJECT).map(|object| {
        let binding = match object.get(RECEIPT_HASH) {
            Some(other) if !is_hash(other) => {
                let why = "the token and its object are another receipt's";
                Err((Status::Failed, fault("timestamp_for_other_receipt", why)))
            }
            _ if object.as_object().is_some_and(|members| members.values().any(is_hash)) => {
                Ok(format!("{STAMPED_OBJECT} holds this receipt's hash"))
            }
            _ => unbound(STAMPED_OBJECT),
        };
        let bytes = jcs::canonical(object).into_bytes();
        Preimage { name: STAMPED_OBJECT, bytes, binding, is_evidence: false }
    });
    let name = "evidence_hash";
    let in_data = receipt.get("data").and_then(|data| data.get(name));
    let vault = in_data.or(receipt.get(name)).and_then(|value| {
        let binding = match in_data {
            _ if is_hash(value) => Ok(format!("{name} is this receipt's hash")),
            Some(_) if is_data_signed => {
                Ok(format!("{name} is signed; the token dates that evidence"))
            }
            _ => unbound(name),
        };
        Some(Preimage {
            name,
            bytes: value.as_str()?.into(),
            binding,
            is_evidence: !is_hash(value),
        })
    });
    object.into_iter().chain(vault).collect()
}

fn check_bitcoin(receipt: &Object, options: &Options, report: &mut Report) {
    let BlockCheck { status, reason, detail, block } =
        match (ots_proof(receipt), json::hex(receipt.get("hash"))) {
            (Ok(None), _) => BlockCheck {
                status: Status::NotChecked,
                reason: None,
                detail: "the receipt has no OpenTimestamps proof".into(),
                block: Value::Null,
            },
            (Ok(Some(proof)), Some(hash)) => proof.check(&hash, options.headers.as_ref()),
            (Ok(Some(_)), None) => BlockCheck::unproved(
                Status::Failed,
                "hash_mismatch",
                "the receipt has no hash".into(),
            ),
            (Err(why), _) => BlockCheck::unproved(Status::Failed, "ots_proof_invalid", why),
        };
    match reason {
        Some(reason) => report.note("bitcoin", status, fault(reason, detail)),
        None => report.verdict.record("bitcoin", status, detail),
    }
    if status == Status::Passed {
        let claimed = anchor(receipt)["bitcoin_block_height"].as_u64();
        if claimed.is_some_and(|claimed| block["height"] != claimed) {
            report.reason("claimed_height_differs");
        }
        report.verdict.set_fact("bitcoin", block);
    } else if options.headers.is_some() {
        report.verdict.withhold();
    }
}

fn anchor(receipt: &Object) -> Cow<'_, Value> {
    match receipt.get("bitcoin_anchor").unwrap_or(&Value::Null) {
        Value::String(text) => Cow::Owned(json::value(text.as_bytes()).unwrap_or_default()),
        anchor => Cow::Borrowed(anchor),
    }
}
