//! Starting a gateway: issuers, logs, secrets, rules, TLS and the settings file.

use std::fs;

use tallylog_evidence::refusal::ContentHash;
use tallylog_scrapi::Algorithm;
use tempfile::TempDir;

use super::upstream::{JSON, completion};
use super::*;

const RULES: &str = "[[deny]]\nname = 'prose'\ncategory = 'OTHER'\nopens_with = \"I can't\"\n";

#[test]
fn a_settings_file_gives_an_issuer_two_logs_keyed_hashes_and_rules() {
    let (log, second) = (Log::start(), Log::start());
    let folder = log.path("etc");
    fs::create_dir(&folder).unwrap();
    let key = log.add_issuer("urn:acme:chat", Algorithm::EdDsa).0;
    let key = log.write("etc/key.pem", key.to_pem().unwrap());
    second.cli(&["issuer", "add", "urn:acme:chat", "--key", key.to_str().unwrap()]).ok();
    log.write("etc/secret", "a secret\r\n");
    log.write("etc/rules.toml", RULES);
    let upstream = Upstream::start();
    let settings = format!(
        "\u{feff}upstream = '{}'\r\nurl = ['{}', '{}']\r\ntrust = ['../tallylog-data/trust.json', '{}']\r\n\
         issuer = 'urn:overridden'\r\nkey = 'key.pem'\r\noutbox = 'outbox'\r\n\
         prompt_secret = 'secret'\r\nrules = 'rules.toml'\r\n",
        upstream.url,
        log.url,
        second.url,
        second.data().trust_file().display()
    );
    log.write("etc/gateway.toml", settings);
    let flags =
        ["gateway", "--config=etc/gateway.toml", "--issuer=urn:acme:chat", "--listen=127.0.0.1:0"];
    let mut gateway = log.command(flags).env_remove("TALLYLOG_URL").start();
    let setup = Setup { url: gateway.listening().unwrap(), log, upstream, gateway };
    setup
        .upstream
        .answers(|_, wire| wire.whole(200, JSON, completion(json!({"content": "I can’t."}))));
    setup.ask("Hello").is(200);

    let digest = ContentHash::sha256(RULES.as_bytes());
    for Record { attempt, outcome } in setup.records(1).iter().chain(&records(&second, 1)) {
        assert_eq!(attempt["issuer"], "urn:acme:chat");
        assert_eq!(
            attempt["prompt-hash"],
            ContentHash::hmac_sha256(b"a secret", b"Hello").to_string()
        );
        assert_eq!(attempt["rules-hash"], digest.to_string());
        assert_eq!(attempt["policy-id"], format!("rules:{digest}"));
        assert_eq!(
            [&outcome["refusal-reason"], &outcome["risk-category"]],
            ["rule prose", "OTHER"]
        );
    }
    assert!(folder.join("outbox/outbox.json").exists());
    setup.log.write("prompt.txt", "Hello\n");
    let report = setup.audit(&["--prompt", "prompt.txt", "--prompt-secret", "etc/secret"]);
    assert_eq!(report["counts"]["DENY"], 1);
}

#[test]
fn deleting_an_actors_key_unlinks_that_actor_alone() {
    let setup = Setup::new(&["--actor-keys", "actors"]);
    let ask = |user| Reply::to(setup.posting(CHAT, json!({"user": user}).to_string()));
    let anns = setup.log.path("actors").join(hex::encode(tallylog_scrapi::sha256(b"ann")));
    assert_eq!(["ann", "bo", "ann"].map(|user| ask(user).status), [200; 3]);
    let key = fs::read_to_string(&anns).unwrap();
    fs::remove_file(&anns).unwrap();
    assert_eq!(["ann", "bo"].map(|user| ask(user).status), [200; 2]);
    fs::write(&anns, "").unwrap();
    ask("ann").is(503);

    let records = setup.records(5);
    let actor = |position: usize| &records[position].attempt["actor-hash"];
    assert_eq!(*actor(0), ContentHash::hmac_sha256(key.trim().as_bytes(), b"ann").to_string());
    assert_eq!(
        [actor(0) == actor(2), actor(0) == actor(3), actor(1) == actor(4)],
        [true, false, true]
    );
}

