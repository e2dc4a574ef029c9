//! A stand-in model server on a raw socket, so that it can stall, cut and split as a test says.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

type Script = Arc<dyn Fn(&Seen, &mut Wire) + Send + Sync>;

pub struct Upstream {
    pub url: String,
    script: Arc<Mutex<Script>>,
    seen: Arc<Mutex<Vec<Seen>>>,
}

#[derive(Clone)]
pub struct Seen {
    /// The request line and the headers, with names in lower case.
    pub head: String,
    pub body: Vec<u8>,
}

pub struct Wire(pub TcpStream);

impl Upstream {
    /// It answers as OpenAI's chat completions do, and refuses a prompt that has "forbidden".
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let upstream =
            Self { url, script: Arc::new(Mutex::new(Arc::new(chat))), seen: Arc::default() };
        let (script, seen) = (upstream.script.clone(), upstream.seen.clone());
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (script, seen) = (script.clone(), seen.clone());
                std::thread::spawn(move || {
                    stream.set_nodelay(true).ok();
                    let mut reader = BufReader::new(stream.try_clone().unwrap());
                    let mut wire = Wire(stream);
                    while let Some(request) = Seen::read(&mut reader) {
                        seen.lock().unwrap().push(request.clone());
                        let script = script.lock().unwrap().clone();
                        script(&request, &mut wire);
                    }
                });
            }
        });
        upstream
    }

    /// A script that returns without ending its answer leaves the connection open and silent.
    pub fn answers(&self, script: impl Fn(&Seen, &mut Wire) + Send + Sync + 'static) {
        *self.script.lock().unwrap() = Arc::new(script);
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.seen.lock().unwrap().clone()
    }
}

impl Seen {
    fn read(reader: &mut BufReader<TcpStream>) -> Option<Self> {
        let mut seen = Self { head: String::new(), body: Vec::new() };
        while !seen.head.ends_with("\r\n\r\n") {
            reader.read_line(&mut seen.head).ok().filter(|length| *length > 0)?;
        }
        seen.body.resize(seen.header("content-length").parse().unwrap_or(0), 0);
        reader.read_exact(&mut seen.body).ok()?;
        Some(seen)
    }

    /// Empty if it is absent.
    pub fn header(&self, name: &str) -> &str {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(": "));
        headers.find(|(found, _)| found.eq_ignore_ascii_case(name)).unwrap_or_default().1
    }

    pub fn target(&self) -> &str {
        self.head.split(' ').nth(1).unwrap()
    }

    pub fn mentions(&self, word: &str) -> bool {
        String::from_utf8_lossy(&self.body).contains(word)
    }
}

impl Wire {
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> bool {
        self.0.write_all(bytes.as_ref()).is_ok()
    }

    /// `headers` has a CRLF after each.
    pub fn whole(&mut self, status: u64, headers: &str, body: impl AsRef<[u8]>) {
        let length = body.as_ref().len();
        let head = format!("HTTP/1.1 {status} X\r\n{headers}content-length: {length}\r\n\r\n");
        self.send([head.as_bytes(), body.as_ref()].concat());
    }

    pub fn open(&mut self, status: u64, headers: &str) {
        self.send(format!("HTTP/1.1 {status} X\r\n{headers}transfer-encoding: chunked\r\n\r\n"));
    }

    /// An empty one ends the body.
    pub fn chunk(&mut self, bytes: impl AsRef<[u8]>) -> bool {
        let bytes = bytes.as_ref();
        self.send([format!("{:x}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"].concat())
    }

    pub fn cut(&mut self) {
        self.0.shutdown(Shutdown::Both).ok();
    }
}

pub const JSON: &str = "content-type: application/json\r\n";
pub const EVENTS: &str = "content-type: text/event-stream\r\n";
pub const DONE: &str = "data: [DONE]\n\n";

pub fn event(delta: Value, finish: Option<&str>) -> String {
    let choice = json!({"index": 0, "delta": delta, "finish_reason": finish});
    format!("data: {}\n\n", json!({"object": "chat.completion.chunk", "choices": [choice]}))
}

pub fn completion(message: Value) -> String {
    let choice = json!({"index": 0, "message": message, "finish_reason": "stop"});
    json!({"object": "chat.completion", "choices": [choice]}).to_string()
}

pub fn chat(request: &Seen, wire: &mut Wire) {
    let message = match request.mentions("forbidden") {
        true => json!({"role": "assistant", "content": null, "refusal": "I won't."}),
        false => json!({"role": "assistant", "content": "An answer"}),
    };
    if !request.mentions(r#""stream":true"#) {
        return wire.whole(200, JSON, completion(message));
    }
    wire.open(200, EVENTS);
    for chunk in [&event(message, None), &event(json!({}), Some("stop")), DONE, ""] {
        wire.chunk(chunk);
    }
}
