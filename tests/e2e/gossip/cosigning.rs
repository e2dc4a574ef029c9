//! `serve --witness`.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use axum::Router;
use axum::http::{StatusCode, Uri};
use axum::response::Redirect;
use axum::routing::{get, post};
use tallylog_client::c2sp::{Witnessed, WitnessedHead};
use tallylog_client::{Client, Endpoint};
use tallylog_scrapi::c2sp::{AddCheckpoint, Checkpoint, Quorum, WitnessKey};
use tallylog_scrapi::{Signer, SigningKey};
use tempfile::TempDir;

use super::{ORIGIN, Peer, checkpoint, copy_of, cosigned_by, grow, new_log, serve};
use crate::support::{Log, Mock, PATIENCE, Run, TRIAL, attempt, block_on, tallylog, wait_for};

fn signer(seed: u8) -> SigningKey {
    SigningKey::from_ed25519_seed(&[seed; 32]).unwrap()
}

fn key(seed: u8) -> WitnessKey {
    WitnessKey::new("mock", signer(seed).public_key()).unwrap()
}

/// A witness that cosigns anything with the key of `seed`, after a `delay`.
fn slow(seed: u8, delay: Duration) -> Mock {
    Mock::serve(Router::new().fallback(async move |body: String| {
        tokio::time::sleep(delay).await;
        let mut request = AddCheckpoint::parse(body.as_bytes()).unwrap();
        request.checkpoint.cosign("mock", &signer(seed), 1).unwrap()
    }))
}

fn witnessed(log: &Log, keys: &[&WitnessKey], k: usize, wait: Duration) -> Option<WitnessedHead> {
    let quorum = Quorum::new(keys.iter().copied().cloned().collect(), k).unwrap();
    match block_on(log.client().witnessed_head(&quorum, wait)).unwrap() {
        Witnessed::Yes(found) => Some(*found),
        Witnessed::No(_) => None,
    }
}

#[test]
fn keys_pass_through_files_and_a_quorum_outlives_a_witness_and_a_restart() {
    let dir = TempDir::new().unwrap();
    let mut peers = [Peer::awaiting(&dir), Peer::awaiting(&dir)];
    let [one, two] = peers.each_ref().map(Peer::key);
    let mut log = serve(dir, &[peers[0].named(), format!("{}=late.vkey", peers[1].url)]);
    grow(&log, 3);
    cosigned_by(&log, &one);
    assert!(witnessed(&log, &[&one, &two], 2, Duration::ZERO).is_none());
    fs::copy(peers[1].key_file(), log.path("late.vkey")).unwrap();
    assert_eq!(witnessed(&log, &[&one, &two], 2, PATIENCE).unwrap().head.claims().size, 3);

    peers[1].process.kill();
    grow(&log, 8);
    let either = witnessed(&log, &[&one, &two], 1, PATIENCE).unwrap();
    assert_eq!(
        (either.head.claims().size, either.unwitnessed, either.cosignatures.len()),
        (8, 0, 1)
    );
    let both = witnessed(&log, &[&one, &two], 2, Duration::ZERO).unwrap();
    assert_eq!((both.head.claims().size, both.unwitnessed, both.cosignatures.len()), (3, 5, 2));
    wait_for("the dead witness to be given up", || {
        (checkpoint(&log, "/cosigned/checkpoint").size() == 8).then_some(())
    });
    let down = format!("tallylog_cosigner_up{{url=\"{}\"}} 0", peers[1].url);
    assert!(log.get("/metrics").text().contains(&down));

    // Cosignatures are stored a few seconds late, so look for the last one in the store's files.
    let note = checkpoint(&log, "/checkpoint").to_string();
    let cosignature = note.trim_end().rsplit(' ').next().unwrap()[..6].to_owned();
    let root = note.lines().nth(2).unwrap().to_owned();
    wait_for("the cosignatures to be stored", || {
        let files = fs::read_dir(log.data().store()).unwrap();
        let mut texts = files.filter_map(|file| fs::read(file.unwrap().path()).ok());
        let has = |bytes: &[u8], text: &str| String::from_utf8_lossy(bytes).contains(text);
        texts.any(|bytes| has(&bytes, &root) && has(&bytes, &cosignature)).then_some(())
    });
    peers[0].process.kill();
    log.restart();
    assert_eq!(
        witnessed(&log, &[&one, &two], 2, Duration::ZERO).unwrap().checkpoint,
        both.checkpoint
    );
    assert!(checkpoint(&log, "/checkpoint").cosigned_at(&one).unwrap().is_some());
}

