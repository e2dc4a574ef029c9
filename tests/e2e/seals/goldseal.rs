use std::process::Command;

use serde_json::json;
use tallylog_evidence::goldseal::{add_git_anchor, git_anchors};
use tallylog_scrapi::sha256;

use super::*;
use crate::support::{Log, TRIAL, vectors};

/// A folder with a key, `session.jsonl` and `seal.json`.
pub fn sealed(key: &SigningKey) -> Desk {
    let desk = Desk::new().with_key(key);
    let mut previous = "0".repeat(64);
    let lines = [1, 2].map(|id| {
        let mut event = json!({"args": {"path": "a.py"}, "prev_hash": previous, "seq_id": id, "tool_name": "Edit"});
        previous = hex::encode(sha256(event.to_string().as_bytes()));
        event["entry_hash"] = previous.as_str().into();
        format!("{event}\n")
    });
    desk.write("session.jsonl", lines.concat());
    desk.run("seal mint session.jsonl --claim edited\x1b[2J --key key.pem --out seal.json").ok();
    desk
}

fn new_key() -> SigningKey {
    SigningKey::generate(Algorithm::EdDsa).unwrap()
}

#[test]
fn a_minted_seal_verifies_and_says_what_was_not_pinned() {
    let desk = sealed(&new_key());
    let shown =
        desk.run("verify seal.json").ok().says("not pinned").says("\"Edit\" ×2").says("a.py");
    assert!(!shown.stdout.contains('\x1b'));
    desk.verifies_however_saved("seal.json", &format!("--pubkey {}", desk.pubkey()));
    desk.verifies_however_saved("session.jsonl", "--data none");
    desk.run(&format!("verify seal.json --pubkey {}", sealed(&new_key()).pubkey())).exits(1);
    desk.write("empty", "\n");
    desk.run("verify session.jsonl --hmac-key-file empty").exits(2).says("is empty");
    desk.run("verify seal.json --id r-1").exits(2).says("--id does not apply");
    desk.edit("seal.json", "renamed.json", |seal| seal["schema"] = "korgex-receipt@v1".into());
    desk.run("verify renamed.json").exits(1).says("schema");
    desk.write("cut.json", &desk.read("seal.json")[..200]);
    desk.run("verify cut.json").exits(2).says("not valid JSON");
}

#[test]
fn minting_refuses_a_broken_chain_and_spares_its_inputs() {
    let desk = sealed(&new_key());
    desk.write(
        "broken.jsonl",
        String::from_utf8(desk.read("session.jsonl")).unwrap().replace("a.py", "b.py"),
    );
    desk.run("seal mint broken.jsonl --claim c --key key.pem --out new.json")
        .exits(1)
        .says("seq 1");
    assert!(!desk.path("new.json").exists());
    desk.run("seal mint session.jsonl --claim c --key key.pem --out ./key.pem")
        .exits(2)
        .says("also an input");
    let desk = desk.with_new_key(Algorithm::Es256);
    desk.run("seal mint session.jsonl --claim c --key key.pem").exits(2).says("Ed25519");
}

