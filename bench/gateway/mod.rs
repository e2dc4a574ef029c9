//! The gateway beside nginx as a plain proxy and LiteLLM's proxy with our callback.

mod proxies;
mod upstream;

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::time::{Duration, Instant};

use tallylog_scrapi::Signer;

use self::proxies::Proxy;
use self::upstream::{EPOCH, STAMP, TIMED_CHUNKS};
use crate::load::{self, Measured};
use crate::support::{Log, PATIENCE};
use crate::{ROUNDS, at_least, at_most, median, system};

/// Times of a few microseconds take more rounds than rates do.
const TIME_ROUNDS: usize = 7;
const CLIENTS: usize = 256;
/// About how long one round of a rate lasts.
const RATE_SECONDS: f64 = 4.0;
const OPEN_STREAMS: usize = 2000;

pub fn run(python: Option<&Path>) {
    let (model, log) = (upstream::start(), Log::start_in(system::folder(), &[]).unwrap());
    let Some(nginx) = Proxy::nginx(log.dir.path(), &model) else { return };
    let gateway = Proxy::gateway(&log, &model);
    let urls = [&*model, &nginx.url, &gateway.url];
    one_client(urls, &log);
    chunks(urls);
    many_clients(&gateway, &nginx, python.map(|python| Proxy::litellm(python, &log, &model)));
    drop((gateway, nginx));
    memory(&log, &model);
}

fn one_client(urls: [&str; 3], log: &Log) {
    println!("\nThe gateway, with one client");
    let key = log.trial_key().randomized();
    let rounds = (0..TIME_ROUNDS).map(|_| {
        let [direct, nginx, ours] =
            urls.map(|url| ask(url, std::process::id(), 1, 1000).quantile(0.5));
        let signatures = (0..300).map(|_| {
            let started = Instant::now();
            key.sign(&[1; 500]).unwrap();
            started.elapsed().as_secs_f64()
        });
        let signature = median(signatures.collect(), |time| *time);
        [ours - direct, nginx - direct, system::fdatasync(), signature].map(|time| time * 1e6)
    });
    let ratio = |[ours, rest @ ..]: &[f64; 4]| ours / rest.iter().sum::<f64>();
    let round @ [ours, nginx, sync, signature] = median(rounds.collect(), ratio);
    println!(
        "  added to the median: {ours:.0} µs; by nginx {nginx:.0} µs; fdatasync {sync:.0} µs; a signature {signature:.0} µs"
    );
    at_most("ours over the sum of the other three", ratio(&round), 1.5);
}

fn chunks(urls: [&str; 3]) {
    println!("\nEach later chunk of a stream");
    let rounds = (0..TIME_ROUNDS).map(|_| urls.map(chunk_delay));
    let ratio = |[direct, nginx, ours]: &[f64; 3]| {
        (ours - direct) / (nginx - direct).max(f64::MIN_POSITIVE)
    };
    let round @ [direct, nginx, ours] = median(rounds.collect(), ratio);
    println!(
        "  median time on its way: {ours:.0} µs; through nginx {nginx:.0} µs; with no proxy {direct:.0} µs"
    );
    at_most("added delay, ours over nginx's", ratio(&round), 2.0);
}

