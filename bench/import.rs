//! `tallylog import` of a table, beside `tallylog register` of as many events.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::time::Duration;

use tallylog_evidence::refusal::{ContentHash, Event, InputType, Timestamp};

use crate::support::{Log, TRIAL};
use crate::{ROUNDS, at_most, median, system};

const LIMIT: Duration = Duration::from_secs(3600);
const MAP: [&str; 5] =
    ["time=When", "prompt=Prompt", "outcome=Result", "model-id=Model", "risk-category=Category"];

/// Each run saves two files a row, so only a tenth of the rows is run several times.
pub fn run(rows: u64) {
    println!("\nImporting a CSV file, beside registering its events");
    compare(rows / 10, ROUNDS);
    compare(rows, 1);
}

fn compare(rows: u64, rounds: usize) {
    let folder = system::folder();
    let [table, events] = ["requests.csv", "events.jsonl"].map(|name| folder.path().join(name));
    write(rows, &table, &events);
    let mut import = vec!["import", table.to_str().unwrap(), "--zone", "Europe/Berlin"];
    import.extend(MAP.iter().flat_map(|pair| ["--map", pair]));
    let register = ["register", events.to_str().unwrap()];
    let all = (0..rounds).map(|_| (send(&import, rows), send(&register, rows))).collect();
    let ((seconds, peak), (beside, _)) = median(all, |(import, register)| import.0 / register.0);
    println!("  {rows} rows, {rounds} round(s): import {seconds:.1} s, register {beside:.1} s");
    at_most("import's time over register's", seconds / beside, 2.0);
    at_most("import's memory in MiB", peak, 200.0);
}

/// The same requests in both forms. Every fifth is refused.
fn write(rows: u64, table: &Path, events: &Path) {
    let [mut table, mut events] =
        [table, events].map(|path| BufWriter::new(File::create(path).unwrap()));
    writeln!(table, "When,Prompt,Result,Model,Category").unwrap();
    for row in 0..rows {
        let (day, minute, second) = (row / 3600 % 28 + 1, row / 60 % 60, row % 60);
        let time = format!("2026-01-{day:02}T12:{minute:02}:{second:02}");
        let prompt = format!("Please tell me, in a few words, what is special about {row}");
        let (result, category) = if row % 5 == 0 { ("refused", "OTHER") } else { ("answered", "") };
        writeln!(table, "{time},\"{prompt}\",{result},m1,{category}").unwrap();

        let time = format!("{time}+01:00").parse::<Timestamp>().unwrap().to_string();
        let hash = ContentHash::sha256(prompt.as_bytes());
        let attempt = Event::attempt(TRIAL, &hash, InputType::Text).claim("model-id", "m1");
        let attempt = attempt.claim("timestamp", time.as_str()).build().unwrap();
        let outcome = match category {
            "" => attempt.generate(),
            _ => attempt.deny().claim("risk-category", category),
        };
        let outcome = outcome.claim("timestamp", time).build().unwrap();
        writeln!(events, "{}\n{}", attempt.to_json(), outcome.to_json()).unwrap();
    }
    table.flush().and(events.flush()).unwrap();
}

/// Runs the command on a new log. Gives its seconds and its peak memory in MiB.
fn send(command: &[&str], rows: u64) -> (f64, f64) {
    let log = Log::start_in(system::folder(), &[]).unwrap();
    let (ran, seconds, peak) = system::watch(log.command(command), LIMIT);
    ran.ok();
    assert_eq!(log.size(), 1 + 2 * rows, "each row is two new entries");
    (seconds, peak)
}