#[test]
fn the_reference_files_verify_and_the_fixture_is_reproduced() {
    let Some(folder) = vectors("korg") else { return };
    let verify = |words: &str| {
        tallylog(format!("verify --json {words}").split(' ')).current_dir(&folder).run()
    };
    let desk = Desk::new();
    desk.write("hmac", "korg-conformance-key\n");
    for (words, kind) in [
        ("goldseal-v1.json --pubkey goldseal-v1.pubkey", "gold_seal"),
        ("korgcert-v1.json --pubkey korgcert-v1.pubkey", "gold_seal"),
        ("signed-events.jsonl --pubkey signed-events.pubkey", "korg_ledger"),
        ("journal.json", "korg_ledger"),
        ("web-session.jsonl", "korg_ledger"),
        ("signed-receipt.json", "korg_receipt"),
        (
            &format!("vectors/hmac-intact.jsonl --hmac-key-file {}", desk.path("hmac").display()),
            "korg_ledger",
        ),
    ] {
        let is_unsigned = kind == "korg_ledger" && !words.contains("--");
        assert_eq!(verify(words).exits(if is_unsigned { 3 } else { 0 }).json()["kind"], kind);
    }
    verify("vectors/hmac-intact.jsonl").exits(1).says("HMAC");
    verify("vectors/tampered-deletion.jsonl").exits(1).says("seq 3");

    desk.copy(&folder.join("goldseal-v1.json"), "fixture.json");
    let fixture = desk.json("fixture.json");
    desk.write("seed", [0x2a; 32]);
    desk.write("events", fixture["events"].to_string());
    desk.write("anchors", fixture["anchors"].to_string());
    let mint = "seal mint events --key seed --anchors anchors --issued-at 1760000000 --issuer agent:korgex@0.14.1";
    let mut command = tallylog(mint.split(' '));
    command.args(["--claim", fixture["claim"].as_str().unwrap()]).current_dir(&desk.0);
    assert_eq!(command.run().ok().json(), fixture);
    desk.run("verify events --anchors anchors").exits(3).says("1 anchor(s) match");
}

#[test]
fn the_log_admits_a_seal_only_under_its_issuers_key() {
    let log = Log::start();
    let (key, token) = log.add_issuer("urn:agent", Algorithm::EdDsa);
    let desk = sealed(&key);
    desk.copy(&log.data().trust_file(), "trust.json");
    let post = |file| {
        let request = log.posting("/entries", "application/json", file);
        crate::support::Reply::to(request.bearer_auth(&token))
    };
    desk.edit("seal.json", "lying.json", |seal| seal["summary"]["files"] = json!([]));
    post(desk.read("lying.json")).refuses(400, "summary");
    post(sealed(&new_key()).read("seal.json")).refuses(400, "pinned_key");

    post(desk.read("seal.json")).is(201);
    desk.write("wrapped.cose", log.get("/entries/1.2/statement").is(200).body);
    let verify = |flags: &str| {
        desk.run(&format!("verify wrapped.cose --trust trust.json {flags}")).ok().json()
    };
    let verdict = verify(&format!("--json --pubkey {}", desk.pubkey()));
    for layer in
        ["receipt", "gateway_signature", "payload.chain", "payload.summary", "payload.pinned_key"]
    {
        assert_eq!(status(&verdict, layer), "passed");
    }
    assert_eq!(status(&verify("--json"), "payload.pinned_key"), "not_checked");
}

#[test]
fn a_seals_key_need_not_be_the_one_that_signed_its_statement() {
    let (log, sealing) = (Log::start(), new_key());
    let mut issuer = tallylog_scrapi::Issuer::default();
    issuer.keys = [&log.trial_key(), &sealing].map(|key| key.public_key().clone().into()).into();
    log.register(&log.change_issuer(TRIAL, Some(issuer)));
    let desk = sealed(&sealing);
    let statement = tallylog_scrapi::Statement::sign(
        &log.trial_key(),
        TRIAL,
        "seal",
        "application/json",
        &desk.read("seal.json"),
    );
    log.write("s.cose", log.register(&statement.unwrap()).statement.to_bytes());
    let verify = |key: &str, code| {
        log.cli(&["verify", "s.cose", "--json", "--pubkey", key]).exits(code).json()
    };
    let verdict = verify(&desk.pubkey(), 0);
    assert_eq!(
        [status(&verdict, "issuer_signature"), status(&verdict, "payload.pinned_key")],
        ["not_checked", "passed"]
    );
    assert_eq!(status(&verify(&sealed(&new_key()).pubkey(), 1), "payload.pinned_key"), "failed");
}

