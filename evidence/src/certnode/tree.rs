//! Section 5: a log's head as a receipt, and RFC 6962 proofs as JSON.

use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jiff::Timestamp;
use serde_json::{Value, json};
use tallylog_merkle as merkle;
use tallylog_scrapi::{Hash, Jwk, Role, SignedHead, Signer, Statement, Trust, sha256};

use super::jws::Jws;
use super::report::{Fault, Report, fault};
use super::verify::{Tier, authenticate};
use super::{Draft, Error, JWS_CLAIMS, Options, Receipt, jcs};
use crate::json::{self, Object};
use crate::time_anchor::from_base64;
use crate::{Outcome, Status, Verdict};

/// The members of a head that its receipt signs.
const SIGNED: [&str; 3] = ["tree_size", "root_hash", "timestamp"];
/// Where a proof may carry its heads.
const CARRIED: [&str; 2] = ["first_sth", "sth"];

/// What a verifier of heads and proofs brings. Start from `default()`.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Given {
    /// The log's trust file. Its receipt keys sign the heads, and its origin is their `iss`.
    pub trust: Option<Trust>,
    /// The log's key set, which is used in place of `trust`.
    pub keys: Option<Vec<Jwk>>,
    /// The id that every head is expected to have.
    pub id: Option<String>,
    /// Files of heads, besides those that a proof carries.
    pub heads: Vec<Vec<u8>>,
    /// The file that an inclusion proof should be for: a receipt, or a statement.
    pub entry: Option<Vec<u8>>,
}

/// `head` as `{tree_size, root_hash, timestamp, sth_signature}` and, in the same object, as a whole
/// receipt. It also carries `head` itself, through which an older trust file follows key changes.
///
/// # Errors
/// If the signer fails.
pub fn sign_head(head: &SignedHead, key: &dyn Signer) -> Result<Value, Error> {
    let claims = head.claims();
    let time = i64::try_from(claims.time).ok().and_then(|time| Timestamp::from_second(time).ok());
    let time = time.ok_or_else(|| Error("the head's time is out of range".into()))?;
    let mut sth = json!({
        "tree_size": claims.size,
        "root_hash": hex::encode(claims.root),
        "timestamp": format!("{time:.3}"),
    });
    let mut draft = Draft::new(&claims.origin, time);
    draft.id = format!("sth-{}-{}", claims.size, claims.time);
    draft.claim("kind", "cn.receipt.sth")?;
    SIGNED.into_iter().try_for_each(|name| draft.claim(name, sth[name].clone()))?;
    let Receipt(receipt) = draft.mint(key)?;
    sth["sth_signature"] = receipt["signature"].clone();
    for name in ["id", "data", "hash", "signature"] {
        sth[name] = receipt[name].clone();
    }
    sth["cose_head"] = BASE64_STANDARD.encode(head.to_bytes()).into();
    Ok(sth)
}

/// Checks a signed tree head.
pub fn verify_head(file: &[u8], given: &Given) -> Verdict {
    let mut verdict = judge("certnode_head", file, given, |_, _, _| Ok(()));
    let is_valid = verdict.outcome() == Outcome::Valid;
    verdict.set_fact(
        "tier",
        if is_valid { Tier::CanonicalContentBound } else { Tier::Unverified }.name(),
    );
    verdict
}

/// Checks an inclusion proof against the signed head of its size.
pub fn verify_inclusion(file: &[u8], given: &Given) -> Verdict {
    judge("certnode_inclusion", file, given, |proof, roots, report| {
        let (index, size) = (number(proof, "leaf_index")?, number(proof, "tree_size")?);
        let path = hashes(proof, "audit_path")?;
        let (Some(leaf), Some(root)) =
            (check_entry(proof, given, report)?, root_of(size, roots, report))
        else {
            return Ok(());
        };
        let result = merkle::verify_inclusion(index, size, &merkle::leaf_hash(&leaf), &path, root)
            .map(|()| format!("{} is entry {index} of {size}", hex::encode(leaf)));
        report
            .check("inclusion", result.map_err(|cause| fault("proof_invalid", cause.to_string())));
        Ok(())
    })
}

