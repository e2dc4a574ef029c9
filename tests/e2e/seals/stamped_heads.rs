use std::process::Command;

use base64::prelude::*;
use tallylog_client::time_anchor::{StampedHead, TsaRoots};
use tallylog_scrapi::Role;

use super::*;
use crate::support::{Log, Reply, TRIAL, block_on, pair, repository, wait_for};

/// Waits until the newest head has this many tokens.
fn stamped(log: &Log, tokens: usize) -> Vec<u8> {
    let size = log.size();
    wait_for("a stamp", || {
        let body = log.get("/timestamps/latest").body;
        let stamp = StampedHead::parse(&body).ok()?;
        (stamp.head().claims().size == size && stamp.authorities().count() == tokens)
            .then_some(body)
    })
}

#[test]
fn heads_are_stamped_kept_and_proved_part_of_later_trees() {
    let (Some((one, root)), Some((two, _))) = (authority(), authority()) else { return };
    let secret = two.url.replace("://", "://user:secret@");
    let mut log = Log::start_with(&["--tsa", &one.url, "--tsa", &secret, "--tsa-interval", "1s"]);
    stamped(&log, 2);
    for _ in 0..2 {
        log.register(&pair(TRIAL, &log.trial_key())[0]);
        log.write("stamp.json", stamped(&log, 2));
    }
    let page = log.get("/timestamps").is(200).text();
    assert!(page.lines().count() == 3 && !page.contains("secret"));
    log.restart();
    assert_eq!(log.get("/timestamps").text(), page);
    assert_eq!(log.get("/timestamps?start=2&count=1").text().trim(), page.lines().nth(1).unwrap());

    let root = root.to_str().unwrap();
    assert!(
        log.cli(&["verify", "stamp.json", "--tsa-root", root, "--json"]).ok().json()["stamped_at"]
            .is_string()
    );
    log.cli(&["verify", "stamp.json"]).exits(3).says("unconfirmed");
    let stamp = log.get("/timestamps/latest").json();
    let token =
        stamp["tokens"].as_array().unwrap().iter().find(|token| token["tsa"] == one.url).unwrap();
    for (member, value, code) in
        [("tokens", serde_json::json!([{"response": "MAA="}]), 1), ("version", 2.into(), 2)]
    {
        let mut other = stamp.clone();
        other[member] = value;
        log.write("other.json", other.to_string());
        log.cli(&["verify", "other.json"]).exits(code);
    }
    log.write("head", BASE64_STANDARD.decode(stamp["head"].as_str().unwrap()).unwrap());
    log.write("token", BASE64_STANDARD.decode(token["response"].as_str().unwrap()).unwrap());
    let check = ["ts", "-verify", "-data", "head", "-in", "token", "-CAfile", root];
    Command::new("openssl").args(check).current_dir(&log.dir).run().ok();

    let (client, mut roots) = (log.client(), TsaRoots::default());
    roots.trust(&fs::read(root).unwrap()).unwrap();
    let (newest, older) =
        (block_on(client.head()).unwrap(), block_on(client.head_covering(1)).unwrap());
    for (entries, head, expected) in
        [(0..3, &newest, vec![1, 2, 3]), (1..2, &newest, vec![2]), (0..3, &older, vec![1, 2])]
    {
        let stamps = block_on(client.stamped_heads(entries, head)).unwrap();
        assert_eq!(
            stamps.iter().map(|stamp| stamp.head().claims().size).collect::<Vec<_>>(),
            expected
        );
        for stamp in stamps {
            assert!(
                stamp.verify(&log.trust(), &roots, Some(head)).facts().contains_key("stamped_at")
            );
        }
    }
}

