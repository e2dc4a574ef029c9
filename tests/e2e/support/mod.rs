//! What the tests share: the binary, a running log, and the parts from outside.

mod forgetting;
mod http;
mod log;
mod outside;
mod process;

use std::time::{Duration, Instant};

pub use forgetting::files_with;
pub use http::{Mock, Reply, block_on, http};
pub use log::{Log, TRIAL, attempt, pair};
pub use outside::{program, python, repository, skip, vectors};
pub use process::{BINARY, Process, Ran, Run, tallylog, without_settings};

/// Far more than anything takes, so that a loaded machine fails no test.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Asks until there is an answer.
#[track_caller]
pub fn wait_for<T>(what: &str, mut ask: impl FnMut() -> Option<T>) -> T {
    let (started, mut pause) = (Instant::now(), Duration::from_millis(2));
    loop {
        if let Some(answer) = ask() {
            return answer;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(100));
    }
}
