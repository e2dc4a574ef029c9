//! Settings, the greeting, logs, metrics, health and the drain.

use std::fs;
use std::net::TcpStream;
use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;
use tallylog_scrapi::Receipt;
use tempfile::TempDir;

use super::wire::{Wire, address};
use super::{COSE, bulky, metric, statement};
use crate::support::{BINARY, Log, Run, program, repository, tallylog, wait_for};

#[test]
fn flags_go_before_variables_and_those_before_the_file() {
    let dir = TempDir::new().unwrap();
    fs::create_dir(dir.path().join("etc")).unwrap();
    let toml = "\u{feff}data = 'state'\r\nlisten = '127.0.0.1:0'\r\norigin = 'from.file'\r\n";
    fs::write(dir.path().join("etc/log.toml"), toml).unwrap();
    let started = |variables: &[(&str, &str)], flags: &[&str]| {
        let mut serve = tallylog(["serve", "--json", "--config", "etc/log.toml"]);
        let mut process =
            serve.envs(variables.iter().copied()).args(flags).current_dir(&dir).start();
        wait_for("the greeting", || {
            (process.stdout().ends_with("}\n") || !process.is_running()).then_some(())
        });
        let greeting = process.stop().ok().json();
        ["origin", "trust_file", "private"].map(|name| greeting[name].to_string().replace('"', ""))
    };
    assert_eq!(started(&[], &[]), ["from.file", "etc/state/trust.json", "false"]);
    let variables =
        [("TALLYLOG_ORIGIN", "from.variable"), ("TALLYLOG_DATA", "b"), ("TALLYLOG_PRIVATE", "1")];
    assert_eq!(started(&variables, &[]), ["from.variable", "b/trust.json", "true"]);
    assert_eq!(
        started(&variables, &["--origin", "from.flag", "--data", "c"]),
        ["from.flag", "c/trust.json", "true"]
    );
}

#[test]
fn a_wrong_setting_is_named_before_anything_is_made() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap().to_string();
    for (toml, listen, cause) in [
        ("\n\nprivat = true", "127.0.0.1:0", "c.toml: line 3: unknown field `privat`"),
        ("[limits]\nbody_bytes = '1 MiB'", "127.0.0.1:0", "line 2: invalid type"),
        ("limits.connections = 0", "127.0.0.1:0", "error: limits.connections is 0"),
        ("limits.queue_bytes = 1000", "127.0.0.1:0", "limits.queue_bytes is 1000"),
        ("trusted_proxies = ['proxy']", "127.0.0.1:0", "not an IP address"),
        ("public_url = 'log.example'", "127.0.0.1:0", "public_url must be"),
        (" \n", "127.0.0.1:0", "the file is empty"),
        ("# defaults", "6962", "cannot listen on 6962"),
        ("# defaults", &taken, "a free HOST:PORT"),
    ] {
        let dir = TempDir::new().unwrap();
        fs::write(dir.path().join("c.toml"), toml).unwrap();
        tallylog(["serve", "--config", "c.toml", "--listen", listen])
            .current_dir(&dir)
            .run()
            .exits(2)
            .says(cause);
        assert!(!dir.path().join("tallylog-data").exists());
    }
}

#[test]
fn the_manual_states_the_default_of_every_limit() {
    let manual = fs::read_to_string(repository().join("docs/operations.md")).unwrap();
    let defaults = format!("{:#?}", tallylog_server::Config::default().limits);
    let limits: Vec<_> = defaults
        .lines()
        .filter_map(|line| line.trim_matches([' ', ',']).split_once(": "))
        .collect();
    assert!(limits.len() > 10);
    for (name, value) in limits {
        let row =
            manual.lines().find(|line| line.starts_with(&format!("| `{name}` |"))).expect(name);
        assert!(
            row.replace(',', "").contains(&format!("| {value} ")),
            "{row} does not say {value}"
        );
    }
}

