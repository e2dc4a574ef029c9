//! Parts from outside the repository. A test that lacks one is skipped, except in CI.
//!
//! Every crate's tests include this file, so it uses only the standard library.

#![allow(dead_code, reason = "each test binary needs only some of these")]

use std::io::Write;
use std::path::{Path, PathBuf};

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

/// Says that the running test is skipped for lack of `part`, or fails it if `CI=true`.
pub fn skip<T>(part: &str) -> Option<T> {
    assert!(std::env::var("CI").as_deref() != Ok("true"), "{part} is missing, and CI=true");
    say_skipped(part)
}

/// Written past the test harness, which would hide it.
fn say_skipped<T>(part: &str) -> Option<T> {
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    writeln!(std::io::stderr(), "SKIPPED {test}: {part} is missing").ok();
    None
}

/// A file or folder under `../shared/vectors`. That folder holds other people's files and no clone
/// has it, so even CI may lack it. Where it is there, CI fails if it lacks `path`.
pub fn vectors(path: &str) -> Option<PathBuf> {
    let folder = repository().join("../shared/vectors");
    if !folder.exists() {
        return say_skipped("../shared/vectors");
    }
    let found = folder.join(path).canonicalize().ok();
    found.or_else(|| skip(&format!("../shared/vectors/{path}")))
}

/// A program on the `PATH`.
pub fn program(name: &str) -> Option<PathBuf> {
    let folders = std::env::var_os("PATH").unwrap_or_default();
    let found =
        std::env::split_paths(&folders).map(|folder| folder.join(name)).find(|path| path.is_file());
    found.or_else(|| skip(name))
}

/// The interpreter that has `tests/interop/requirements.txt`. Its packages' commands are beside it.
pub fn python() -> Option<PathBuf> {
    let found =
        Some(repository().join("tests/interop/.venv/bin/python")).filter(|path| path.exists());
    found.or_else(|| skip("the Python environment that tests/run makes"))
}
