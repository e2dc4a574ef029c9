//! The body of every fuzz binary: the target that has the binary's name.

#![no_main]

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use tallylog_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let found = TARGETS.iter().find(|target| target.name == env!("CARGO_BIN_NAME"));
    found.expect("a target with the binary's name")
});

libfuzzer_sys::fuzz_target!(init: sow(), |input: &[u8]| {
    (TARGET.check)(input);
});

/// Runs before libFuzzer reads the corpus.
fn sow() {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(TARGET.name);
    fs::create_dir_all(&corpus).expect("a writable checkout");
    for (number, seed) in (TARGET.seeds)().iter().enumerate() {
        fs::write(corpus.join(format!("seed-{number}")), seed).expect("a writable checkout");
    }
}