#[test]
fn the_commands_in_the_greeting_can_be_pasted() {
    let Some(_) = program("curl") else { return };
    for (args, readers) in
        [(&["--data", "it's a $folder"][..], "public: anyone"), (&["--private"], "private: ")]
    {
        let log = Log::start_with(args);
        let greeting = log.process.stdout();
        assert!(greeting.contains(readers));
        let after_facts = greeting.split_once("\n\n").unwrap().1;
        let script: Vec<_> = after_facts.lines().filter(|line| line.starts_with("  ")).collect();
        let mut shell = Command::new("sh");
        shell.args(["-ec", &script.join("\n")]).env("no_proxy", "*").current_dir(&log.dir);
        shell.run().ok().says("\ntly_");
        assert_eq!(log.size(), 4);
    }
}

#[test]
fn logs_and_metrics_tell_what_happened() {
    let mut log = Log::start_with(&["--log-format", "json", "--log-level", "debug"]);
    let statement = statement(&log);
    log.register(&statement);
    log.register(&statement);
    log.post("/entries", "text/\"plain", "").is(415);
    let series = ["registered_total", "duplicates_total", "refused_total", "tree_size", "halted"];
    assert_eq!(series.map(|series| metric(&log, series)), [1.0, 1.0, 1.0, 2.0, 0.0]);
    assert_eq!(metric(&log, "http_responses_total{status=\"201\"}"), 2.0);
    let manual = fs::read_to_string(repository().join("docs/operations.md")).unwrap();
    let served = log.get("/metrics").text();
    for name in manual
        .lines()
        .filter_map(|line| line.strip_prefix("| `tallylog_")?.split(['`', '{']).next())
    {
        assert!(
            served.contains(&format!("# TYPE tallylog_{} ", name.trim_end_matches("_total"))),
            "{name}"
        );
    }

    let stderr = log.process.stop().ok().stderr;
    let lines: Vec<Value> =
        stderr.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().all(|line| line["timestamp"].is_string() && line["level"].is_string()));
    let find = |message: &str| lines.iter().find(|line| line["message"] == message).expect(message);
    assert_eq!(find("serving")["url"], *log.url);
    assert!(find("not registered")["problem"].as_str().unwrap().contains("415"));
    assert_eq!(lines.last(), Some(find("stopped")));
}

#[test]
fn health_fails_once_the_store_cannot_write() {
    let mut log = Log::start();
    log.process.stop();
    // Past this size a write to any file fails, as on a full disk.
    let limited = ["-c", "ulimit -f 8192; exec \"$0\" serve --listen 127.0.0.1:0", BINARY];
    log.process = Command::new("sh").args(limited).current_dir(&log.dir).start();
    log.url = log.process.listening().unwrap();
    assert_eq!(log.get("/healthz").is(200).json()["status"], "ok");
    let key = log.trial_key();
    let mut answers =
        (0..20).map(|n| log.post("/entries", COSE, bulky(&key, n, 1_000_000).logged()));
    answers.find(|reply| reply.status != 201).unwrap().refuses(503, "no room");
    log.get("/healthz").refuses(503, "no room");
    assert_eq!(metric(&log, "halted"), 1.0);
    log.get("/entries/1.0").is(200);
}

/// Returns once the route waits for the body.
fn begin(log: &Log, length: usize) -> Wire {
    let mut wire = Wire::to(log);
    wire.announce(length, "Expect: 100-continue\r\n").head().is(100);
    wire
}

#[test]
fn sigterm_lets_a_registration_in_progress_finish() {
    let mut log = Log::with_config("limits.drain_timeout_seconds = 3600");
    let statement = statement(&log);
    let (mut unused, mut idle) = (Wire::to(&log), Wire::to(&log));
    idle.get("/nothing").reply().is(404);
    let mut busy = begin(&log, statement.logged().len());
    log.process.signal(Signal::TERM);
    assert_eq!((unused.rest(), idle.rest()), (0, 0));
    assert!(TcpStream::connect(address(&log)).is_err());

    let answer = busy.send(statement.logged()).reply().is(201);
    log.trust().verify_inclusion(&statement, &Receipt::parse(&answer.body).unwrap()).unwrap();
    log.process.wait().ok();
    log.restart();
    assert_eq!(log.size(), 2);
}

#[test]
fn the_drain_does_not_wait_for_ever() {
    let mut log =
        Log::with_config("[limits]\ndrain_timeout_seconds = 1\nbody_timeout_seconds = 3600");
    let mut stalled = begin(&log, 100);
    log.process.signal(Signal::INT);
    log.process.wait().ok().says("did not finish");
    assert_eq!(stalled.rest(), 0);
}