#[test]
fn a_busy_log_offers_a_checkpoint_that_witnesses_of_unequal_pace_all_signed() {
    let mocks = [(1, 0), (2, 170), (3, 430)]
        .map(|(seed, ms)| (slow(seed, Duration::from_millis(ms)), key(seed)));
    let named = mocks.each_ref().map(|(mock, key)| format!("{}={key}", mock.url));
    let log = serve(TempDir::new().unwrap(), &named);
    let (keys, is_done) = (mocks.each_ref().map(|(_, key)| key), AtomicBool::new(false));
    let (client, issuer) = (log.client(), log.trial_key());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            wait_for("the quorum", || {
                block_on(client.register(&attempt(TRIAL).sign(&issuer).unwrap())).unwrap();
                is_done.load(Ordering::SeqCst).then_some(())
            });
        });
        for _ in 0..3 {
            let size = log.size();
            let found = witnessed(&log, &keys, 3, PATIENCE).unwrap();
            assert!(found.head.claims().size >= size);
            assert_eq!(found.cosignatures.len(), 3);
            wait_for("more entries", || (log.size() > found.head.claims().size).then_some(()));
        }
        is_done.store(true, Ordering::SeqCst);
    });
}

#[test]
fn peers_that_follow_a_growing_log_also_cosign_what_it_asks() {
    let mut log = new_log();
    let first = Peer::following(&log, &[]);
    let second = Peer::following(&log, &["--peer", &first.url]);
    let named = [first.named(), second.named()];
    log.write(
        "tallylog.toml",
        format!("[witnessing]\ninterval_milliseconds = 300\nwitnesses = {named:?}"),
    );
    log.restart();
    for size in [3, 4, 9, 17] {
        grow(&log, size);
        let found = witnessed(&log, &[&first.key(), &second.key()], 2, PATIENCE).unwrap();
        assert_eq!(found.head.claims().size, size);
    }
    for peer in [&first, &second] {
        peer.reaches("pending", 0);
        assert_eq!(peer.report()["status"], "ok");
    }
}

#[test]
fn cosignatures_from_another_history_do_not_vouch_for_this_one() {
    let mut log = new_log();
    let witness = slow(1, Duration::ZERO);
    let witnessed_twin = serve(copy_of(&mut log), &[format!("{}={}", witness.url, key(1))]);
    grow(&witnessed_twin, 4);
    cosigned_by(&witnessed_twin, &key(1));
    let offer = witnessed_twin.get("/cosigned/checkpoints").body;
    let quorum = Quorum::new(vec![key(1)], 1).unwrap();
    for size in [4, 6] {
        grow(&log, size);
        let (url, offer) = (log.url.clone(), offer.clone());
        let front = Router::new().route("/cosigned/checkpoints", get(async || offer));
        let front = Mock::serve(
            front.fallback(async move |uri: Uri| Redirect::temporary(&format!("{url}{uri}"))),
        );
        let client = Client::new(Endpoint::new(&front.url).unwrap(), log.trust());
        let error = block_on(client.witnessed_head(&quorum, Duration::ZERO)).unwrap_err();
        assert!(error.to_string().contains("of another tree"), "{error}");
    }
}

