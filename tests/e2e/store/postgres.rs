//! Several servers on one real PostgreSQL.

use rustix::process::Signal;
use tallylog_scrapi::{Algorithm, media_type};

use super::traffic::Promises;
use super::{cluster, with_copy_of};
use crate::support::{Log, TRIAL, pair, wait_for};

/// Another server, with a copy of the first one's data folder.
fn beside(first: &Log, url: &str) -> Log {
    Log::start_in(with_copy_of(first.data().path()), &["--store", url]).unwrap()
}

#[test]
fn three_servers_keep_one_history_through_a_kill_a_pause_and_a_database_crash() {
    let Some(cluster) = cluster() else { return };
    let url = cluster.database("log");
    let steady = Log::start_with(&["--store", &url]);
    let (mut killed, mut paused) = (beside(&steady, &url), beside(&steady, &url));
    let post = |log: &Log, statement: &tallylog_scrapi::Statement| {
        log.post("/entries", media_type::COSE, statement.to_bytes())
    };

    // Duplicates and policy changes hold on the other servers at once.
    let issuer = "https://service.example";
    let [first, second] = pair(issuer, &steady.add_issuer(issuer, Algorithm::Es256).0);
    assert_eq!(killed.register(&first).inclusion.index, 2);
    assert_eq!(paused.register(&first).inclusion.index, 2);
    steady.register(&steady.change_issuer(issuer, None));
    assert!((400..500).contains(&post(&paused, &second).status));

    let promises = Promises::default();
    let traffic = promises.under_load(&[&steady, &killed, &paused]);
    traffic.during(|| {
        traffic.flows_through(&[0, 1, 2]);
        killed.process.kill();
        traffic.flows_through(&[0, 2]);
        killed.restart();
        traffic.flows_through(&[1]);
        paused.process.signal(Signal::STOP);
        traffic.flows_through(&[0, 1]);
        paused.process.signal(Signal::CONT);
        traffic.flows_through(&[2]);

        cluster.crash();
        let refusal = post(&steady, &pair(TRIAL, &steady.trial_key())[0]).is(503);
        assert!(refusal.header("retry-after").parse::<u32>().is_ok());
        steady.get("/healthz").is(503);
        cluster.resume();
        traffic.flows_through(&[0, 1, 2]);
    });
    for log in [&steady, &killed, &paused] {
        promises.are_kept_by(log);
    }
    let checked = steady.cli(&["check", "--store", &url, "--json"]).ok().json();
    assert_eq!(checked["entries"], steady.size());
}

#[test]
fn a_log_moves_to_postgresql_and_back_and_a_stale_database_stops_it() {
    let Some(cluster) = cluster() else { return };
    let (url, spare) = (cluster.database("log"), cluster.database("spare"));
    let (mut local, promises) = (Log::start(), Promises::default());
    let refuses = |log: &Log, why: &str| {
        let [statement, _] = pair(TRIAL, &log.trial_key());
        wait_for("the server to stop", || (log.get("/healthz").status == 503).then_some(()));
        log.post("/entries", media_type::COSE, statement.to_bytes()).refuses(503, why);
    };
    promises.add(&local, 20);
    let first_head = local.get("/sth?covering=1").is(200).body;
    local.cli(&["migrate", "--to", &url]).exits(2).says("in use");
    local.process.stop();

    local.cli(&["migrate", "--to", &url]).ok().says("Moved 41 entries");
    local.cli(&["migrate", "--to", &spare]).exits(2).says("not the live log");
    local.cli(&["backup", "--out", "frozen"]).exits(2).says("not the live log");
    local.cli(&["check"]).ok().says("has moved");
    local.restart();
    refuses(&local, "has moved");
    local.process.stop();
    let shared = beside(&local, &url);
    assert_eq!(shared.get("/sth?covering=1").body, first_head);
    promises.add(&shared, 2);
    promises.are_kept_by(&shared);
    shared.cli(&["backup", "--store", &url, "--out", "copy"]).ok().says("45 entries");
    shared.cli(&["check", "--data", "copy"]).ok();

    let mut stranger = Log::start();
    stranger.process.stop();
    stranger.cli(&["migrate", "--from", &url]).exits(1).says("Nothing was moved");
    local.cli(&["migrate", "--from", &url]).ok();
    refuses(&shared, "has moved");
    local.restart();
    assert_eq!(local.get("/sth?covering=1").body, first_head);
    promises.add(&local, 2);
    promises.are_kept_by(&local);

    // The database is put back to an earlier state under a running server.
    local.process.stop();
    local.cli(&["migrate", "--to", &spare]).ok();
    cluster.sql("postgres", "CREATE DATABASE snapshot TEMPLATE spare");
    let mut witness = beside(&local, &spare);
    promises.add(&witness, 1);
    cluster.sql("postgres", "DROP DATABASE spare WITH (FORCE)");
    cluster.sql("postgres", "ALTER DATABASE snapshot RENAME TO spare");
    wait_for("the server to notice", || {
        witness.process.stderr().contains("stopped signing").then_some(())
    });
    refuses(&witness, "stopped signing");
    witness.restart();
    refuses(&witness, "lost a head");
}

