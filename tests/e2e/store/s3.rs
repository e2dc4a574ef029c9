//! A real S3 server on loopback: versitygw, with its buckets in a folder.

use std::fs;
use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use base64::prelude::{BASE64_STANDARD, Engine};
use tallylog_scrapi::sha256;
use tempfile::{NamedTempFile, TempDir};

use crate::support::{BINARY, Process, Run, program, wait_for};

const KEY: [&str; 2] = ["tallylog-test", "a-secret-for-tests"];

pub struct S3 {
    pub process: Process,
    pub dir: TempDir,
    address: String,
}

impl S3 {
    pub fn start() -> Option<Self> {
        program("versitygw").and(program("curl"))?;
        let dir = TempDir::new().unwrap();
        for name in ["buckets", "versions", "metadata"] {
            fs::create_dir(dir.path().join(name)).unwrap();
        }
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
        Some(Self { process: serve(dir.path(), &address), dir, address })
    }

    pub fn restart(&mut self) {
        self.process.kill();
        self.process = serve(self.dir.path(), &self.address);
    }

    pub fn variables(&self) -> [(&str, String); 5] {
        variables(&format!("http://{}", self.address))
    }

    pub fn binary(&self) -> String {
        binary(self.dir.path(), &format!("http://{}", self.address))
    }

    /// A signed PUT, as a bucket's owner would send it.
    pub fn put(&self, path: &str, headers: &[&str], body: impl AsRef<[u8]>) {
        let (digest, mut file) = (sha256(body.as_ref()), NamedTempFile::new().unwrap());
        file.write_all(body.as_ref()).unwrap();
        let body = &format!("@{}", file.path().display());
        let mut curl = Command::new("curl");
        curl.args([
            "-sS",
            "--fail-with-body",
            "--noproxy",
            "*",
            "-X",
            "PUT",
            "--data-binary",
            body,
        ]);
        curl.args(["--aws-sigv4", "aws:amz:us-east-1:s3", "--user", &KEY.join(":")]);
        let sums = [
            format!("x-amz-content-sha256: {}", hex::encode(digest)),
            format!("x-amz-checksum-sha256: {}", BASE64_STANDARD.encode(digest)),
        ];
        for header in headers.iter().copied().chain(sums.iter().map(String::as_str)) {
            curl.args(["-H", header]);
        }
        curl.arg(format!("http://{}/{path}", self.address)).run().ok();
    }
}

fn serve(dir: &Path, address: &str) -> Process {
    let mut command = Command::new(program("versitygw").unwrap());
    command
        .env_clear()
        .args(["--port", address, "--access", KEY[0], "--secret", KEY[1], "--quiet"]);
    command.args(["posix", "--versioning-dir"]).arg(dir.join("versions"));
    command.arg("--sidecar").arg(dir.join("metadata")).arg(dir.join("buckets"));
    let mut process = command.start();
    wait_for("versitygw to listen", || {
        assert!(process.is_running(), "{}{}", process.stdout(), process.stderr());
        TcpStream::connect(address).ok()
    });
    process
}

fn variables(url: &str) -> [(&'static str, String); 5] {
    [
        ("AWS_ACCESS_KEY_ID", KEY[0].into()),
        ("AWS_SECRET_ACCESS_KEY", KEY[1].into()),
        ("AWS_ENDPOINT_URL", url.into()),
        ("AWS_ALLOW_HTTP", "true".into()),
        ("NO_PROXY", "127.0.0.1".into()),
    ]
}

/// Writes a command into `dir` that runs the binary against the S3 server at `url`.
pub fn binary(dir: &Path, url: &str) -> String {
    let path: PathBuf = dir.join("tallylog");
    let set = variables(url).map(|(name, value)| format!("{name}={value}")).join(" ");
    // Written by another process: a fork of this one could hold the file open while it is run.
    let write = format!("#!/bin/sh\n{set} exec '{BINARY}' \"$@\"");
    Command::new("sh").args(["-c", "echo \"$0\" >\"$1\"", &write]).arg(&path).run().ok();
    fs::set_permissions(&path, fs::Permissions::from_mode(0o700)).unwrap();
    path.display().to_string()
}
