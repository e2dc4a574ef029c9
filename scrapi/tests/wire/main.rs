//! The wire types, and each check that they make failing.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod keys;
mod log;
mod notices;
mod policy;
mod receipts;
mod statements;

#[track_caller]
fn fails<T>(result: Result<T, tallylog_scrapi::Error>, cause: &str) {
    let error =
        result.err().unwrap_or_else(|| panic!("expected an error with {cause:?}")).to_string();
    assert!(error.contains(cause), "no {cause:?} in: {error}");
}

fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(9943);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
