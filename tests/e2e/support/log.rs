//! A real `tallylog serve` in a folder of its own.

use std::ffi::OsStr;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use tallylog_client::{Client, Endpoint, Entry};
use tallylog_evidence::refusal::{ContentHash, Event, InputType};
use tallylog_scrapi::{
    Algorithm, Issuer, Policy, PolicyChange, Role, Signer, SigningKey, Statement, Trust, token,
};
use tallylog_server::{DataDir, Keyring};
use tempfile::TempDir;

use super::{BINARY, Process, Ran, Reply, Run, block_on, http, tallylog, without_settings};

pub const TRIAL: &str = DataDir::TRIAL_ISSUER;

pub struct Log {
    pub process: Process,
    pub url: String,
    /// The working directory of the server and of [`Log::cli`]. It holds `tallylog-data`.
    pub dir: TempDir,
    binary: String,
    args: Vec<String>,
}

impl Log {
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    pub fn start_with(args: &[&str]) -> Self {
        Self::start_in(TempDir::new().unwrap(), args).unwrap()
    }

    pub fn with_config(toml: &str) -> Self {
        let dir = TempDir::new().unwrap();
        fs::write(dir.path().join("tallylog.toml"), toml).unwrap();
        Self::start_in(dir, &["--config", "tallylog.toml"]).unwrap()
    }

    /// Serves what `dir` holds, or says how the server refused.
    pub fn start_in(dir: TempDir, args: &[&str]) -> Result<Self, Ran> {
        Self::start_build(BINARY, dir, args)
    }

    /// The same with another build as the server.
    pub fn start_build(binary: &str, dir: TempDir, args: &[&str]) -> Result<Self, Ran> {
        let args: Vec<String> = args.iter().map(ToString::to_string).collect();
        let (process, url) = serve(binary, &dir, &args, "127.0.0.1:0")?;
        Ok(Self { process, url, dir, binary: binary.into(), args })
    }

    /// Stops the server if it runs, and starts it again on the same port.
    pub fn restart(&mut self) {
        self.try_restart().unwrap();
    }

    pub fn try_restart(&mut self) -> Result<(), Ran> {
        self.process.stop();
        (self.process, self.url) =
            serve(&self.binary, &self.dir, &self.args, self.url.split_once("://").unwrap().1)?;
        Ok(())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Writes a file for [`Log::cli`] to read.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        fs::write(self.path(name), contents).unwrap();
        self.path(name)
    }

    pub fn data(&self) -> DataDir {
        DataDir::new(self.path("tallylog-data"))
    }

    /// The binary, with defaults that lead to this log.
    pub fn command(&self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
        let mut command = tallylog(args);
        command.current_dir(&self.dir).env("TALLYLOG_URL", &self.url);
        command
    }

    pub fn cli(&self, args: &[&str]) -> Ran {
        self.command(args).run()
    }

    pub fn get(&self, path: &str) -> Reply {
        Reply::to(http().get(format!("{}{path}", self.url)))
    }

    pub fn post(&self, path: &str, content_type: &str, body: impl Into<Vec<u8>>) -> Reply {
        Reply::to(self.posting(path, content_type, body))
    }

    /// A POST to which headers can be added.
    pub fn posting(
        &self,
        path: &str,
        content_type: &str,
        body: impl Into<Vec<u8>>,
    ) -> reqwest::blocking::RequestBuilder {
        http()
            .post(format!("{}{path}", self.url))
            .header("content-type", content_type)
            .body(body.into())
    }

    pub fn trust(&self) -> Trust {
        Trust::parse(&fs::read(self.data().trust_file()).unwrap()).unwrap()
    }

    pub fn trial_key(&self) -> SigningKey {
        SigningKey::from_pem(&fs::read(self.data().trial_key()).unwrap()).unwrap()
    }

    pub fn trial_token(&self) -> String {
        fs::read_to_string(self.data().trial_token()).unwrap().trim().to_owned()
    }

    /// A client that has the auditor's token.
    pub fn client(&self) -> Client {
        self.client_with(&fs::read_to_string(self.data().auditor_token()).unwrap())
    }

    pub fn client_with(&self, token: &str) -> Client {
        let endpoint = Endpoint::new(&self.url).unwrap().with_timeout(super::PATIENCE);
        Client::new(endpoint.with_token(token).unwrap(), self.trust())
    }

    pub fn size(&self) -> u64 {
        self.get("/healthz").is(200).json()["size"].as_u64().unwrap()
    }

    #[track_caller]
    pub fn register(&self, statement: &Statement) -> Entry {
        block_on(self.client().register(statement)).unwrap()
    }

    #[track_caller]
    pub fn register_all(&self, statements: &[Statement]) -> Vec<Entry> {
        block_on(self.client().register_all(statements))
            .into_iter()
            .collect::<Result<_, _>>()
            .unwrap()
    }

    pub fn policy(&self) -> Policy {
        let client = self.client();
        block_on(async { client.policy(&client.head().await?).await }).unwrap().0
    }

    /// The next policy statement, not yet registered.
    pub fn change_issuer(&self, name: &str, issuer: Option<Issuer>) -> Statement {
        let mut change = PolicyChange::default();
        change.issuers.insert(name.to_owned(), issuer);
        self.sign_change(change)
    }

    /// The same for any change.
    pub fn sign_change(&self, change: PolicyChange) -> Statement {
        let policy = self.policy();
        let operator = policy.log_keys().active(Role::Operator);
        let operator = Keyring::open(self.data().path()).signer(Role::Operator, operator).unwrap();
        change.sign_next(&policy, &*operator).unwrap()
    }

    /// Adds an issuer with a new key and a token.
    pub fn add_issuer(&self, name: &str, algorithm: Algorithm) -> (SigningKey, String) {
        let (key, token) = (SigningKey::generate(algorithm).unwrap(), token::generate().unwrap());
        let mut issuer = Issuer::default();
        issuer.keys.push(key.public_key().clone().into());
        issuer.tokens.push(token::hash(&token));
        self.register(&self.change_issuer(name, Some(issuer)));
        (key, token)
    }
}

/// A new ATTEMPT.
pub fn attempt(issuer: &str) -> Event {
    Event::attempt(issuer, &ContentHash::sha256(b"a prompt"), InputType::Text).build().unwrap()
}

/// A new ATTEMPT and its DENY, signed.
pub fn pair(issuer: &str, key: &SigningKey) -> [Statement; 2] {
    let attempt = attempt(issuer);
    let deny = attempt.deny().claim("risk-category", "OTHER").build().unwrap();
    [attempt, deny].map(|event| event.sign(key).unwrap())
}

fn serve(
    binary: &str,
    dir: &TempDir,
    args: &[String],
    listen: &str,
) -> Result<(Process, String), Ran> {
    let mut process = without_settings(binary, ["serve"])
        .env("TALLYLOG_LISTEN", listen)
        .args(args)
        .current_dir(dir)
        .start();
    process.listening().map(|url| (process, url))
}