#[test]
fn a_server_that_cannot_read_the_policy_stops_only_itself() {
    let Some(cluster) = cluster() else { return };
    let url = cluster.database("log");
    cluster.sql("postgres", "ALTER DATABASE log SET log_statement = 'mod'");
    let steady = Log::start_with(&["--store", &url]);
    assert!(steady.process.stderr().contains("may log statements' parameters"));
    let mut late = beside(&steady, &url);
    late.process.signal(Signal::STOP);
    steady.add_issuer("urn:example:new", Algorithm::Es256);
    let change = |to: &str| {
        cluster.sql("log", &format!("UPDATE tallylog_entries SET digest = {to} WHERE index = 0"))
    };
    change("''");
    late.process.signal(Signal::CONT);
    wait_for("the server to stop", || {
        late.process.stderr().contains("stopped signing").then_some(())
    });

    change("sha256(statement)");
    late.restart();
    for log in [&steady, &late] {
        log.register_all(&pair(TRIAL, &log.trial_key()));
    }
}

#[test]
fn a_server_that_starts_on_a_database_which_lost_its_heads_stops_all() {
    let Some(cluster) = cluster() else { return };
    let url = cluster.database("log");
    let mut log = Log::start_with(&["--store", &url]);
    log.process.stop();
    let unaware = with_copy_of(log.data().path());
    cluster.sql("postgres", "CREATE DATABASE lagging TEMPLATE log");
    log.restart();
    Promises::default().add(&log, 1);
    log.process.kill();

    cluster.sql("postgres", "DROP DATABASE log WITH (FORCE)");
    cluster.sql("postgres", "ALTER DATABASE lagging RENAME TO log");
    log.restart();
    for log in [log, Log::start_in(unaware, &["--store", &url]).unwrap()] {
        let [statement, _] = pair(TRIAL, &log.trial_key());
        let answer = log.post("/entries", media_type::COSE, statement.to_bytes());
        answer.refuses(503, "head of 3 entries");
    }
}

#[test]
fn a_running_server_warns_when_the_database_has_no_standby_any_more() {
    let Some(cluster) = cluster() else { return };
    let log = Log::start_with(&["--store", &cluster.database("log")]);
    let set_standby = |names: &str| {
        cluster.configure(&format!("synchronous_standby_names = '{names}'"));
        cluster.restart();
        wait_for("the database", || (log.get("/healthz").status == 200).then_some(()));
    };
    let has_warned = || log.process.stderr().contains("no longer has a synchronous standby");
    set_standby("standby");
    assert!(!has_warned());
    set_standby("");
    wait_for("the warning", || has_warned().then_some(()));
}
