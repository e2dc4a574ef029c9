//! A connection to the test's own server, for clients that are slow or stop half way.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;

use reqwest::header::{HeaderMap, HeaderName};

use crate::support::{Log, PATIENCE, Reply};

pub struct Wire(BufReader<TcpStream>);

pub fn address(log: &Log) -> &str {
    log.url.split_once("://").unwrap().1
}

impl Wire {
    pub fn to(log: &Log) -> Self {
        Self::at(address(log))
    }

    pub fn at(address: &str) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
        self
    }

    /// Whether the server still takes bytes.
    pub fn takes(&mut self, bytes: impl AsRef<[u8]>) -> bool {
        self.0.get_mut().write_all(bytes.as_ref()).is_ok()
    }

    pub fn get(&mut self, path: &str) -> &mut Self {
        self.send(format!("GET {path} HTTP/1.1\r\nHost: log\r\n\r\n"))
    }

    /// The headers of a registration. `extra` is more of them, each with its line end.
    pub fn announce(&mut self, length: usize, extra: &str) -> &mut Self {
        self.send(format!(
            "POST /entries HTTP/1.1\r\nHost: log\r\nContent-Type: application/cose\r\n\
             Content-Length: {length}\r\n{extra}\r\n"
        ))
    }

    /// The next answer, with its body left unread.
    pub fn head(&mut self) -> Reply {
        let mut lines =
            (&mut self.0).lines().map(Result::unwrap).take_while(|line| !line.is_empty());
        let status = lines.next().expect("an answer")[9..12].parse().unwrap();
        let mut headers = HeaderMap::new();
        for line in lines {
            let (name, value) = line.split_once(": ").unwrap();
            headers.append(name.parse::<HeaderName>().unwrap(), value.parse().unwrap());
        }
        Reply { status, headers, body: Vec::new() }
    }

    pub fn reply(&mut self) -> Reply {
        let mut reply = self.head();
        reply.body = vec![0; reply.header("content-length").parse().unwrap_or(0)];
        self.0.read_exact(&mut reply.body).unwrap();
        reply
    }

    /// Waits for the server to close, and counts the bytes until then.
    #[track_caller]
    pub fn rest(&mut self) -> usize {
        let mut rest = Vec::new();
        if let Err(error) = self.0.read_to_end(&mut rest) {
            assert_eq!(error.kind(), ErrorKind::ConnectionReset, "the connection stayed open");
        }
        rest.len()
    }
}