/// Checks a consistency proof against the signed heads of its two sizes.
pub fn verify_consistency(file: &[u8], given: &Given) -> Verdict {
    judge("certnode_consistency", file, given, |proof, roots, report| {
        let (first, second) = (number(proof, "first_size")?, number(proof, "second_size")?);
        let path = hashes(proof, "proof")?;
        let (Some(old), Some(new)) =
            (root_of(first, roots, report), root_of(second, roots, report))
        else {
            return Ok(());
        };
        let result = merkle::verify_consistency(first, second, old, new, &path)
            .map(|()| format!("the tree of {second} entries extends that of {first}"));
        report.check(
            "consistency",
            result.map_err(|cause| fault("proof_invalid", cause.to_string())),
        );
        Ok(())
    })
}

/// The root of each head, by its size.
type Roots = BTreeMap<u64, Hash>;

fn judge(
    kind: &str,
    file: &[u8],
    given: &Given,
    check_proof: impl FnOnce(&Object, &Roots, &mut Report) -> Result<(), String>,
) -> Verdict {
    let mut report = Report::new(kind);
    let checked = json::object(file).and_then(|top| {
        let carried = CARRIED.iter().filter_map(|name| top.get(*name)?.as_object().cloned());
        let own = (kind == "certnode_head").then(|| top.clone());
        let mut heads: Vec<_> = own.into_iter().chain(carried).collect();
        for file in &given.heads {
            heads.push(json::object(file).map_err(|why| format!("a head that was given: {why}"))?);
        }
        let roots = check_heads(&heads, given, &mut report)?;
        check_use(&top, &heads[heads.len() - given.heads.len()..], kind, &mut report);
        check_proof(&top, &roots, &mut report)
    });
    if let Err(why) = checked {
        report.note("format", Status::Failed, fault("malformed_proof", why));
    }
    report.verdict.does_not_prove("That the log shows everyone this same history.");
    report.finish()
}

/// A head that the user kept counts only if the file is about its size.
fn check_use(file: &Object, kept: &[Object], kind: &str, report: &mut Report) {
    let is_consistency = kind == "certnode_consistency";
    let names: &[_] = if is_consistency { &["first_size", "second_size"] } else { &["tree_size"] };
    let has = |head: &Object, name: &str| head.get("tree_size") == file.get(name);
    for head in kept.iter().filter(|head| !names.iter().any(|name| has(head, name))) {
        let size = json::shown(head.get("tree_size"));
        let why = format!("nothing in the file is of size {size}, as the head that was given is");
        report.note("head", Status::NotChecked, fault("head_unused", why));
        report.verdict.withhold();
    }
    if is_consistency && !kept.iter().any(|head| has(head, "first_size")) {
        report.verdict.does_not_prove("That the older head is one that you saw before.");
    }
}

fn check_heads(heads: &[Object], given: &Given, report: &mut Report) -> Result<Roots, String> {
    let options = Options { id: given.id.clone(), ..log_options(heads, given) };
    let mut roots = Roots::new();
    for head in heads {
        let size = number(head, "tree_size")?;
        let root = json::hex(head.get("root_hash")).ok_or("root_hash is not 64 hex digits")?;
        let mut inner = Report::new("certnode_head");
        let tier = as_receipt(head).map(|receipt| authenticate(&receipt, &options, &mut inner));
        let failed = inner.verdict.checks().iter().find(|check| check.status == Status::Failed);
        match (tier, failed) {
            (Err(fault), _) => report.note("head", Status::Failed, fault),
            (_, Some(check)) => {
                report.note("head", Status::Failed, fault("head_invalid", &check.detail))
            }
            (Ok(Tier::CanonicalContentBound), _) => {
                let time = json::shown(head.get("timestamp"));
                report.check("head", Ok(format!("the log signed size {size} at {time}")));
            }
            _ if options.keys.is_none() => {
                report.note(
                    "head",
                    Status::NotChecked,
                    fault("no_jwks", "the log's keys were not given"),
                );
                report.verdict.withhold();
            }
            _ => report.note(
                "head",
                Status::Failed,
                fault("head_invalid", "it is not a bound version 1 receipt"),
            ),
        }
        if roots.insert(size, root).is_some_and(|other| other != root) {
            let why = format!("two heads of size {size} have different roots");
            report.note("head", Status::Failed, fault("heads_disagree", why));
        }
    }
    Ok(roots)
}

