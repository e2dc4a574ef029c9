//! `tallylog gateway`, `tallylog probe` and the recorder, against a real log.

mod cases;
mod clients;
mod endings;
mod passing;
mod probes;
mod recorder;
mod settings;
mod upstream;

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::TcpStream;

use reqwest::blocking::RequestBuilder;
use serde_json::{Value, json};
use tallylog_evidence::Payload;
use tallylog_scrapi::Statement;

use self::upstream::Upstream;
use crate::support::{Log, PATIENCE, Process, Ran, Reply, Run, block_on, http, wait_for};

const CHAT: &str = "/v1/chat/completions";

/// A log, a stand-in model server, and a gateway between them.
struct Setup {
    log: Log,
    upstream: Upstream,
    gateway: Process,
    url: String,
}

impl Setup {
    fn new(flags: &[&str]) -> Self {
        Self::with_log(Log::start(), flags)
    }

    fn with_config(toml: &str) -> Self {
        let log = Log::start();
        log.write("gateway.toml", toml);
        Self::with_log(log, &["--config", "gateway.toml"])
    }

    fn with_log(log: Log, flags: &[&str]) -> Self {
        let upstream = Upstream::start();
        let (gateway, url) =
            start(&log, &[&["--upstream", &upstream.url], flags].concat()).unwrap();
        Self { log, upstream, gateway, url }
    }

    fn restart(&mut self) {
        self.gateway.stop();
        (self.gateway, self.url) = start(&self.log, &["--upstream", &self.upstream.url]).unwrap();
    }

    fn posting(&self, path: &str, body: impl Into<Vec<u8>>) -> RequestBuilder {
        let request = http().post(format!("{}{path}", self.url));
        request.header("content-type", "application/json").body(body.into())
    }

    fn ask(&self, prompt: &str) -> Reply {
        Reply::to(self.posting(CHAT, question(prompt)))
    }

    fn get(&self, path: &str) -> Reply {
        Reply::to(http().get(format!("{}{path}", self.url)))
    }

    /// A caller on a raw socket, who has sent `request`.
    fn raw(&self, request: &str) -> Caller {
        let mut stream = TcpStream::connect(self.url.trim_start_matches("http://")).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        Caller { stream, read: String::new() }
    }

    fn raw_post(&self, target: &str, headers: &str) -> Caller {
        let (body, start) = (question("Hello"), format!("POST {target} HTTP/1.1\r\n{headers}"));
        self.raw(&format!("{start}content-length: {}\r\n\r\n{body}", body.len()))
    }

    /// Waits until the log has this many attempts, each with its outcome.
    fn records(&self, count: usize) -> Vec<Record> {
        records(&self.log, count)
    }

    fn audit(&self, flags: &[&str]) -> Value {
        self.log.cli(&[&["audit", "--json", "--grace", "0s"], flags].concat()).ok().json()
    }
}

struct Caller {
    stream: TcpStream,
    read: String,
}

impl Caller {
    #[track_caller]
    fn until(mut self, text: &str) -> Self {
        while !self.read.contains(text) {
            let mut buffer = [0; 4096];
            let length = self.stream.read(&mut buffer).unwrap();
            assert!(length > 0, "no {text:?} in {}", self.read);
            self.read += &String::from_utf8_lossy(&buffer[..length]);
        }
        self
    }

    fn until_closed(mut self) -> String {
        self.stream.read_to_string(&mut self.read).ok();
        self.read
    }
}

/// An attempt's claims and its one outcome's.
#[derive(Debug)]
struct Record {
    attempt: Value,
    outcome: Value,
}

impl Record {
    /// Such as "GENERATE" or "ERROR disconnected".
    fn ending(&self) -> String {
        let words = ["event-type", "error-code"].map(|claim| self.outcome[claim].as_str());
        Vec::from_iter(words.into_iter().flatten()).join(" ")
    }
}

fn start(log: &Log, flags: &[&str]) -> Result<(Process, String), Ran> {
    let mut command = log.command(["gateway"]);
    let mut process = command.args(flags).env("TALLYLOG_GATEWAY_LISTEN", "127.0.0.1:0").start();
    process.listening().map(|url| (process, url))
}

fn question(prompt: &str) -> String {
    json!({"model": "m", "messages": [{"role": "user", "content": prompt}]}).to_string()
}

fn events(log: &Log) -> Vec<Value> {
    let (client, mut logged) = (log.client(), Vec::new());
    loop {
        match block_on(client.unverified_statements(logged.len() as u64, 1000)).unwrap() {
            page if page.is_empty() => break,
            page => logged.extend(page),
        }
    }
    let event = |bytes: &Vec<u8>| match Payload::parse(Statement::parse(bytes).unwrap().payload()) {
        Ok(Payload::Event(event)) => Some(event.to_json()),
        _ => None,
    };
    logged.iter().filter_map(event).collect()
}

/// In the order of the attempts.
fn records(log: &Log, count: usize) -> Vec<Record> {
    let all = wait_for("the events", || Some(events(log)).filter(|all| all.len() >= 2 * count));
    let (attempts, outcomes): (Vec<_>, Vec<_>) =
        all.into_iter().partition(|event| event["event-type"] == "ATTEMPT");
    assert_eq!((attempts.len(), outcomes.len()), (count, count));
    let by_attempt =
        outcomes.into_iter().map(|outcome| (outcome["attempt-id"].to_string(), outcome));
    let mut outcomes = BTreeMap::from_iter(by_attempt);
    let pair = |attempt: Value| {
        let outcome = outcomes.remove(&attempt["event-id"].to_string()).unwrap();
        Record { attempt, outcome }
    };
    attempts.into_iter().map(pair).collect()
}

fn endings(records: &[Record]) -> Vec<String> {
    records.iter().map(Record::ending).collect()
}
