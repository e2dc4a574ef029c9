use std::process::Command;

use base64::prelude::*;
use serde_json::json;

use super::*;
use crate::support::{Log, Reply, repository, skip, vectors};

const MINT: &str = "certnode mint --key key.pem --id r-1 --jwks-out jwks.json --out receipt.json";
/// Keys and numbers on which canonical forms go wrong.
const AWKWARD: &str = r#"{"z": [1e21, 1e-7, -0.0, 0.1, 333333333.33333329], "10": 1, "9": "\u2028\u007f\u0001",
    "\ud83d\ude00": null, "\ufb33": {"b": true, "a": "é"}}"#;

/// A folder with a key, `receipt.json` and `jwks.json`.
pub fn minted(key: &SigningKey, flags: &str) -> Desk {
    let desk = Desk::new().with_key(key);
    desk.write("claims.json", AWKWARD);
    desk.write("report.pdf", b"%PDF\xff");
    desk.run(&format!("{MINT} {flags}")).ok();
    desk
}

pub fn new_key() -> SigningKey {
    SigningKey::generate(Algorithm::Es256).unwrap()
}

fn node() -> Option<impl Fn(&Desk, &str) -> Ran> {
    let (node, folder) = (program("node")?, repository().join("tests/interop/node"));
    if !folder.join("node_modules").exists() {
        return skip("the Node packages that tests/run installs");
    }
    Some(move |desk: &Desk, words: &str| {
        Command::new(&node)
            .arg(folder.join("certnode.mjs"))
            .args(words.split(' '))
            .current_dir(&desk.0)
            .run()
    })
}

#[test]
fn exit_codes_follow_the_tiers() {
    let desk =
        minted(&new_key(), "claims.json --content report.pdf --content-type application/pdf");
    desk.edit("receipt.json", "stripped.json", |receipt| receipt["signature"] = Value::Null);
    desk.edit("jwks.json", "revoked.json", |set| set["revoked"] = json!([set["keys"][0]["kid"]]));
    for (words, code, tier, reasons) in [
        (
            "receipt.json --jwks jwks.json --id r-1 --content report.pdf",
            0,
            "canonical_content_bound",
            json!([]),
        ),
        (
            "receipt.json --jwks jwks.json",
            0,
            "canonical_content_bound",
            json!(["subject_present_but_unchecked"]),
        ),
        ("receipt.json --jwks jwks.json --id r-2", 1, "unverified", json!(["subject_mismatch"])),
        (
            "receipt.json --jwks jwks.json --id r-1 --content key.pem",
            1,
            "unverified",
            json!(["content_mismatch"]),
        ),
        (
            "receipt.json --jwks jwks.json --id r-1 --jws-issuer other",
            1,
            "unverified",
            json!(["issuer_mismatch"]),
        ),
        ("receipt.json --jwks revoked.json --id r-1", 1, "unverified", json!(["revoked_kid"])),
        ("receipt.json --id r-1", 3, "unverified", json!(["no_jwks"])),
        (
            "stripped.json --jwks jwks.json",
            3,
            "legacy_content_integrity_only",
            json!(["no_signature"]),
        ),
    ] {
        let verdict = desk.run(&format!("verify --json {words}")).exits(code).json();
        assert_eq!((&verdict["tier"], &verdict["reasons"]), (&json!(tier), &reasons), "{words}");
    }
    desk.verifies_however_saved("receipt.json", "--jwks jwks.json");

    let before = desk.read("jwks.json");
    let desk = desk.with_new_key(Algorithm::Es256);
    desk.run(&format!("{MINT} claims.json")).exits(2).says("jwks.json exists");
    assert_eq!(desk.read("jwks.json"), before);
}