#[test]
fn seals_and_receipts_are_counted_and_dated_by_a_pack_even_after_a_revocation() {
    let Some((tsa, root)) = authority() else { return };
    let log = Log::start_with(&["--tsa", &tsa.url, "--tsa-interval", "1s"]);
    let run = |line: &str| log.command(line.split(' ')).run();
    fs::copy(log.data().trust_file(), log.path("first.json")).unwrap();
    fs::copy(root, log.path("root.pem")).unwrap();
    for (issuer, algorithm) in [("urn:agent", Algorithm::EdDsa), ("urn:billing", Algorithm::Es256)]
    {
        let (key, token) = log.add_issuer(issuer, algorithm);
        let file = match algorithm {
            Algorithm::EdDsa => goldseal::sealed(&key).read("seal.json"),
            _ => certnode::minted(&key, "claims.json").read("receipt.json"),
        };
        log.write("payload.json", &file);
        log.write("key.pem", key.to_pem().unwrap());
        run(&format!("register payload.json --key key.pem --issuer {issuer} --out logged")).ok();
        Reply::to(log.posting("/entries", "application/json", file).bearer_auth(token)).is(201);
    }
    log.register_all(&pair(TRIAL, &log.trial_key()));
    stamped(&log, 1);
    let counts = &run("audit --json").ok().json()["other_entries"];
    assert!(counts["gold_seals"] == 2 && counts["certnode_receipts"] == 2, "{counts}");

    let old = log.policy().log_keys().active(Role::Receipt).kid().to_owned();
    log.write("old.json", log.get("/certnode/sth").body);
    run("key rotate").ok();
    run(&format!("key revoke -- {old}")).ok();
    run("pack --out pack.zip").ok();
    let verify = |words: &str| run(&format!("verify --trust first.json --json {words}"));
    assert_eq!(
        status(&verify("pack.zip --tsa-root root.pem").ok().json(), "time_stamps"),
        "passed"
    );
    assert_ne!(status(&verify("pack.zip").ok().json(), "time_stamps"), "passed");
    log.write("growth.json", log.get("/certnode/consistency?first=1").is(200).body);
    verify("growth.json").ok();
    verify("growth.json --sth old.json").exits(1).says("revoked_kid");
}

#[test]
fn a_dead_authority_holds_up_neither_registration_nor_another_authority() {
    let Some((live, _)) = authority() else { return };
    let asked = Arc::new(Mutex::new(0));
    let count = asked.clone();
    let hanging = Mock::serve(axum::Router::new().fallback(async move || {
        *count.lock().unwrap() += 1;
        std::future::pending::<()>().await;
    }));
    let lying = Mock::serve(axum::Router::new().fallback(async || "no token"));
    let urls = [&hanging.url, &lying.url, &live.url];
    let mut log = Log::with_config(&format!("[anchoring]\ntsa = {urls:?}\ninterval_seconds = 1"));
    wait_for("the request that hangs", || (*asked.lock().unwrap() > 0).then_some(()));
    log.register_all(&pair(TRIAL, &log.trial_key()));
    stamped(&log, 1);
    wait_for("a failure", || {
        (!log.get("/metrics").text().contains("stamp_failures_total 0")).then_some(())
    });
    log.process.stop().ok().says("was not time-stamped");
}

#[test]
fn nothing_is_stamped_unless_an_authority_is_named() {
    let log = Log::start();
    log.get("/timestamps/latest").refuses(404, "--tsa");
    let head = block_on(log.client().head()).unwrap();
    assert!(block_on(log.client().stamped_heads(0..1, &head)).unwrap().is_empty());
    for (args, cause) in
        [(["--tsa", "example.org"], "not a URL"), (["--tsa-interval", "0s"], "from a second")]
    {
        Log::start_in(TempDir::new().unwrap(), &args).err().unwrap().exits(2).says(cause);
    }
}

#[test]
fn files_from_the_first_release_still_verify() {
    let folder = repository().join("tests/e2e/seals/fixtures-v1");
    let verify =
        |words: &str| tallylog(format!("verify {words}").split(' ')).current_dir(&folder).run();
    verify("stamped-head.json --trust trust.json --tsa-root tsa-root.pem").ok();
    verify("inclusion.json --trust trust.json --entry receipt.json").ok();
    verify("receipt.json --jwks jwks.json --tsa-root tsa-root.pem").ok().says("stamped at");

    let desk = Desk::new();
    desk.copy(&folder.join("stamped-head.json"), "stamp.json");
    desk.edit("stamp.json", "stamp.json", |stamp| stamp["version"] = 2.into());
    desk.run("verify stamp.json").exits(2).says("a later release");
}

#[cfg(target_os = "linux")]
#[test]
fn a_stamp_that_cannot_be_written_shows_in_the_logs_health() {
    let Some((tsa, _)) = authority() else { return };
    let mut log = Log::start_with(&["--tsa", &tsa.url, "--tsa-interval", "1s"]);
    stamped(&log, 1);
    log.restart();
    // There is room for an entry and its head, but not for a token too.
    let length = log.data().store().join("journal").metadata().unwrap().len();
    log.process.limit_files_to(Some(length + 1100));
    log.register(&pair(TRIAL, &log.trial_key())[0]);
    wait_for("the health to fail", || (log.get("/healthz").status == 503).then_some(()));
}