#[test]
fn hung_and_lying_witnesses_hold_nothing_up_and_only_raise_warnings() {
    let hung_on = Arc::new(AtomicU64::new(0));
    let count = hung_on.clone();
    let hung = Mock::serve(Router::new().fallback(async move || {
        count.fetch_add(1, Ordering::SeqCst);
        std::future::pending::<()>().await;
    }));
    let forged = Checkpoint::sign(ORIGIN, 1 << 40, [1; 32], &signer(9)).unwrap().to_string();
    let too_large = post(async || (StatusCode::CONFLICT, "1099511627776\n"));
    let boaster =
        Mock::serve(Router::new().route("/add-checkpoint", too_large).fallback(async || forged));
    let (wrong_key, honest) = (slow(8, Duration::ZERO), slow(4, Duration::ZERO));
    let mocks = [&hung, &boaster, &wrong_key, &honest];
    let named: Vec<_> =
        (1..).zip(mocks).map(|(seed, mock)| format!("{}={}", mock.url, key(seed))).collect();
    let toml = format!(
        "[witnessing]\ninterval_milliseconds = 100\ntimeout_seconds = 3600\nwitnesses = {named:?}"
    );
    let dir = TempDir::new().unwrap();
    fs::write(dir.path().join("tallylog.toml"), toml).unwrap();
    let log = Log::start_in(dir, &["--origin", ORIGIN, "--config", "tallylog.toml"]).unwrap();

    wait_for("the hung request", || (hung_on.load(Ordering::SeqCst) == 1).then_some(()));
    for warning in ["claims size 1099511627776", "no cosignature by the key"] {
        wait_for(warning, || log.process.stderr().contains(warning).then_some(()));
    }
    grow(&log, 20);
    let note = cosigned_by(&log, &key(4));
    assert_eq!((note.size(), note.to_string().matches('\u{2014}').count()), (20, 2));
    assert_eq!(hung_on.load(Ordering::SeqCst), 1);
}

#[test]
fn a_witness_that_asks_for_a_pause_gets_it() {
    let busy = |status: StatusCode, wait: &'static str| {
        let asked = Arc::new(AtomicU64::new(0));
        let count = asked.clone();
        let answer = async move || {
            count.fetch_add(1, Ordering::SeqCst);
            (status, [("retry-after", wait)])
        };
        (Mock::serve(Router::new().fallback(answer)), asked)
    };
    let witnesses = [
        busy(StatusCode::TOO_MANY_REQUESTS, "600"),
        busy(StatusCode::SERVICE_UNAVAILABLE, "Fri, 01 Jan 2100 00:00:00 GMT"),
        busy(StatusCode::TOO_MANY_REQUESTS, "0"),
    ];
    let named =
        (1..).zip(&witnesses).map(|(seed, (mock, _))| format!("{}={}", mock.url, key(seed)));
    let log = serve(TempDir::new().unwrap(), &Vec::from_iter(named));
    let asked = || witnesses.each_ref().map(|(_, asked)| asked.load(Ordering::SeqCst));
    wait_for("five rounds", || (asked()[2] >= 5).then_some(()));
    assert_eq!(asked()[..2], [1, 1]);
    assert!(log.process.stderr().contains("asked again in 3600 s"));
}

#[test]
fn a_log_restored_from_a_stale_backup_stops_when_its_witness_shows_that() {
    let mut log = new_log();
    grow(&log, 3);
    let [behind, overtaken, current] = [copy_of(&mut log), copy_of(&mut log), {
        grow(&log, 6);
        copy_of(&mut log)
    }];
    let peer = Peer::start(&["--log", log.data().trust_file().to_str().unwrap()]);
    let current = serve(current, &[peer.named()]);
    cosigned_by(&current, &peer.key());

    // The second copy grows past the witness's size before it hears from it.
    let mut unwitnessed = serve(overtaken, &[]);
    grow(&unwitnessed, 9);
    for stale in [behind, copy_of(&mut unwitnessed)] {
        let mut stale = serve(stale, &[peer.named()]);
        wait_for("the stop", || stale.get("/healthz").text().contains("stopped").then_some(()));
        let statement = attempt(TRIAL).sign(&stale.trial_key()).unwrap();
        let register = |log: &Log| log.post("/entries", "application/cose", statement.to_bytes());
        register(&stale).refuses(503, "head of 6 entries");
        assert!(stale.process.stderr().contains("stale backup"));
        stale.restart();
        register(&stale).refuses(503, "stale backup");
        stale.get("/checkpoint").refuses(503, "stopped signing");
    }
}