#[test]
fn git_anchors_are_resolved_with_real_git() {
    let Some(program) = program("git") else { return };
    let key = new_key();
    let desk = sealed(&key);
    let repo = desk.path("repo");
    fs::create_dir(&repo).unwrap();
    let git = |words: &str| {
        let mut command = Command::new(&program);
        command.args([
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.org",
            "-c",
            "commit.gpgsign=false",
        ]);
        command.args(words.split(' ')).env("GIT_COMMITTER_DATE", "1700000000 +0000");
        command.current_dir(&repo).run().ok().stdout.trim().to_owned()
    };
    let commit =
        || (git("add -A"), git("commit -q --allow-empty -m change"), git("rev-parse HEAD")).2;
    git("init -q");
    desk.write("repo/seal.json", desk.read("seal.json"));
    let added = commit();
    let unrelated = commit();
    git("rm -q seal.json");
    let removed = commit();
    desk.write("repo/again.json", desk.read("seal.json"));
    let unpublished = commit();
    git("reset -q --hard HEAD~");

    let resolve = |address: &str, commit: &str| {
        let mut anchor =
            tallylog("seal anchor seal.json --key key.pem --out anchored.json".split(' '));
        anchor.args([format!("--repo={address}"), format!("--commit={commit}")]);
        anchor.current_dir(&desk.0).run().ok();
        desk.run(&format!("seal resolve anchored.json --pubkey {}", desk.pubkey()))
    };
    let address = repo.to_str().unwrap();
    resolve(address, &added).ok().says("no later than 2023-11-14T22:13:20Z");
    resolve(&format!("file://{address}"), &added).ok();
    resolve(address, &unrelated).exits(1).says("adds no line");
    resolve(address, &removed).exits(1).says("adds no line");
    resolve(address, &unpublished).exits(1).says("not in the history");
    resolve(&format!("{address}-gone"), &added).exits(3).says("undetermined");
    desk.run("seal resolve anchored.json --repo repo").ok();
    desk.run("seal resolve seal.json").exits(3).says("no git-tip anchor");
    desk.run("seal anchor seal.json --key key.pem --repo /r --commit HEAD")
        .exits(2)
        .says("full id");
    let anchor =
        format!("seal anchor seal.json --key key.pem --out named.json --commit {added} --repo");
    desk.run(&format!("{anchor} git@git.example:x/y")).exits(2).says("give the https URL");
    desk.run(&format!("{anchor} git.example/x/y")).ok();
    assert_eq!(git_anchors(&desk.read("named.json"))[0].repo, "https://git.example/x/y");

    let marker = desk.path("marker").display().to_string();
    for address in [
        format!("--upload-pack=touch {marker}"),
        format!("ext::touch {marker}"),
        format!("{address}; touch {marker}"),
        format!("{address}$(touch {marker})"),
    ] {
        let seal = add_git_anchor(&desk.read("seal.json"), None, &address, &added, "then", &key);
        desk.write("anchored.json", seal.unwrap());
        desk.run("seal resolve anchored.json").exits(3).says("undetermined");
        assert!(!desk.path("marker").exists(), "{address}");
    }

    // The user's settings apply to a repository that the user names, and not to a seal's.
    desk.write(".gitconfig", format!("[url \"{address}\"]\ninsteadOf = file:///elsewhere\n"));
    resolve("file:///elsewhere", &added).exits(3);
    for (line, code) in [
        ("seal resolve anchored.json", 3),
        ("seal resolve anchored.json --repo file:///elsewhere", 0),
    ] {
        tallylog(line.split(' '))
            .env("GIT_CONFIG_GLOBAL", desk.path(".gitconfig"))
            .current_dir(&desk.0)
            .run()
            .exits(code);
    }

    let hanging = Mock::serve(axum::Router::new().fallback(std::future::pending::<()>));
    desk.run(&format!("seal resolve anchored.json --repo {} --timeout 1s", hanging.url))
        .exits(3)
        .says("timed out");
}
