//! `tallylog import`. The crate `tallylog-tables` tests the forms of file.

use std::fs::{self, File};

use serde_json::json;

use super::words;
use crate::support::{Log, Ran, Run};

const HEADER: &str = "When;Prompt;Result;Customer\n";
const REFUSED: &str = "29.01.2026 14:03;a secret wish;Blocked;Ann\n";
const OPEN: &str = "29.01.2026 14:05;hello;;Ann\n";
const MAP: &str = "--map time=when --map prompt=prompt --map outcome=result --zone Europe/Berlin \
                   --outcome blocked=DENY";

fn import(log: &Log, rows: &[&str], flags: &str) -> Ran {
    log.write("t.csv", format!("{HEADER}{}", rows.concat()));
    log.cli(&words(format!("import t.csv {MAP} {flags}").trim()))
}

#[test]
fn a_table_is_registered_once_and_its_prompts_can_be_looked_up() {
    let log = Log::start();
    let (before, rows) = (log.size(), [REFUSED, REFUSED, OPEN]);
    log.write("secret", "s3cret\n");
    let preview = import(&log, &rows, "--prompt-secret secret --dry-run --json").ok();
    assert_eq!((&preview.json()["would_send"], log.size()), (&json!(5), before));
    assert!(!preview.stdout.contains("wish") && !preview.stdout.contains("Ann"));
    import(&log, &rows, "--prompt-secret secret").ok().says("5 registered, 0 already");
    assert_eq!(fs::read_dir(log.path("tallylog-receipts")).unwrap().count(), 5);

    let closed = OPEN.replace(";;", ";answered;");
    let flags = format!("--prompt-secret secret --token {}", log.trial_token());
    import(&log, &[&closed, REFUSED, REFUSED], &flags).ok().says("1 registered, 5 already");
    log.write("prompt.txt", "a secret wish\n");
    let audit =
        log.cli(&words("audit --json --prompt prompt.txt --prompt-secret secret")).ok().json();
    assert_eq!(audit["counts"], json!({ "ATTEMPT": 3, "DENY": 2, "GENERATE": 1, "ERROR": 0 }));
    assert_eq!(audit["prompt_matches"].as_array().unwrap().len(), 2);
    assert_eq!(log.cli(&words("audit --json --from 2026-02-01")).ok().json()["late"], 3);
    let id = preview.json()["results"][0]["event_id"].take();
    log.cli(&["record", id.as_str().unwrap(), "--out", "record.json"]).ok();
}

#[test]
fn a_row_that_has_changed_since_it_was_imported_is_held_back() {
    let log = Log::start();
    import(&log, &[REFUSED, OPEN], "").ok();
    let size = log.size();
    import(&log, &[&REFUSED.replace("Blocked", "error")], "").exits(2).says("row 2: ERROR");
    let closed = OPEN.replace(";;", ";answered;");
    import(&log, &[&closed], "--map actor=customer").exits(2).says("2 not registered");
    assert_eq!(log.size(), size);
}

#[test]
fn nothing_is_sent_unless_every_row_reads_and_like_faults_are_told_once() {
    let log = Log::start();
    let (before, odd) = (log.size(), REFUSED.replace("Blocked", "maybe").repeat(2400));
    let ran = import(&log, &[&REFUSED.repeat(600), &odd], "").exits(2);
    let ran = ran.says("row 602, column \"Result\": \"maybe\" is no known").says("2399 more");
    assert_eq!((ran.stderr.lines().count(), log.size()), (4, before));
    let fault = import(&log, &[&odd], "--json").exits(2).json();
    assert_eq!(
        (&fault["unreadable_rows"], &fault["faults"][0]["rows"][0]),
        (&json!(2400), &json!(2))
    );
    import(&log, &[], "").exits(2).says("no row");
}

#[test]
fn without_a_mapping_it_proposes_one_that_is_safe_to_paste() {
    let log = Log::start();
    let table = log.write("t.csv", format!("Report\n\nWhen;`Prompt`';Result;Customer\n{OPEN}"));
    let proposed = "import t.csv --map time=When --map 'prompt=`Prompt`'\\''' --map outcome=Result";
    log.cli(&words("import t.csv")).exits(2).says("header in row 3").says(proposed);
    let piped = log.command(words("import - --json")).stdin(File::open(table).unwrap()).run();
    assert_eq!(piped.json()["columns"][3], "Customer");
    log.cli(&words("register t.csv")).exits(2).says("`tallylog import`");
}
