//! Who may read, and where secrets go.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use tallylog_scrapi::Statement;

use super::post_bare;
use crate::support::{Log, Reply, Run, TRIAL, http, tallylog};

const MARK: &str = "only-for-auditors";

fn get_as(log: &Log, path: &str, token: &str) -> Reply {
    Reply::to(http().get(format!("{}{path}", log.url)).bearer_auth(token))
}

fn private_log() -> (Log, Statement) {
    let log = Log::start_with(&["--private"]);
    log.cli(&["issuer", "add", MARK, "--key", "tallylog-data/trial-issuer.pem"]).ok();
    let statement = crate::support::attempt(MARK).sign(&log.trial_key()).unwrap();
    log.register(&statement);
    log.cli(&["key", "rotate"]).ok();
    (log, statement)
}

fn reveals(reply: &Reply) -> bool {
    let mut forms = vec![MARK.to_owned(), hex::encode(MARK)];
    forms.extend((0..3).map(|skip| BASE64_STANDARD.encode(&MARK[skip..skip + 12])));
    forms.iter().any(|form| reply.text().contains(form))
}

#[test]
fn statements_of_a_private_log_need_an_auditors_token() {
    let (log, statement) = private_log();
    assert!(log.process.stdout().contains("private: reading them needs"));
    let auditor = log.cli(&["auditor", "token", "regulator"]).ok().stdout;
    let by_digest = format!("/entries/{}/statement", hex::encode(statement.digest()));
    let by_subject = format!("/statements?subject={}", statement.subject().unwrap());
    let routes = [
        "/entries/1.2/statement",
        &by_digest,
        "/statements?start=0&count=9",
        &by_subject,
        "/policy",
    ];
    for route in routes {
        let refused = log.get(route).refuses(401, "auditor's token");
        assert!(refused.header("www-authenticate").starts_with("Bearer"));
        get_as(&log, route, &log.trial_token()).is(401);
        let shown = get_as(&log, route, auditor.trim()).is(200);
        assert!(reveals(&shown) && shown.header("cache-control") == "no-store", "{route}");
    }
    for route in ["/entries/1.999/statement", "/dashboard/figures", "/dashboard/search?id=1"] {
        log.get(route).is(401);
    }
    log.cli(&["audit", "--token", auditor.trim()]).exits(3);

    log.cli(&["auditor", "list"]).ok().says("operator\nregulator\n");
    log.cli(&["auditor", "remove", "regulator"]).ok();
    log.cli(&["auditor", "remove", "regulator"]).exits(2).says("has no auditor");
    routes.iter().for_each(|route| drop(get_as(&log, route, auditor.trim()).is(401)));
}

#[test]
fn the_public_routes_of_a_private_log_show_nothing_of_a_statement() {
    let (log, _) = private_log();
    for route in [
        "/sth",
        "/sth?covering=2",
        "/entries/1.2",
        "/consistency?first=1",
        "/trust.json",
        "/.well-known/jwks.json",
        "/.well-known/scitt-keys",
        "/checkpoint",
        "/tile/0/000.p/4",
        "/tile/entries/000.p/4",
        "/timestamps",
        "/certnode/sth",
        "/certnode/inclusion/1.2",
        "/dashboard/status",
        "/",
        "/metrics",
        "/healthz",
    ] {
        assert!(!reveals(&log.get(route).is(200)), "{route}");
    }
}

#[test]
fn the_operator_cannot_lock_itself_out_of_a_private_log() {
    let log = Log::start_with(&["--private"]);
    let old = fs::read_to_string(log.data().auditor_token()).unwrap();
    log.cli(&["auditor", "token", "other"]).ok();
    log.cli(&["auditor", "remove", "operator"]).exits(2).says("could not read or change");
    let new = log.cli(&["auditor", "token", "operator"]).ok().stdout;
    assert_eq!(fs::read_to_string(log.data().auditor_token()).unwrap(), new);
    get_as(&log, "/policy", old.trim()).is(401);
    log.cli(&["issuer", "add", "urn:a"]).ok();
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

#[test]
fn secrets_stay_in_files_that_only_their_owner_reads() {
    let mut log = Log::start_with(&["--log-level", "debug", "--private"]);
    let issued = log.cli(&["issuer", "token", "urn:a"]).ok().stdout.trim().to_owned();
    log.cli(&["key", "rotate"]).ok();
    log.cli(&["auditor", "token", "operator"]).ok();
    post_bare(&log, "urn:a", &issued).is(201);
    post_bare(&log, TRIAL, &issued).is(400);
    post_bare(&log, TRIAL, &format!("{issued}0")).is(401);
    get_as(&log, "/statements", &issued).is(401);
    let public = log.get("/metrics").text() + &log.cli(&["issuer", "list"]).ok().stdout;
    let stopped = log.process.stop().ok().says("not registered");

    let mode = |path: &Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    assert_eq!(mode(&log.data().path().join("keys")), 0o700);
    let is_secret =
        |path: &PathBuf| path.extension().is_some_and(|end| end == "pem" || end == "token");
    let (secret, other): (Vec<_>, Vec<_>) =
        files(log.data().path()).into_iter().partition(is_secret);
    assert_eq!(secret.len(), 8, "{secret:?}");
    let mut secrets = vec![issued];
    for path in secret {
        assert_eq!(mode(&path), 0o600, "{path:?}");
        let text = fs::read_to_string(path).unwrap();
        secrets.push(text.lines().find(|line| !line.starts_with("-----")).unwrap().to_owned());
    }
    let stored =
        other.iter().map(|path| String::from_utf8_lossy(&fs::read(path).unwrap()).into_owned());
    for text in stored.chain([stopped.stdout, stopped.stderr, public]) {
        assert!(!secrets.iter().any(|secret| text.contains(secret)));
    }
}

#[test]
fn the_databases_password_is_never_shown() {
    let dir = tempfile::tempdir().unwrap();
    // A socket in this empty folder, so that no database can answer.
    let url = format!("postgres://log:hunter2@/log?host={}", dir.path().display());
    fs::write(dir.path().join("broken.toml"), format!("store = \"{url}\" oops")).unwrap();
    let mistyped = url.replace("postgres:", "postgress:");
    for args in
        [&["--store", &url][..], &["--store", &mistyped], &["--config", "broken.toml"], &["--help"]]
    {
        let mut serve = tallylog(["serve", "--listen", "127.0.0.1:0", "--log-level", "debug"]);
        let ran = serve.args(args).env("TALLYLOG_STORE", &url).current_dir(&dir).run();
        assert_eq!(ran.code, if args == ["--help"] { 0 } else { 2 });
        assert!(!format!("{ran:?}").contains("hunter2"), "{ran:?}");
    }
}
