//! Times, numbers and claims.

use serde_json::json;
use tallylog_evidence::refusal::{ContentHash, Kind};
use tallylog_tables::{DateOrder, RepeatedHour, propose};

use super::*;

/// The time of the first of these rows.
fn time_of(times: &[&str], mapping: Mapping) -> Result<Vec<Value>, String> {
    let rows: String = times.iter().map(|time| format!("{time};a;\n")).collect();
    let events = read_with(format!("when;prompt;outcome\n{rows}"), &Layout::default(), mapping)?;
    Ok(vec![events[0]["timestamp"].clone()])
}

#[test]
fn times_are_read_in_their_ordinary_spellings() {
    for time in [
        "2026-01-29T14:03:45",
        "2026-01-29 14:03:45,000",
        "2026/01/29 08:03:45 -05:00",
        "29.01.2026 14:03:45",
        "1/29/2026 2:03:45 PM",
        "29-Jan-26 14:03:45",
        "January 29, 2026 2:03:45 pm",
        "46051,58594",
        "20260129140345",
        "1769691825",
        "1769691825000",
        "1769691825000000000",
    ] {
        assert_eq!(
            time_of(&[time], mapping(&[])),
            Ok(vec![json!("2026-01-29T13:03:45Z")]),
            "{time}"
        );
    }
    let summer = time_of(&["2025-07-01 12:00:00.25"], mapping(&[]));
    assert_eq!(summer.unwrap(), ["2025-07-01T10:00:00.250000Z"]);
    let apart = "day,when,prompt,outcome\n29.01.2026,14:03,a,\n";
    let apart = read_with(apart, &Layout::default(), mapping(&[("date", "day")]));
    assert_eq!(apart.unwrap()[0]["timestamp"], "2026-01-29T13:03:00Z");
}

#[test]
fn an_ambiguous_time_names_the_flag_that_settles_it() {
    for (time, words) in [
        ("03/04/2025 10:00", "--date-order"),
        ("25/01/29 10:00", "--date-order"),
        ("2025-10-26 02:30", "--repeated-hour"),
        ("2025-03-30 02:30", "never occurred"),
        ("2025-03-30 12:30 IST", "several offsets"),
        ("2025-03-30", "time of day"),
        ("1.76969E+12", "time of day"),
        ("2125-03-30 12:30", "future"),
    ] {
        assert_refused(time_of(&[time], mapping(&[])), &["row 2 when", words]);
    }
    let mut settled = mapping(&[]);
    settled.clock = Default::default();
    assert_refused(time_of(&["2025-04-03 10:00"], settled.clone()), &["--zone"]);
    assert!(["EST", "Mars/Olympus"].iter().all(|zone| settled.clock.set_zone(zone).is_err()));
    settled.clock.set_zone("-03:30").unwrap();
    settled.clock.date_order = Some(DateOrder::MonthFirst);
    assert_eq!(time_of(&["3/4/25 10:00"], settled.clone()).unwrap(), ["2025-03-04T13:30:00Z"]);
    settled.clock.set_zone("Europe/Berlin").unwrap();
    settled.clock.repeated_hour = Some(RepeatedHour::Later);
    assert_eq!(time_of(&["2025-10-26 02:30"], settled).unwrap(), ["2025-10-26T01:30:00Z"]);

    let dates = ["03/04/2025 10:00", "25/04/2025 10:00", "04/25/2025 10:00"];
    assert_eq!(time_of(&dates[..2], mapping(&[])).unwrap(), ["2025-04-03T08:00:00Z"]);
    assert_refused(time_of(&dates, mapping(&[])), &["row 4", "the day first"]);
}

#[test]
fn each_claim_goes_on_its_own_event_and_content_only_as_a_keyed_hash() {
    let names = ["id", "user", "score", "human_override", "output", "tenant"];
    let mut mapping = mapping(&names.map(|name| (name, name)));
    mapping.secret = Some(b"secret".to_vec());
    mapping.outcome("OK", Some(Kind::Generate));
    let read = |rows: &str| {
        let file = format!("when;prompt;outcome;{};unmapped\n{rows}", names.join(";"));
        read_with(file, &Layout::default(), mapping.clone())
    };
    let events =
        read("1769691825;p;deny;r1;ann;0,85;Yes;;t;kept\n1769691825;p;ok;r2;;7%;;o;;kept").unwrap();
    let keyed =
        |text: &str| json!(ContentHash::hmac_sha256(b"secret", text.as_bytes()).to_string());
    let claims = [
        (0, "event-id"),
        (0, "tenant"),
        (1, "risk-score"),
        (1, "human-override"),
        (3, "risk-score"),
    ];
    assert_eq!(
        json!(claims.map(|(at, claim)| &events[at][claim])),
        json!(["r1", "t", 0.85, true, null])
    );
    let hashes = [&events[0]["prompt-hash"], &events[0]["actor-hash"], &events[3]["output-hash"]];
    assert_eq!(hashes.map(Value::clone), ["p", "ann", "o"].map(keyed));
    assert!(!json!(events).to_string().contains("kept"));

    assert_refused(read("1769691825;p;deny;r1;;85;;;;"), &["row 2 score", "0 to 1"]);
    assert_refused(read("1769691825;p;;1,23457E+17;;;;;;"), &["row 2 id", "rounded"]);
    assert_refused(read(&"1769691825;p;;r1;;;;;;\n".repeat(2)), &["row 3 id", "earlier row"]);
}

#[test]
fn no_mapping_publishes_content_and_none_is_proposed_that_could() {
    for (claim, column) in
        [("note", "PROMPT"), ("email", "who"), ("outptu", "Answer"), ("id", "E-mail")]
    {
        let refusal = mapping(&[]).map(claim, column).unwrap_err().to_string();
        assert!(refusal.contains("for good"), "{refusal}");
    }
    let columns = ["Date", "Time", "Question", "Reason", "Model", "Request ID"].map(String::from);
    let expected = json!([
        ["time", "Time"],
        ["prompt", "Question"],
        ["outcome", null],
        ["date", "Date"],
        ["id", "Request ID"],
        ["model-id", "Model"]
    ]);
    assert_eq!(json!(propose(&columns)), expected);
}
