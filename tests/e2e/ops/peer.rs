//! The gossip peer has the server's TLS and limits.

use std::process::Command;

use tempfile::TempDir;

use super::tls::certify;
use super::wire::Wire;
use crate::support::{Log, Process, Run, tallylog, wait_for};

fn peer(dir: &TempDir, args: &[&str]) -> (Process, String) {
    let mut command = tallylog(["witness", "--listen=127.0.0.1:0", "--interval=200ms"]);
    let mut process =
        command.arg("--log=tallylog-data/trust.json").args(args).current_dir(dir).start();
    let url = process.listening().unwrap();
    (process, url)
}

#[test]
fn a_log_is_cosigned_over_https() {
    let dir = TempDir::new().unwrap();
    certify(dir.path(), "root.pem");
    let (_peer, url) = peer(&dir, &["--tls-cert", "chain.pem", "--tls-key", "key.pem"]);
    assert!(url.starts_with("https://"));
    let mut log = Log::start_in(dir, &[]).unwrap();
    log.process.stop();
    let named = format!("{url}=tallylog-witness/witness.vkey");
    let mut serve: Command = log.command(["serve", "--listen=127.0.0.1:0", "--witness", &named]);
    log.process = serve.env("SSL_CERT_FILE", log.path("root.pem")).start();
    log.url = log.process.listening().unwrap();
    wait_for("a cosignature", || (log.get("/cosigned/checkpoint").status == 200).then_some(()));
}

#[test]
fn one_address_gets_only_its_share_of_connections_requests_and_time() {
    let dir = TempDir::new().unwrap();
    let (mut process, url) = peer(&dir, &["--address-connections=1", "--body-timeout=1s"]);
    let connect = |url: &str| Wire::at(url.trim_start_matches("http://"));
    let mut first = connect(&url);
    first.get("/status").reply().is(200);
    connect(&url).get("/status").reply().refuses(429, "may hold 1 connections");
    first.send("POST /heads HTTP/1.1\r\nHost: peer\r\nContent-Length: 9\r\n\r\nhalf");
    first.reply().refuses(408, "more than 1 s");
    drop(first);
    process.stop().ok();

    let (_process, url) = peer(&dir, &["--address-rate=1"]);
    let mut wire = connect(&url);
    wire.get("/status").reply().is(200);
    let refusal =
        wait_for("the limit", || Some(wire.get("/status").reply()).filter(|r| r.status != 200));
    refusal.refuses(429, "1 requests a second");
}