#[test]
fn jose_and_canonicalize_agree_both_ways() {
    let Some(node) = node() else { return };
    for flags in ["claims.json", "--content report.pdf"] {
        let desk = minted(&new_key(), flags);
        assert_eq!(node(&desk, "check receipt.json jwks.json").ok().json()["sub"], "r-1");
        desk.edit("receipt.json", "changed.json", |receipt| {
            receipt["data"]["kind"] = "other".into()
        });
        node(&desk, "check changed.json jwks.json").exits(1);
    }
    let desk = Desk::new();
    desk.write("legacy.json", AWKWARD);
    desk.edit("legacy.json", "v1.json", |claims| claims["schema_version"] = "cn.receipt.v1".into());
    for (claims, tier) in
        [("v1.json", "canonical_content_bound"), ("legacy.json", "signature_bound")]
    {
        node(&desk, &format!("mint {claims} receipt.json jwks.json")).ok();
        let verdict =
            desk.run("verify receipt.json --jwks jwks.json --id from-node --json").ok().json();
        assert_eq!((&verdict["tier"], &verdict["reasons"]), (&json!(tier), &json!([])));
    }

    let log = Log::start();
    desk.write("sth.json", log.get("/certnode/sth").is(200).body);
    desk.write("log.json", log.get("/.well-known/jwks.json").is(200).body);
    assert_eq!(
        node(&desk, "check sth.json log.json").ok().json()["iss"],
        log.trust().origin().unwrap()
    );
}

#[test]
fn a_dual_stamp_from_local_authorities() {
    let (Some((one, root)), Some((two, other_root)), Some(node)) =
        (authority(), authority(), node())
    else {
        return;
    };
    let desk = minted(&new_key(), &format!("claims.json --tsa {} --tsa {}", one.url, two.url));
    desk.copy(&root, "one.pem");
    desk.copy(&other_root, "two.pem");
    for (roots, layer, corroborated) in [
        ("", "undetermined", false),
        (" --tsa-root two.pem", "passed", false),
        (" --tsa-root one.pem --tsa-root two.pem", "passed", true),
    ] {
        let verdict =
            desk.run(&format!("verify receipt.json --jwks jwks.json --json{roots}")).ok().json();
        assert_eq!(status(&verdict, "rfc3161"), layer);
        assert_eq!(verdict["rfc3161"]["multi_tsa_corroborated"], corroborated);
    }

    desk.write(
        "stamped",
        node(&desk, "check receipt.json jwks.json").ok().json()["stamped"].as_str().unwrap(),
    );
    desk.write(
        "token",
        BASE64_STANDARD
            .decode(desk.json("receipt.json")["rfc3161_timestamp"].as_str().unwrap())
            .unwrap(),
    );
    let check = "ts -verify -data stamped -in token -CAfile one.pem";
    Command::new("openssl").args(check.split(' ')).current_dir(&desk.0).run().ok();
    desk.run("verify token --content stamped --tsa-root one.pem").ok();

    let replay = desk.read("token");
    let replaying = Mock::serve(axum::Router::new().fallback(async move || replay.clone()));
    let mint =
        format!("certnode mint claims.json --key key.pem --out new.json --tsa {}", replaying.url);
    desk.run(&mint).exits(2).says("for other content");
    assert!(!desk.path("new.json").exists());
}

#[test]
fn only_pinned_roots_count_whatever_the_systems_store_holds() {
    let Some(folder) = vectors("rfc3161") else { return };
    let verify = |name: &str, store: &str| {
        let mut command =
            tallylog(["verify", &format!("{name}.tsr"), "--content", &format!("{name}.data")]);
        command.env("SSL_CERT_FILE", store).env_remove("SSL_CERT_DIR").current_dir(&folder).run()
    };
    verify("sectigo", "roots/usertrust-rsa.pem").ok().says("2026-07-10T20:02:37Z");
    verify("sectigo", "roots/freetsa.pem").ok();
    verify("freetsa-rsa-2024", "roots/digicert-g4.pem").ok();
    verify("globalsign-unpinned", "globalsign-root-NOT-pinned.pem").exits(3).says("unconfirmed");
    tallylog(["verify", "rejected.tsr"]).current_dir(&folder).run().exits(1).says("refused");
}

