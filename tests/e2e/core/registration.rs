use crate::support::{Log, TRIAL, pair};

#[test]
fn a_receipt_outlives_a_restart() {
    let mut log = Log::start();
    let [attempt, _] = pair(TRIAL, &log.trial_key());
    log.write("a.cose", log.register(&attempt).statement.to_bytes());
    log.restart();
    log.cli(&["verify", "a.cose"]).ok().says("entry 1 of 2");
    assert_eq!(log.register(&attempt).inclusion.index, 1);
}
