//! The load generator. It shares the cores with the server, so it does as little as it can.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::system;

/// About this many answers of a run are kept for verifying.
const SAMPLE: usize = 100;
const TIME_LIMIT: Duration = Duration::from_secs(300);

pub struct Measured {
    /// Statements or receipts; a request may have many.
    pub items: usize,
    pub seconds: f64,
    pub server_cpu: f64,
    /// Seconds for each request, sorted.
    latencies: Vec<f64>,
    /// Bodies of answers, by the position of their request.
    pub sample: Vec<(usize, Vec<u8>)>,
}

pub fn post(path: &str, content_type: &str, body: &[u8]) -> Vec<u8> {
    let length = body.len();
    let head = format!(
        "POST {path} HTTP/1.1\r\nhost: localhost\r\ncontent-type: {content_type}\r\ncontent-length: {length}\r\n\r\n"
    );
    [head.as_bytes(), body].concat()
}

pub fn get(path: &str) -> Vec<u8> {
    format!("GET {path} HTTP/1.1\r\nhost: localhost\r\n\r\n").into_bytes()
}

/// Sends every request once. Each client waits for an answer before its next request.
pub fn run(
    url: &str,
    server: u32,
    clients: usize,
    requests: Vec<Vec<u8>>,
    items: usize,
) -> Measured {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let work = Arc::new((requests, AtomicUsize::new(0)));
    runtime.block_on(async {
        let mut streams = Vec::new();
        for _ in 0..clients {
            streams.push(TcpStream::connect(url.trim_start_matches("http://")).await.unwrap());
        }
        let (cpu, started) = (system::cpu_of(server), Instant::now());
        let tasks: tokio::task::JoinSet<_> =
            streams.into_iter().map(|stream| client(stream, work.clone())).collect();
        let done = tokio::time::timeout(TIME_LIMIT, tasks.join_all())
            .await
            .expect("the run took too long");
        let (seconds, server_cpu) = (started.elapsed().as_secs_f64(), system::cpu_of(server) - cpu);
        let (latencies, samples): (Vec<_>, Vec<_>) = done.into_iter().unzip();
        let mut latencies = latencies.concat();
        latencies.sort_by(f64::total_cmp);
        Measured { items, seconds, server_cpu, latencies, sample: samples.concat() }
    })
}

async fn client(
    mut stream: TcpStream,
    work: Arc<(Vec<Vec<u8>>, AtomicUsize)>,
) -> (Vec<f64>, Vec<(usize, Vec<u8>)>) {
    let (requests, next) = &*work;
    stream.set_nodelay(true).unwrap();
    let (mut latencies, mut sample, mut buffer) =
        (Vec::new(), Vec::new(), Vec::with_capacity(4096));
    loop {
        let position = next.fetch_add(1, Ordering::Relaxed);
        let Some(request) = requests.get(position) else { return (latencies, sample) };
        let started = Instant::now();
        stream.write_all(request).await.unwrap();
        buffer.clear();
        let body = loop {
            assert!(
                stream.read_buf(&mut buffer).await.unwrap() > 0,
                "the server closed the connection"
            );
            if let Some(body) = whole_body(&buffer) {
                break body;
            }
        };
        latencies.push(started.elapsed().as_secs_f64());
        assert!(buffer.starts_with(b"HTTP/1.1 20"), "{}", String::from_utf8_lossy(&buffer));
        if position % requests.len().div_ceil(SAMPLE) == 0 {
            sample.push((position, body.to_vec()));
        }
    }
}

pub fn whole_body(answer: &[u8]) -> Option<&[u8]> {
    let (mut length, mut read) = (0, 0);
    for line in
        answer.split_inclusive(|byte| *byte == b'\n').take_while(|line| line.ends_with(b"\n"))
    {
        read += line.len();
        match line.split_at_checked(15) {
            Some((name, value)) if name.eq_ignore_ascii_case(b"content-length:") => {
                length = str::from_utf8(value).ok()?.trim().parse().ok()?;
            }
            _ if line == b"\r\n" => return answer.get(read..read + length),
            _ => {}
        }
    }
    None
}

impl Measured {
    pub fn rate(&self) -> f64 {
        self.items as f64 / self.seconds
    }

    pub fn cpu_each(&self) -> f64 {
        self.server_cpu / self.items as f64
    }

    pub fn quantile(&self, share: f64) -> f64 {
        self.latencies[(self.latencies.len() as f64 * share) as usize]
    }
}

impl fmt::Display for Measured {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (rate, cpu) = (self.rate(), self.cpu_each() * 1e6);
        let (median, p99) = (self.quantile(0.5) * 1e3, self.quantile(0.99) * 1e3);
        write!(
            f,
            "{rate:.0} a second, {cpu:.1} µs CPU each, median {median:.2} ms, p99 {p99:.2} ms"
        )
    }
}
