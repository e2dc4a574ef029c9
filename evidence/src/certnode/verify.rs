//! Section 4: a verdict for each layer, and the tier that they earn.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use serde_json::Value;
use tallylog_scrapi::text::quoted;
use tallylog_scrapi::{Hash, sha256};

use super::jws::Jws;
use super::report::{Fault, Report, fault};
use super::{JWS_CLAIMS, Options, SCHEMA_VERSION, STAMPS, jcs, time_layers};
use crate::json::{self, Object};
use crate::{Outcome, Status, Verdict};

/// Step 4.
#[derive(Clone, Copy, PartialEq)]
pub enum Tier {
    CanonicalContentBound,
    SignatureBound,
    LegacyContentIntegrityOnly,
    Unverified,
}

impl Tier {
    pub fn name(self) -> &'static str {
        match self {
            Self::CanonicalContentBound => "canonical_content_bound",
            Self::SignatureBound => "signature_bound",
            Self::LegacyContentIntegrityOnly => "legacy_content_integrity_only",
            Self::Unverified => "unverified",
        }
    }
}

/// Checks a receipt. The verdict is valid only in the tiers `canonical_content_bound` and
/// `signature_bound`, and has the facts `tier` and `reasons`.
pub fn verify(file: &[u8], options: &Options) -> Verdict {
    judge(file, options, false)
}

/// As [`verify`], for the payload of a statement whose log receipt the caller checks. The log
/// checked the signature, so the lack of keys shows as not checked without withholding the verdict.
pub fn verify_logged(payload: &[u8], options: &Options) -> Verdict {
    judge(payload, options, true)
}

fn judge(file: &[u8], options: &Options, is_logged: bool) -> Verdict {
    let mut report = Report::new("certnode_receipt");
    let mut tier = Tier::Unverified;
    match json::object(file) {
        Ok(receipt) => {
            tier = authenticate(&receipt, options, &mut report);
            if options.keys.is_none() && !is_logged {
                report.verdict.withhold();
            }
            time_layers::check(&receipt, options, &mut report);
            report.verdict.set_fact("id", json::text(&receipt, "id"));
            report.verdict.does_not_prove("That what the receipt says is true.");
        }
        Err(why) => report.note("format", Status::Failed, fault("malformed_receipt", why)),
    }
    let name = tier.name();
    let is_bound = matches!(tier, Tier::CanonicalContentBound | Tier::SignatureBound);
    report.verdict.record("tier", if is_bound { Status::Passed } else { Status::NotChecked }, name);
    report.verdict.set_fact("tier", name);
    report.finish()
}

/// Steps 1 to 4, on a report in which nothing has failed.
pub fn authenticate(receipt: &Object, options: &Options, report: &mut Report) -> Tier {
    let Some(data) = receipt.get("data").and_then(Value::as_object) else {
        report.note("format", Status::Failed, fault("malformed_receipt", "data is not an object"));
        return Tier::Unverified;
    };
    let compact = json::present(receipt, "signature").filter(|compact| **compact != "");
    let jws = check_signature(compact, options, report);
    let claims = jws.as_ref().map(|jws| &jws.claims);
    if let Some(claims) = claims {
        check_subject(claims, json::text(receipt, "id"), options.id.as_deref(), report);
    }
    report.check("hash", check_hash(receipt).map(|(_, how)| how.to_owned()));
    let is_v1 = claims.is_some_and(|claims| check_payload(claims, data, report));
    check_content(claims.unwrap_or(data), data, options.content_hash.as_ref(), report);
    match report.verdict.outcome() {
        Outcome::Inconclusive if compact.is_none() => Tier::LegacyContentIntegrityOnly,
        Outcome::Valid if options.keys.is_some() && is_v1 => Tier::CanonicalContentBound,
        Outcome::Valid if options.keys.is_some() => Tier::SignatureBound,
        _ => Tier::Unverified,
    }
}

/// Step 1.
fn check_signature<'a>(
    compact: Option<&'a Value>,
    options: &Options,
    report: &mut Report,
) -> Option<Jws<'a>> {
    let Some(compact) = compact else {
        let why = "the receipt has no JWS, so nothing shows who made it";
        report.note("signature", Status::NotChecked, fault("no_signature", why));
        report.verdict.withhold();
        return None;
    };
    let jws =
        Jws::parse(compact).map_err(|why| report.note("signature", Status::Failed, why)).ok()?;
    if let Some(keys) = &options.keys {
        report.check("signature", jws.verify(keys, &options.issuers));
    } else if let Err(mismatch) = jws.issuer_among(&options.issuers) {
        report.note("signature", Status::Failed, mismatch);
    } else {
        let why = "the issuer's key set was not given";
        report.note("signature", Status::NotChecked, fault("no_jwks", why));
        report.verdict.does_not_prove("Who made the receipt: its signature was not checked.");
    }
    Some(jws)
}

