//! A throwaway PostgreSQL cluster on a free loopback port.
//!
//! The store's tests and the benchmark include this file too, so it uses only `tempfile`.

#![allow(dead_code, reason = "each user needs only some of this")]

use std::fs;
use std::io::Write;
use std::net::TcpListener;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use tempfile::TempDir;

/// PostgreSQL refuses to run as root, so root runs it as `nobody`.
const NOBODY: u32 = 65534;

/// It is stopped and deleted when dropped.
pub struct Cluster {
    programs: PathBuf,
    dir: TempDir,
    user: Option<u32>,
    pub port: u16,
}

impl Cluster {
    /// A running cluster with PostgreSQL's own defaults; `None` if PostgreSQL is not installed.
    pub fn start() -> Option<Self> {
        let programs = programs()?;
        let dir = TempDir::new().expect("a temporary folder");
        let user = (dir.path().metadata().expect("its owner").uid() == 0).then_some(NOBODY);
        chown(dir.path(), user, user).expect("to hand the folder over");
        let mut cluster = Self { programs, dir, user, port: 0 };
        let initdb =
            ["-D", "data", "-U", "tallylog", "-A", "trust", "-E", "UTF8", "--no-locale", "-N"];
        cluster.run("initdb", &initdb).expect("initdb");
        cluster.configure("listen_addresses = '127.0.0.1'\nunix_socket_directories = ''");
        // Another process can take a port between its choice and its use.
        for _ in 0..5 {
            let free = TcpListener::bind("127.0.0.1:0").and_then(|socket| socket.local_addr());
            cluster.port = free.expect("a free port").port();
            cluster.configure(&format!("port = {}", cluster.port));
            if cluster.try_resume().is_ok() {
                return Some(cluster);
            }
        }
        panic!("PostgreSQL does not start: {}", cluster.log());
    }

    /// For a `static`, which is never dropped: it is stopped and deleted when this process ends.
    pub fn until_exit(self) -> &'static Self {
        let script = r#"read -r _; "$0" stop -D data -m immediate; rm -rf "$PWD""#;
        let mut command = Command::new("sh");
        command.args(["-c", script]).arg(self.programs.join("pg_ctl")).current_dir(&self.dir);
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0);
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        // The pipe stays open, and the script waits, for as long as the process lives.
        std::mem::forget(command.spawn().expect("a shell"));
        Box::leak(Box::new(self))
    }

    /// Makes an empty database, and gives its URL.
    pub fn database(&self, name: &str) -> String {
        self.sql("postgres", &format!("CREATE DATABASE {name}"));
        self.url(name)
    }

    pub fn url(&self, database: &str) -> String {
        format!("postgres://tallylog@127.0.0.1:{}/{database}", self.port)
    }

    /// Runs `sql`, and gives the rows as text.
    pub fn sql(&self, database: &str, sql: &str) -> String {
        let ran =
            self.run("psql", &["-XAtq", "-v", "ON_ERROR_STOP=1", "-c", sql, &self.url(database)]);
        ran.unwrap_or_else(|said| panic!("{sql}: {said}"))
    }

    /// Adds lines to `postgresql.conf`, for the next start.
    pub fn configure(&self, lines: &str) {
        let file = fs::File::options().append(true).open(self.path("data/postgresql.conf"));
        file.and_then(|mut file| writeln!(file, "{lines}")).expect("to write postgresql.conf");
    }

    /// Writes a file that only the cluster's user can read.
    pub fn write(&self, name: &str, contents: &str) -> PathBuf {
        let path = self.path(name);
        fs::write(&path, contents)
            .and_then(|()| fs::set_permissions(&path, fs::Permissions::from_mode(0o600)))
            .and_then(|()| chown(&path, self.user, self.user))
            .expect("to write a file for PostgreSQL");
        path
    }

    /// Ends it as a crash would: the next start recovers from the write-ahead log.
    pub fn crash(&self) {
        self.run("pg_ctl", &["stop", "-D", "data", "-m", "immediate"]).expect("to stop PostgreSQL");
    }

    pub fn resume(&self) {
        self.try_resume().unwrap_or_else(|said| panic!("{said}{}", self.log()));
    }

    pub fn restart(&self) {
        self.crash();
        self.resume();
    }

    fn try_resume(&self) -> Result<String, String> {
        self.run("pg_ctl", &["start", "-D", "data", "-l", "log", "-t", "120"])
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    fn run(&self, program: &str, args: &[&str]) -> Result<String, String> {
        let mut command = Command::new(self.programs.join(program));
        command.args(args).current_dir(&self.dir).stdin(Stdio::null());
        command.env_clear().env("LC_ALL", "C");
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        let output = command.output().map_err(|error| error.to_string())?;
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim().to_owned();
        if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.run("pg_ctl", &["stop", "-D", "data", "-m", "immediate"]).ok();
    }
}

/// The folder of PostgreSQL's programs: on the `PATH`, or where Debian puts them.
fn programs() -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let versions = Path::new("/usr/lib/postgresql").read_dir().into_iter().flatten().flatten();
    let mut folders =
        versions.map(|version| version.path().join("bin")).chain(std::env::split_paths(&path));
    folders
        .find(|folder| ["initdb", "pg_ctl", "psql"].iter().all(|name| folder.join(name).is_file()))
}
