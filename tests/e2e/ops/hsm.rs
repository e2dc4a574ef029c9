//! Keys in a PKCS#11 module, with SoftHSM as the module.

use std::fs;
use std::path::Path;
use std::process::Command;

use tallylog_scrapi::{Algorithm, Role, Signer, SigningKey};
use tempfile::TempDir;

use super::{COSE, invalid_entries, keep, post_bare, statement};
use crate::support::{Log, Process, Ran, Run, TRIAL, program, skip, tallylog};

const MODULE: &str = "/usr/lib/softhsm/libsofthsm2.so";
const PIN: &str = "pin-8642";

struct Token(TempDir);

impl Token {
    fn new() -> Option<Self> {
        program("softhsm2-util")?;
        if !Path::new(MODULE).exists() {
            return skip(MODULE);
        }
        let token = Self(TempDir::new().unwrap());
        let folder = token.0.path();
        fs::write(folder.join("conf"), format!("directories.tokendir = {}\n", folder.display()))
            .unwrap();
        fs::write(folder.join("pin"), format!("{PIN}\r\n")).unwrap();
        token.util(&["--init-token", "--free", "--label", "the log", "--so-pin", "0000"]);
        Some(token)
    }

    fn util(&self, args: &[&str]) {
        self.with(Command::new("softhsm2-util").args(args).args(["--pin", PIN])).wait().ok();
    }

    fn with(&self, command: &mut Command) -> Process {
        command.env("SOFTHSM2_CONF", self.0.path().join("conf")).start()
    }

    /// Gives the URI and the kid of a new key, of which no copy stays outside the token.
    fn add(&self, label: &str, algorithm: Algorithm) -> (String, String) {
        self.import(label, &SigningKey::generate(algorithm).unwrap())
    }

    /// Deletes SoftHSM's file for each key.
    fn lose_keys(&self) {
        let list = |folder: &Path| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
        for path in list(&list(self.0.path()).find(|path| path.is_dir()).unwrap()) {
            if path.extension().is_some_and(|end| end == "object")
                && !path.ends_with("token.object")
            {
                fs::remove_file(path).unwrap();
            }
        }
    }

    fn import(&self, label: &str, key: &SigningKey) -> (String, String) {
        let path = self.0.path().join("key");
        fs::write(&path, key.to_pem().unwrap()).unwrap();
        let id = hex::encode(label);
        self.util(&[
            "--import",
            path.to_str().unwrap(),
            "--token",
            "the log",
            "--label",
            label,
            "--id",
            &id,
        ]);
        fs::remove_file(path).unwrap();
        let pin = self.0.path().join("pin");
        let query = format!("module-path={MODULE}&pin-source=file:{}", pin.display());
        (
            format!("pkcs11:token=the%20log;object={label}?{query}"),
            key.public_key().kid().to_owned(),
        )
    }

    fn serve(&self, dir: &TempDir, args: &[&str]) -> Result<(Process, String), Ran> {
        let mut serve = tallylog(["serve", "--listen", "127.0.0.1:0", "--log-level", "debug"]);
        let mut process = self.with(serve.args(args).current_dir(dir));
        process.listening().map(|url| (process, url))
    }

    /// Starts the log's server again, now with this token in reach.
    fn restart(&self, log: &mut Log, args: &[&str]) -> Result<(), Ran> {
        log.process.stop();
        (log.process, log.url) = self.serve(&log.dir, args)?;
        Ok(())
    }
}

#[test]
fn a_log_signs_with_keys_that_stay_in_the_module() {
    let Some(token) = Token::new() else { return };
    let (first, first_kid) = token.add("first", Algorithm::Es256);
    let mut log = Log::start();
    log.process.stop();
    fs::remove_dir_all(log.data().path()).unwrap();
    token.restart(&mut log, &["--receipt-key", &first]).unwrap();
    assert_eq!(log.trust().log_keys().unwrap().active(Role::Receipt).kid(), first_kid);
    keep(&log, "first.cose");
    log.cli(&["key", "rotate"]).exits(2).says("name the next one with --key");

    for role in [Role::Operator, Role::Gateway, Role::Receipt] {
        let (uri, kid) = token.add(&role.to_string(), role.algorithm());
        let rotate = ["key", "rotate", "--role", &role.to_string(), "--key", &uri];
        token.with(&mut log.command(rotate)).wait().ok().says(&kid);
        assert!(!log.data().path().join(format!("keys/{role}-{kid}.pem")).exists());
    }
    post_bare(&log, TRIAL, &log.trial_token()).is(201);
    assert!(!log.process.stderr().contains(PIN));
    token.restart(&mut log, &[]).unwrap();
    keep(&log, "second.cose");
    log.cli(&["verify", "first.cose"]).ok();
    log.cli(&["verify", "second.cose"]).ok();
    assert_eq!(invalid_entries(&log), [0; 0]);

    fs::write(token.0.path().join("pin"), "pin-1111").unwrap();
    let refused = token.restart(&mut log, &[]).unwrap_err().exits(2).says("refused the PIN");
    assert!(!refused.stderr.contains("pin-1111"));
}

#[test]
fn a_uri_that_leads_to_no_fit_key_is_explained_without_its_pin() {
    let Some(token) = Token::new() else { return };
    let log = Log::start();
    token.add("p256", Algorithm::Es256);
    token.add("p384", Algorithm::Es384);
    token.add("ed", Algorithm::EdDsa);
    let right = format!("pkcs11:object=p256?module-path={MODULE}&pin-value={PIN}");
    for (from, to, cause) in [
        ("p256", "absent", "fits 0 private keys"),
        ("p256", "p384", "neither a P-256 nor an Ed25519"),
        ("p256", "ed", "must be for ES256"),
        ("p256", "p256;token=other", "fits 0 tokens"),
        ("object=p256", "", "names no key"),
        ("pin-value", "pin", "unknown attribute in place 3"),
        ("pin-value=", "pin-value=x", "refused the PIN"),
        ("pin-value", "pin-source", "absolute path"),
        ("2.so", "9.so", "cannot be used"),
        ("pkcs11:", "pkcs:", "pkcs11:"),
    ] {
        let rotate = ["key", "rotate", "--key", &right.replace(from, to)];
        let ran = token.with(&mut log.command(rotate)).wait().exits(2).says(cause);
        assert!(!ran.stderr.contains(PIN), "{ran:?}");
    }
    assert_eq!(log.size(), 1);
}

#[test]
fn a_module_that_comes_back_is_used_again_but_a_refused_pin_is_not() {
    let Some(token) = Token::new() else { return };
    let key = SigningKey::generate(Algorithm::Es256).unwrap();
    let (uri, _) = token.import("key", &key);
    let mut log = Log::start();
    token.restart(&mut log, &[]).unwrap();
    token.with(&mut log.command(["key", "rotate", "--key", &uri])).wait().ok();
    let register = || log.post("/entries", COSE, statement(&log).logged()).status;
    let register_without_the_key = || {
        token.lose_keys();
        assert_eq!(register(), 503);
        log.get("/healthz").refuses(503, "receipt key");
        token.import("key", &key);
    };

    register_without_the_key();
    let healthy = crate::support::wait_for("health", || {
        Some(log.get("/healthz")).filter(|r| r.status == 200)
    });
    assert_eq!(healthy.json()["size"], 2);
    assert_eq!(register(), 201);

    fs::write(token.0.path().join("pin"), "pin-1111").unwrap();
    register_without_the_key();
    fs::write(token.0.path().join("pin"), PIN).unwrap();
    assert_eq!(register(), 503);
    assert!(log.process.stderr().contains("refused the PIN"));
}