fn many_clients(gateway: &Proxy, nginx: &Proxy, litellm: Option<Proxy>) {
    println!("\n{CLIENTS} clients. The log, the upstream and the clients share the cores");
    let round = |proxy: &Proxy, count| ask(&proxy.url, proxy.processes[0].id(), CLIENTS, count);
    // The first round warms a proxy up, and shows how many requests fill a later one.
    let count_for = |proxy: &Proxy, first| {
        ((round(proxy, first).rate() * RATE_SECONDS) as usize).max(3 * CLIENTS)
    };
    let counts = [count_for(nginx, 20 * CLIENTS), count_for(gateway, 10 * CLIENTS)];
    let litellm = litellm.map(|proxy| (count_for(&proxy, CLIENTS), proxy));
    let rounds = Vec::from_iter((0..ROUNDS).map(|_| {
        gateway.await_delivery();
        let (plain, ours) = (round(nginx, counts[0]).rate(), round(gateway, counts[1]));
        let answered = Instant::now();
        gateway.await_delivery();
        let delivered = ours.items as f64 / (ours.seconds + answered.elapsed().as_secs_f64());
        (ours, delivered, plain, litellm.as_ref().map(|(count, proxy)| round(proxy, *count).rate()))
    }));
    let (ours, delivered, plain, _) =
        median(rounds.iter().collect(), |round| round.0.rate() / round.2);
    println!(
        "  Tallylog: {ours}\n    {delivered:.0} a second, counted to the last verified receipt\n  nginx: {plain:.0} a second"
    );
    at_least("requests a second, ours over nginx's", ours.rate() / plain, 0.2);
    let beside = Vec::from_iter(rounds.iter().filter_map(|round| Some((round.0.rate(), round.3?))));
    if beside.is_empty() {
        return println!("  LiteLLM: skipped, since no --python was given");
    }
    let (ours, theirs) = median(beside, |(ours, theirs)| ours / theirs);
    println!("  LiteLLM with our callback: {theirs:.0} a second");
    at_least("requests a second, ours over LiteLLM's", ours / theirs, 20.0);
}

/// Each round has a new process.
fn memory(log: &Log, model: &str) {
    println!("\nThe gateway's memory");
    let with_open_streams = (0..ROUNDS).map(|_| {
        let gateway = Proxy::gateway(log, model);
        let mut streams = Vec::from_iter((0..OPEN_STREAMS).map(|_| open(&gateway.url, "open")));
        streams.iter_mut().for_each(|stream| read_until(stream, " word", |_| ()));
        gateway.memory("VmHWM:")
    });
    let peak = median(with_open_streams.collect(), |peak| *peak);
    at_most(&format!("peak MiB with {OPEN_STREAMS} open streams"), peak, 200.0);
    let by_length = (0..ROUNDS).map(|_| {
        let gateway = Proxy::gateway(log, model);
        [4, 64].map(|mebibytes| {
            read_until(&mut open(&gateway.url, &format!("long {mebibytes}")), "[DONE]", |_| ());
            gateway.memory("VmHWM:")
        })
    });
    let [short, long] = median(by_length.collect(), |[short, long]| long / short);
    println!("  peak after a stream of 4 MiB: {short:.1} MiB; after one of 64 MiB: {long:.1} MiB");
    at_most("the second over the first", long / short, 1.25);
}

fn ask(url: &str, server: u32, clients: usize, count: usize) -> Measured {
    let requests = (0..count).map(|number| upstream::request(&format!("Question {number}")));
    let measured = load::run(url, server, clients, requests.collect(), count);
    assert!(
        measured
            .sample
            .iter()
            .all(|(_, body)| str::from_utf8(body).unwrap().contains("hundred words"))
    );
    measured
}

/// In microseconds, from the upstream's write to the client's read.
fn chunk_delay(url: &str) -> f64 {
    let mut delays = Vec::new();
    read_until(&mut open(url, "timed"), "[DONE]", |read| {
        let now = EPOCH.elapsed();
        let sent =
            read.split(STAMP).skip(1).filter_map(|rest| rest.split_once('"')?.0.parse().ok());
        delays.extend(sent.map(|nanos| (now - Duration::from_nanos(nanos)).as_secs_f64() * 1e6));
    });
    assert!(delays.len() > TIMED_CHUNKS * 9 / 10);
    median(delays, |delay| *delay)
}

fn open(url: &str, prompt: &str) -> TcpStream {
    let mut stream = TcpStream::connect(url.trim_start_matches("http://")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(&upstream::request(prompt)).unwrap();
    stream
}

fn read_until(stream: &mut TcpStream, end: &str, mut see: impl FnMut(&str)) {
    let (mut buffer, mut recent) = (vec![0; 1 << 16], String::new());
    while !recent.contains(end) {
        let length = stream.read(&mut buffer).unwrap();
        let read = str::from_utf8(&buffer[..length]).unwrap();
        see(read);
        assert!(length > 0, "the stream ended early: {recent}");
        recent = recent.split_off(recent.len().saturating_sub(end.len())) + read;
    }
}