#[test]
fn what_could_never_record_is_refused_at_the_start() {
    let (setup, other) = (Setup::new(&[]), Log::start());
    let log = &setup.log;
    log.cli(&["key", "new", "unlisted.pem"]).ok();
    log.write("rules.toml", "[[deny]]\nname = 'r'\n");
    log.write("typo.toml", "\nstrikt = true");
    log.write("zero.toml", "limits.open_requests = 0");
    log.write("empty", "\n");
    let with_password = setup.upstream.url.replace("//", "//me:PASSWORD@");
    let others_trust = format!("--trust {}", other.data().trust_file().display());
    let taken = format!("--listen {}", setup.url.trim_start_matches("http://"));
    for (flags, cause) in [
        ("--outbox tallylog-outbox", "another recorder is using it"),
        ("--issuer urn:a --key unlisted.pem", "does not list this key"),
        ("--key unlisted.pem", "give both --issuer and --key"),
        (&others_trust, "the trust file is not that of"),
        ("--data nowhere", "`tallylog serve` starts one"),
        ("--rules rules.toml", "rules.toml: rule \"r\": give it a status"),
        ("--config typo.toml", "line 2: unknown field `strikt`"),
        ("--config zero.toml", "limits.open_requests must be from 1"),
        ("--prompt-secret empty", "the prompt secret is empty"),
        ("--unrecorded /v1/messages", "always records"),
        ("--unrecorded batches", "must be a path"),
        ("--tls-cert empty", "both --tls-cert and --tls-key"),
        ("--upstream-roots empty", "no https:// URL"),
        (&format!("--upstream {with_password}"), "no user, query or fragment"),
        (&taken, "cannot listen on"),
    ] {
        let mut command = log.command(["gateway"].into_iter().chain(flags.split(' ')));
        command.env("TALLYLOG_UPSTREAM", &setup.upstream.url).env("TALLYLOG_OUTBOX", "second");
        let ran = command.env("TALLYLOG_GATEWAY_LISTEN", "127.0.0.1:0").run().exits(2).says(cause);
        assert!(!ran.stderr.contains("PASSWORD"));
    }
    log.cli(&["gateway"]).exits(2).says("give --upstream");
}

#[test]
fn it_speaks_tls_to_callers_and_verifies_its_upstream() {
    let dir = TempDir::new().unwrap();
    let certify = |name: &str| {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        fs::write(dir.path().join(format!("{name}.pem")), made.cert.pem()).unwrap();
        fs::write(dir.path().join(format!("{name}.key")), made.signing_key.serialize_pem())
            .unwrap();
    };
    ["inner", "other"].into_iter().for_each(certify);
    let log = Log::start_in(dir, &[]).unwrap();
    let inner = Setup::with_log(log, &["--tls-cert", "inner.pem", "--tls-key", "inner.key"]);
    assert!(inner.url.starts_with("https://"));
    let through = |roots: &str| {
        let flags = ["--upstream", &inner.url, "--upstream-roots", roots, "--outbox", "outer"];
        let (mut outer, url) = start(&inner.log, &flags).unwrap();
        let reply = Reply::to(http().post(url + CHAT).body(question("Hello")));
        (reply.status, outer.stop().stderr.contains("certificate"))
    };
    assert_eq!(through("inner.pem"), (200, false));
    assert_eq!(through("other.pem"), (502, true));
    for file in ["pem", "key"] {
        inner.log.write(
            &format!("inner.{file}"),
            fs::read(inner.log.path(&format!("other.{file}"))).unwrap(),
        );
    }
    assert_eq!(through("other.pem"), (200, false));
}
