//! Running commands.

use std::ffi::OsStr;
use std::fs;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use super::wait_for;

pub const BINARY: &str = env!("CARGO_BIN_EXE_tallylog");

/// The binary with these arguments, and with none of the user's `TALLYLOG_*` and `AWS_*` settings.
pub fn tallylog(args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
    without_settings(BINARY, args)
}

/// The same for another build of it.
pub fn without_settings(
    binary: &str,
    args: impl IntoIterator<Item = impl AsRef<OsStr>>,
) -> Command {
    let mut command = Command::new(binary);
    for (name, _) in std::env::vars_os() {
        if ["TALLYLOG_", "AWS_"].iter().any(|start| name.to_string_lossy().starts_with(start)) {
            command.env_remove(name);
        }
    }
    command.args(args).stdin(Stdio::null());
    command
}

pub trait Run {
    /// Runs to the end.
    fn run(&mut self) -> Ran;
    /// Starts in the background.
    fn start(&mut self) -> Process;
}

#[derive(Debug)]
pub struct Ran {
    /// -1 after a signal.
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

/// It is killed when dropped.
pub struct Process {
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Run for Command {
    fn run(&mut self) -> Ran {
        self.start().wait()
    }

    fn start(&mut self) -> Process {
        let (stdout, stderr) = (NamedTempFile::new().unwrap(), NamedTempFile::new().unwrap());
        self.stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
        let child = self.spawn().unwrap_or_else(|error| panic!("{self:?}: {error}"));
        Process { child, stdout, stderr }
    }
}

impl Ran {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, code, "\nstdout:\n{}\nstderr:\n{}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        self.exits(0)
    }

    /// Asserts that one of the two streams has `text`.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        let found = self.stdout.contains(text) || self.stderr.contains(text);
        assert!(found, "no {text:?} in\nstdout:\n{}\nstderr:\n{}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }
}

impl Process {
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stdout).unwrap()).into_owned()
    }

    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stderr).unwrap()).into_owned()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// The address after "Listening on", or how the process ended without printing one.
    pub fn listening(&mut self) -> Result<String, Ran> {
        wait_for("a server to listen", || {
            let ended = !self.is_running();
            let printed = self.stdout();
            let line =
                printed.split_once("Listening on ").and_then(|(_, rest)| rest.split_once('\n'));
            match line.and_then(|(line, _)| line.split(' ').next()) {
                Some(url) => Some(Ok(url.to_owned())),
                None => ended.then(|| Err(self.wait())),
            }
        })
    }

    /// To the process this is a full disk.
    #[cfg(target_os = "linux")]
    pub fn limit_files_to(&self, bytes: Option<u64>) {
        use rustix::process::{Resource, Rlimit, prlimit};
        let limit = Rlimit { current: bytes, maximum: None };
        prlimit(Pid::from_raw(self.id() as i32), Resource::Fsize, limit).unwrap();
    }

    pub fn signal(&mut self, signal: Signal) {
        if self.is_running() {
            kill_process(Pid::from_child(&self.child), signal).unwrap();
        }
    }

    /// SIGTERM, and waits for the end.
    pub fn stop(&mut self) -> Ran {
        self.signal(Signal::TERM);
        self.wait()
    }

    /// SIGKILL, and waits for the end.
    pub fn kill(&mut self) -> Ran {
        self.signal(Signal::KILL);
        self.wait()
    }

    pub fn wait(&mut self) -> Ran {
        let status = wait_for("a process to end", || self.child.try_wait().unwrap());
        Ran { code: status.code().unwrap_or(-1), stdout: self.stdout(), stderr: self.stderr() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
        if std::thread::panicking() {
            eprintln!("process {} said:\n{}{}", self.id(), self.stdout(), self.stderr());
        }
    }
}