/// Step 2. The receipt's own id is compared too, since that is the id a reader sees.
fn check_subject(claims: &Object, own: Option<&str>, expected: Option<&str>, report: &mut Report) {
    let subject = json::text(claims, "sub").filter(|subject| *subject != "unknown");
    let Some(subject) = subject.filter(|_| expected.or(own).is_some()) else {
        let why = match subject {
            Some(_) => fault("subject_present_but_unchecked", "there is no id to compare with"),
            None => fault("subject_unbound", "the signature names no receipt id"),
        };
        report.note("subject", Status::NotChecked, why);
        return report.verdict.withhold();
    };
    let shown = quoted(subject);
    if let Some(other) = [expected, own].into_iter().flatten().find(|id| *id != subject) {
        let why = format!("the signature is for receipt {shown}, not {}", quoted(other));
        return report.note("subject", Status::Failed, fault("subject_mismatch", why));
    }
    report.verdict.record(
        "subject",
        Status::Passed,
        format!("the signature is for receipt {shown}"),
    );
    if expected.is_none() {
        report.reason("subject_present_but_unchecked");
        report.verdict.does_not_prove("That this is the receipt you meant: no id was expected.");
    }
}

/// Step 3: the receipt's hash, if `data` reproduces it, and how.
pub fn check_hash(receipt: &Object) -> Result<(Hash, &'static str), Fault> {
    let data = receipt.get("data").unwrap_or(&Value::Null);
    let unknown = |name: &str| {
        let why =
            format!("cannot reproduce a hash whose {name} is {}", json::shown(data.get(name)));
        Err(fault("unknown_schema_version", why))
    };
    let reproduced = |text: String, how| {
        let hash = sha256(text.as_bytes());
        (json::text(receipt, "hash") == Some(&hex::encode(hash))).then_some((hash, how))
    };
    let canonical = reproduced(jcs::canonical(data), "the RFC 8785 form of data has this hash");
    let found = match data.get("schema_version") {
        None => canonical.or_else(|| {
            reproduced(
                jcs::stringified(data),
                "the legacy JSON.stringify form of data has this hash",
            )
        }),
        Some(version) if version != SCHEMA_VERSION => return unknown("schema_version"),
        Some(_) => {
            let other = STAMPS.iter().find(|(name, own)| data.get(name).is_some_and(|v| v != own));
            if let Some((name, _)) = other {
                return unknown(name);
            }
            canonical
        }
    };
    found.ok_or_else(|| fault("hash_mismatch", "data does not reproduce the receipt's hash"))
}

/// Whether the signed payload is `data`. Returns whether the receipt is of version 1, which it is
/// if either says so: taking `schema_version` out of `data` must not buy the laxer rule.
fn check_payload(claims: &Object, data: &Object, report: &mut Report) -> bool {
    let is_v1 = claims.contains_key("schema_version") || data.contains_key("schema_version");
    let differs =
        |name: &str| claims.get(name).map(jcs::canonical) != data.get(name).map(jcs::canonical);
    let is_same = jcs::without(claims, &JWS_CLAIMS) == jcs::without(data, &JWS_CLAIMS)
        && !JWS_CLAIMS.iter().any(|name| data.contains_key(*name) && differs(name));
    if is_same {
        report.verdict.record("signed_payload", Status::Passed, "the JWS claims are data");
    } else if is_v1 || data.keys().any(|name| claims.contains_key(name) && differs(name)) {
        let why = fault("payload_mismatch", "data is not what the JWS signs");
        report.note("signed_payload", Status::Failed, why);
    } else {
        let why = fault("payload_unbound", "this legacy JWS signs other claims than data");
        report.note("signed_payload", Status::NotChecked, why);
        report.verdict.does_not_prove("That data is what the issuer signed.");
    }
    is_v1
}

/// The end of step 3.
fn check_content(claims: &Object, data: &Object, given: Option<&Hash>, report: &mut Report) {
    let [snake, camel] = ["content_hash", "contentHash"]
        .map(|name| [claims, data].map(|members| json::present(members, name)));
    let result = match (snake[0].or(camel[0]), given) {
        _ if snake.iter().flatten().any(|one| camel.iter().flatten().any(|other| one != other)) => {
            Err(fault("content_hash_conflict", "content_hash and contentHash differ"))
        }
        (None, None) => return,
        (Some(_), None) => return report.skip("content", "the original content was not given"),
        (None, Some(_)) => Err(fault("content_hash_missing", "the receipt signs no content hash")),
        (signed, Some(given)) => json::hex::<32>(signed)
            .and_then(|signed| verify_slices_are_equal(&signed, given).ok())
            .map(|()| "the content has the hash that the receipt names".to_owned())
            .ok_or_else(|| fault("content_mismatch", "the receipt is for other content")),
    };
    report.check("content", result);
}
