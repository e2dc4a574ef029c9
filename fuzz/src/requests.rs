//! Requests to a server that runs in this process, on loopback: paths, queries, headers, batches.
//!
//! An input is a request without its framing, which is the HTTP library's to read. `TOKEN` in it
//! stands for the trial issuer's token.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::mpsc;

use tallylog_server::{Config, DataDir, Server};
use tempfile::TempDir;

use super::log::{ISSUER, LOG};

const FRAMING: [&str; 4] = ["content-length", "transfer-encoding", "connection", "expect"];

struct Running {
    address: String,
    token: String,
    _folder: TempDir,
}

thread_local! {
    static SERVER: Running = start();
}

pub fn check(input: &[u8]) -> bool {
    let parted = input.windows(2).position(|pair| pair == b"\n\n");
    let (head, body) = parted.map_or((input, &[][..]), |at| (&input[..at], &input[at + 2..]));
    let status = send(&String::from_utf8_lossy(head), body);
    assert!(matches!(status, 200..500), "the server answered {status}");
    if head.starts_with(b"POST") {
        assert_eq!(send("GET /healthz", b""), 200);
    }
    status < 400
}

pub fn seeds() -> Vec<Vec<u8>> {
    let document = SERVER.with(|server| exchange(server, "GET /openapi.json", b""));
    let document = super::json(&document[body_start(&document)..]).unwrap_or_default();
    let query = "start=0&count=2&size=1&first=1&second=1&covering=0&subject=policy";
    let mut seeds = Vec::new();
    for path in document["paths"].as_object().into_iter().flat_map(|paths| paths.keys()) {
        let parts = path.split('/').map(|part| if part.starts_with('{') { "000" } else { part });
        let path = Vec::from_iter(parts).join("/");
        seeds.push(format!("GET {path}?{query}\nAccept: application/json").into_bytes());
    }
    let [attempt, deny] =
        super::events::pair().map(|event| event.to_string().replace(ISSUER, DataDir::TRIAL_ISSUER));
    let map = super::json(deny.as_bytes()).and_then(|deny| ciborium::Value::serialized(&deny).ok());
    let map = tallylog_scrapi::cbor::encode(&map.expect("plain values"));
    let statement = LOG.entries[3].to_bytes();
    let wrapped = tallylog_scrapi::cbor::byte_strings([&statement]);
    let posts = [
        ("?api-version=1&waitForCommit=true", "json", attempt.clone().into_bytes()),
        ("", "cbor", map.clone()),
        ("", "cose", statement.clone()),
        ("/batch", "jsonl", format!("{attempt}\r\n{deny}\n").into_bytes()),
        ("/batch", "json", format!("[{attempt}, {deny}]").into_bytes()),
        ("/batch", "cbor-seq", [statement, wrapped, map].concat()),
    ];
    seeds.extend(posts.map(|(rest, media_type, body)| {
        let head = format!(
            "POST /entries{rest}\nContent-Type: application/{media_type}\n\
             Authorization: Bearer TOKEN\nHost: log.example:1\nX-Forwarded-Prefix: /log\n\
             X-Forwarded-For: [::1]:1, 127.0.0.1\nForwarded: proto=https;host=\"a.example\"\n\n"
        );
        [head.into_bytes(), body].concat()
    }));
    seeds
}

fn start() -> Running {
    let (folder, mut config) = (TempDir::new().expect("a temporary folder"), Config::default());
    (config.data, config.listen) = (folder.path().into(), "127.0.0.1:0".into());
    config.trusted_proxies.push("127.0.0.1".parse().expect("an address"));
    let (tell, told) = mpsc::channel();
    std::thread::spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime.expect("a runtime").block_on(async {
            let server = Server::start(config).await.expect("a new log");
            tell.send(server.url().replace("http://", "")).expect("a listener");
            server.run(std::future::pending()).await;
        });
    });
    let address = told.recv().expect("a server");
    let token = fs::read_to_string(DataDir::new(folder.path()).trial_token()).expect("a new log");
    Running { address, token: token.trim().into(), _folder: folder }
}

fn send(head: &str, body: &[u8]) -> u16 {
    let answer = SERVER.with(|server| exchange(server, head, body));
    let status = answer.get(9..12).and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
    status.expect("an answer")
}

fn exchange(server: &Running, head: &str, body: &[u8]) -> Vec<u8> {
    let head = head.replace("TOKEN", &server.token);
    let mut lines = head.split(['\r', '\n']).filter(|line| !line.is_empty());
    let mut request = format!("{} HTTP/1.1\r\n", lines.next().unwrap_or_default());
    let is_framing = |line: &str| FRAMING.iter().any(|name| line.to_lowercase().starts_with(name));
    request.extend(lines.filter(|line| !is_framing(line)).map(|line| format!("{line}\r\n")));
    request += &format!("Connection: close\r\nContent-Length: {}\r\n\r\n", body.len());
    let mut stream = TcpStream::connect(&server.address).expect("a server that listens");
    stream.write_all(&[request.as_bytes(), body].concat()).expect("a server that reads");
    let mut answer = Vec::new();
    // An early refusal may end in a reset, after the answer.
    stream.read_to_end(&mut answer).ok();
    answer
}

fn body_start(answer: &[u8]) -> usize {
    answer.windows(4).position(|four| four == b"\r\n\r\n").expect("an answer") + 4
}