#[test]
fn a_stale_copy_gives_no_receipt_to_a_client_that_comes_before_its_witness_answers() {
    let mut log = new_log();
    let stale = copy_of(&mut log);
    grow(&log, 4);
    let held = checkpoint(&log, "/checkpoint").to_string();
    let late = post(async || {
        tokio::time::sleep(Duration::from_secs(1)).await;
        (StatusCode::CONFLICT, "4\n")
    });
    let witness = Mock::serve(Router::new().route("/add-checkpoint", late).fallback(async || held));
    let toml = "witnessing.start_wait_seconds = 3600";
    fs::write(stale.path().join("patient.toml"), toml).unwrap();
    let named = format!("{}={}", witness.url, key(1));
    let stale = Log::start_in(stale, &["--config", "patient.toml", "--witness", &named]).unwrap();

    let statement = attempt(TRIAL).sign(&stale.trial_key()).unwrap().to_bytes();
    stale.post("/entries", "application/cose", statement).is(503);
    wait_for("the stop", || stale.get("/healthz").text().contains("head of 4").then_some(()));
    stale.get("/entries/1.1").is(404);
}

#[test]
fn the_wait_for_witnesses_ends_when_all_have_cosigned_or_the_time_is_over() {
    let is_up = Arc::new(AtomicBool::new(false));
    let switch = is_up.clone();
    let absent = Mock::serve(Router::new().fallback(async move |body: String| {
        if !switch.load(Ordering::SeqCst) {
            return Err(StatusCode::BAD_GATEWAY);
        }
        let mut request = AddCheckpoint::parse(body.as_bytes()).unwrap();
        Ok(request.checkpoint.cosign("mock", &signer(2), 1).unwrap())
    }));
    let prompt = slow(1, Duration::ZERO);
    let named = [format!("{}={}", prompt.url, key(1)), format!("{}={}", absent.url, key(2))];
    let mut log = serve(TempDir::new().unwrap(), &named);
    let toml = "[witnessing]\ninterval_milliseconds = 50\nstart_wait_seconds = 1\n";
    log.write("tallylog.toml", toml);
    log.restart();
    log.register(&attempt(TRIAL).sign(&log.trial_key()).unwrap());
    wait_for("the warning", || log.process.stderr().contains("not every witness").then_some(()));

    log.write("tallylog.toml", format!("{toml}required_at_start = true"));
    log.restart();
    cosigned_by(&log, &key(1));
    log.get("/healthz").refuses(503, "until its witnesses have cosigned");
    log.get("/entries/1.1").is(200);
    is_up.store(true, Ordering::SeqCst);
    log.register(&attempt(TRIAL).sign(&log.trial_key()).unwrap());
    assert_eq!(log.size(), 3);
}

#[test]
fn a_bad_witness_argument_names_its_fault() {
    let damaged = key(1).to_string().replace("mock+", "other+");
    for (argument, cause) in [
        ("http://127.0.0.1:1".to_owned(), "URL=VKEY"),
        ("http://127.0.0.1:1=nonsense".to_owned(), "not a verifier key"),
        ("http://127.0.0.1:1=w.example/1+0123".to_owned(), "not a verifier key"),
        (format!("witness.example={}", key(1)), "not a URL"),
        (format!("http://127.0.0.1:1={damaged}"), "id does not fit"),
    ] {
        let dir = TempDir::new().unwrap();
        let args = ["serve", "--listen", "127.0.0.1:0", "--witness", &argument];
        tallylog(args).current_dir(&dir).run().exits(2).says(cause);
    }
}
