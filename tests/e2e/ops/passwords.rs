//! No message repeats the password in a URL.

use std::fs;

use tempfile::TempDir;

use crate::support::{Log, Mock, Ran, Run, tallylog, wait_for};

#[track_caller]
fn keeps_the_secret(ran: &Ran) {
    assert!(!ran.stdout.contains("hunter") && !ran.stderr.contains("hunter"), "{ran:?}");
}

#[test]
fn a_setting_that_is_refused_is_not_shown_with_its_password() {
    let dir = TempDir::new().unwrap();
    let run = |args: &[&str]| {
        let mut command = tallylog(args);
        command.current_dir(&dir).env("TALLYLOG_LISTEN", "127.0.0.1:0").run().exits(2)
    };
    for url in
        ["htps://me:hunter2@127.0.0.1", "http://me:hunter2@127.0.0.1:port", "me:hunter2@127.0.0.1"]
    {
        for flag in ["--tsa", "--public-url", "--store", "--listen"] {
            keeps_the_secret(&run(&["serve", flag, url]));
        }
        keeps_the_secret(&run(&["serve", "--witness", &format!("{url}=./key")]));
        keeps_the_secret(&run(&["trust", "fetch", "--url", url]));
        keeps_the_secret(&run(&["migrate", "--to", url]));
    }
    for url in
        ["postgres://me:hunter2@127.0.0.1:port/log", "postgres://me:a?hunter2@127.0.0.1:port/log"]
    {
        keeps_the_secret(&run(&["serve", "--store", url]));
    }
    for setting in ["anchoring.tsa", "witnessing.witnesses", "tls"] {
        fs::write(dir.path().join("c.toml"), format!("{setting} = 'http://me:hunter2@127.0.0.1'"))
            .unwrap();
        keeps_the_secret(&run(&["serve", "--config", "c.toml"]).says("line 1"));
    }
}

#[test]
fn help_does_not_show_a_variable_that_holds_a_url() {
    for args in [&["serve", "--help"][..], &["trust", "fetch", "--help"]] {
        let names = ["URL", "WITNESS", "TSA", "STORE", "PUBLIC_URL"];
        let variables =
            names.map(|name| (format!("TALLYLOG_{name}"), "http://me:hunter2@127.0.0.1"));
        keeps_the_secret(&tallylog(args).envs(variables).run().ok());
    }
}

#[test]
fn a_witness_is_named_without_its_password_even_if_that_holds_an_equals_sign() {
    let witness = Mock::serve(axum::Router::new());
    let named = format!("{}=./late.vkey", witness.url.replace("//", "//me:hunter=hunter@"));
    let mut log = Log::start_with(&["--witness", &named]);
    wait_for("a warning", || log.process.stderr().contains("its key in ./late.vkey").then_some(()));
    let metrics = log.get("/metrics").text();
    assert!(metrics.contains(&witness.url) && !metrics.contains("hunter"));
    keeps_the_secret(&log.process.stop());
}
