//! The least that any log must do: a bare hyper server that reads a request and verifies its
//! signature. It uses none of Tallylog's code, so it does not move when that does.

use std::convert::Infallible;
use std::process::Command;

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED, ParsedPublicKey};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tallylog_scrapi::Signer;
use tallylog_scrapi::media_type::COSE;

use crate::corpus::Corpus;
use crate::load::{self, Measured};
use crate::support::{Process, Reply, Run, http};

pub struct Floor {
    process: Process,
    url: String,
    issuers: usize,
}

impl Floor {
    pub fn start(corpus: &Corpus) -> Self {
        let keys = corpus.issuers.iter().map(|(_, key)| {
            let pem = key.public_key().to_pem();
            pem.lines().filter(|line| !line.starts_with('-')).collect::<String>()
        });
        let mut command = Command::new(std::env::current_exe().unwrap());
        let mut process = command.args(keys.map(|key| format!("--floor-key={key}"))).start();
        let url = process.listening().unwrap();
        let of_another_issuer = http().post(format!("{url}/1")).body(corpus.sign(2).remove(0));
        Reply::to(of_another_issuer).is(400);
        Self { process, url, issuers: corpus.issuers.len() }
    }

    /// The path says which key to use, so the server reads no header.
    pub fn run(&self, statements: &[Vec<u8>], clients: usize) -> Measured {
        let requests = statements.iter().enumerate().map(|(position, statement)| {
            load::post(&format!("/{}", position / 2 % self.issuers), COSE, statement)
        });
        load::run(&self.url, self.process.id(), clients, requests.collect(), statements.len())
    }
}

/// Serves until the process is killed. Each key is a SubjectPublicKeyInfo in base64.
#[tokio::main]
pub async fn serve(keys: &[String]) {
    let parse = |key| {
        ParsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, BASE64_STANDARD.decode(key).unwrap())
            .unwrap()
    };
    let keys: &[_] = Vec::from_iter(keys.iter().map(parse)).leak();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    println!("Listening on http://{}", listener.local_addr().unwrap());
    loop {
        let (stream, _) = listener.accept().await.unwrap();
        stream.set_nodelay(true).unwrap();
        let service = service_fn(move |request| answer(request, keys));
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

async fn answer(
    request: Request<Incoming>,
    keys: &[ParsedPublicKey],
) -> Result<Response<String>, Infallible> {
    let key = &keys[request.uri().path()[1..].parse::<usize>().unwrap()];
    let body = request.into_body().collect().await.unwrap().to_bytes();
    // After the tag and the array's head: the protected header, an empty map, payload and signature.
    let (protected, rest) = byte_string(&body[2..]);
    let (payload, signature) = byte_string(&rest[1..]);
    let message = [b"\x84\x6aSignature1", protected, b"\x40", payload].concat();
    let mut response = Response::default();
    *response.status_mut() = match key.verify_sig(&message, &signature[2..]) {
        Ok(()) => StatusCode::CREATED,
        Err(_) => StatusCode::BAD_REQUEST,
    };
    Ok(response)
}

/// A CBOR byte string of 24 to 65,535 bytes with its head, and what follows it.
fn byte_string(bytes: &[u8]) -> (&[u8], &[u8]) {
    bytes.split_at(match *bytes {
        [0x58, length, ..] => 2 + usize::from(length),
        [0x59, high, low, ..] => 3 + usize::from(u16::from_be_bytes([high, low])),
        _ => panic!("no byte string"),
    })
}