#[test]
fn a_logged_receipt_shows_every_layer_and_has_section_5_proofs() {
    let Some((tsa, root)) = authority() else { return };
    let log = Log::start();
    let (key, token) = log.add_issuer("urn:billing", Algorithm::Es256);
    let desk = minted(&key, &format!("--content report.pdf --tsa {}", tsa.url));
    desk.copy(&log.data().trust_file(), "trust.json");
    desk.copy(&root, "root.pem");
    desk.write("old.json", log.get("/certnode/sth").is(200).body);
    let post =
        |file| Reply::to(log.posting("/entries", "application/json", file).bearer_auth(&token));
    let stranger = minted(&new_key(), "claims.json");
    post(stranger.read("receipt.json")).refuses(400, "signature: unknown_kid");
    desk.edit("receipt.json", "stripped.json", |receipt| receipt["signature"] = Value::Null);
    post(desk.read("stripped.json")).refuses(400, "signature: no_signature");
    desk.edit("receipt.json", "moved.json", |receipt| {
        receipt["certnode_timestamp"]["timestamp"] = 1.into()
    });
    post(desk.read("moved.json")).refuses(400, "rfc3161: imprint_mismatch");
    post(desk.read("receipt.json")).is(201);

    desk.write("logged.cose", log.get("/entries/1.2/statement").is(200).body);
    let verify = |words: &str| desk.run(&format!("verify --trust trust.json --json {words}"));
    let verdict =
        verify("logged.cose --jwks jwks.json --id r-1 --content report.pdf --tsa-root root.pem")
            .ok()
            .json();
    assert_eq!(
        (status(&verdict, "receipt"), &verdict["tier"]),
        ("passed", &json!("canonical_content_bound"))
    );
    for layer in
        ["signature", "subject", "hash", "signed_payload", "content", "rfc3161", "rfc3161_receipt"]
    {
        assert_eq!(status(&verdict, &format!("payload.{layer}")), "passed");
    }
    assert_eq!(status(&verify("logged.cose").ok().json(), "payload.signature"), "not_checked");
    verify("logged.cose --id r-2").exits(1).says("subject_mismatch");

    desk.write("proof.json", log.get("/certnode/inclusion/1.2").is(200).body);
    desk.write("stranger.json", stranger.read("receipt.json"));
    assert_eq!(verify("old.json").ok().json()["kind"], "certnode_head");
    verify("proof.json --entry receipt.json").ok();
    verify("proof.json --entry logged.cose").ok();
    verify("proof.json --entry stranger.json").exits(1).says("entry_mismatch");
    desk.run("verify proof.json").exits(3);
    desk.edit("proof.json", "private.json", |proof| proof["statement"] = Value::Null);
    verify("private.json --entry receipt.json").exits(3).says("statement_missing");
    verify("private.json --entry logged.cose").ok();
    desk.edit("proof.json", "posing.json", |proof| {
        (proof["data"], proof["hash"]) = (json!({}), json!(""))
    });
    verify("posing.json").exits(2).says("more than one kind");
    assert_eq!(verify("old.json --id other").exits(1).json()["tier"], "unverified");
    desk.write("growth.json", log.get("/certnode/consistency?first=2").is(200).body);
    assert_eq!(status(&verify("growth.json --sth old.json").ok().json(), "consistency"), "passed");
    desk.copy(&Log::start().data().trust_file(), "trust.json");
    verify("growth.json").exits(1).says("unknown_kid");
    log.get("/certnode/consistency?first=0").refuses(400, "from 1 to 3");
    log.get("/certnode/inclusion/1.2?size=2").refuses(404, "no entry");
}

#[test]
fn a_private_log_keeps_the_statement_out_of_a_proof() {
    let log = Log::start_with(&["--private"]);
    let proof = log.get("/certnode/inclusion/1.0").is(200);
    assert_eq!(proof.json().get("statement"), None);
    log.write("proof.json", proof.body);
    log.cli(&["verify", "proof.json"]).ok().says("is entry 0 of 1");
    let token = fs::read_to_string(log.data().auditor_token()).unwrap();
    let request = crate::support::http().get(format!("{}/certnode/inclusion/1.0", log.url));
    assert!(Reply::to(request.bearer_auth(token.trim())).json()["statement"].is_string());
}