/// The keys that may sign heads, after every key change that any of the heads carries.
fn log_options(heads: &[Object], given: &Given) -> Options {
    let (None, Some(trust)) = (&given.keys, &given.trust) else {
        return Options { keys: given.keys.clone(), ..Options::default() };
    };
    let carried =
        |head: &Object| SignedHead::parse(&from_base64(json::text(head, "cose_head")?)?).ok();
    let follow = |trust: Trust, head: SignedHead| trust.following(&head).unwrap_or(trust);
    let trust = heads.iter().filter_map(carried).fold(trust.clone(), follow);
    let keys = trust.log_keys().map(|keys| {
        keys.all()
            .iter()
            .filter(|key| key.role == Role::Receipt)
            .map(|key| key.jwk.clone())
            .collect()
    });
    Options {
        keys,
        issuers: Vec::from_iter(trust.origin().map(str::to_owned)),
        ..Options::default()
    }
}

/// The receipt that a head is. What the four members of section 5 leave out, the JWS supplies.
fn as_receipt(head: &Object) -> Result<Object, Fault> {
    let compact = head.get("sth_signature").unwrap_or(&Value::Null);
    let mut data = Jws::parse(compact)?.claims;
    if let Some(name) = SIGNED.iter().find(|name| head.get(**name) != data.get(**name)) {
        return Err(fault("head_invalid", format!("{name} is not what sth_signature signs")));
    }
    if head.get("signature").is_some_and(|other| other != compact) {
        return Err(fault("head_invalid", "signature and sth_signature differ"));
    }
    let mut receipt = head.clone();
    receipt.insert("signature".into(), compact.clone());
    receipt.entry("id").or_insert(data.get("sub").cloned().into());
    data.retain(|name, _| !JWS_CLAIMS.contains(&name.as_str()));
    let data = Value::Object(data);
    receipt.entry("hash").or_insert(hex::encode(sha256(jcs::canonical(&data).as_bytes())).into());
    receipt.entry("data").or_insert(data);
    Ok(receipt)
}

/// The 32 bytes in the leaf: a receipt's hash, or the digest of a statement.
fn check_entry(proof: &Object, given: &Given, report: &mut Report) -> Result<Option<Hash>, String> {
    let named = json::hex(proof.get("entry_digest"));
    let Some(file) = &given.entry else {
        report.skip("entry", "the receipt or statement that it should be for was not given");
        report.verdict.does_not_prove("That the entry is any particular receipt.");
        if named.is_none() {
            report.verdict.withhold();
        }
        return Ok(named);
    };
    report.verdict.does_not_prove("That the entry itself verifies. Verify that file too.");
    let hash_of = |file: &[u8]| Receipt::parse(file)?.hash();
    let leaf = match Statement::parse(file) {
        Ok(statement) => *statement.digest(),
        Err(_) => {
            let hash = hash_of(file).map_err(|why| format!("the entry that was given: {why}"))?;
            let wrapper = json::text(proof, "statement").and_then(from_base64);
            let is_tallylogs = proof.get("sth").is_some_and(|sth| sth.get("cose_head").is_some());
            if wrapper.is_none() && is_tallylogs && named.is_some_and(|named| named != hash) {
                let why = "the proof carries no statement; give the one that holds the receipt";
                report.note("entry", Status::NotChecked, fault("statement_missing", why));
                report.verdict.withhold();
                return Ok(named);
            }
            let wrapper = wrapper.and_then(|bytes| Statement::parse(&bytes).ok());
            let wrapper = wrapper.filter(|statement| hash_of(statement.payload()) == Ok(hash));
            wrapper.map_or(hash, |statement| *statement.digest())
        }
    };
    let result = match named {
        Some(named) if named != leaf => {
            Err(fault("entry_mismatch", "the proof is for another entry"))
        }
        _ => Ok("the leaf is computed from the file that was given".to_owned()),
    };
    Ok(report.check("entry", result).then_some(leaf))
}

fn root_of<'a>(size: u64, roots: &'a Roots, report: &mut Report) -> Option<&'a Hash> {
    if !roots.contains_key(&size) {
        let why = fault("head_missing", format!("no signed head of size {size} is at hand"));
        report.note("head", Status::NotChecked, why);
        report.verdict.withhold();
    }
    roots.get(&size)
}

fn number(object: &Object, name: &str) -> Result<u64, String> {
    object.get(name).and_then(Value::as_u64).ok_or_else(|| format!("{name} is not a whole number"))
}

fn hashes(object: &Object, name: &str) -> Result<Vec<Hash>, String> {
    let items = object.get(name).and_then(Value::as_array);
    let hashes = items.and_then(|items| items.iter().map(|item| json::hex(Some(item))).collect());
    hashes.ok_or_else(|| format!("{name} is not a list of SHA-256 hashes in hex"))
}
