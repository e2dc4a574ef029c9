use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures_util::future::join_all;
use tallylog_client::Endpoint;
use tallylog_evidence::refusal::{ContentHash, Event, EventId, InputType};
use tallylog_scrapi::media_type::JSON;
use tallylog_scrapi::{PublicKey, Signer};
use tempfile::TempDir;
use tokio::sync::mpsc;

use super::*;
use crate::DataDir;

async fn start() -> (Server, Endpoint, TempDir) {
    let folder = TempDir::new().unwrap();
    let (data, listen) = (folder.path().into(), "127.0.0.1:0".into());
    let server = Server::start(Config { data, listen, ..Config::default() }).await.unwrap();
    let endpoint = Endpoint::new(&server.url()).unwrap().with_retries(0);
    (server, endpoint, folder)
}

async fn register(endpoint: &Endpoint, folder: &TempDir) {
    let token = std::fs::read_to_string(DataDir::new(folder.path()).trial_token()).unwrap();
    let issuer = endpoint.clone().with_token(&token).unwrap();
    let event = Event::attempt(DataDir::TRIAL_ISSUER, &ContentHash::sha256(b""), InputType::Text);
    let event = event.build().unwrap().to_json().to_string().into_bytes();
    assert_eq!(issuer.post("entries", JSON, event, 1 << 20).await.unwrap().status(), 201);
}

/// A router lists its paths only in its `Debug` form.
#[tokio::test]
async fn the_described_paths_are_exactly_those_of_the_router() {
    let (server, endpoint, _folder) = start().await;
    let shown = format!("{:?}", server.routes.router);
    let quoted = shown.split('"').skip(1).step_by(2);
    let routed = quoted.filter(|text| text.starts_with('/') && !text.contains("__private__"));
    let routed: BTreeSet<_> = routed.map(str::to_owned).collect();

    tokio::spawn(server.run(std::future::pending()));
    let document = endpoint.get("openapi.json", 1 << 20).await.unwrap();
    let document: serde_json::Value = serde_json::from_slice(&document).unwrap();
    let described = document["paths"].as_object().unwrap().keys();
    let described = described.map(|path| match path.split_once("/tile/") {
        Some((prefix, _)) => format!("{prefix}/tile/{{*path}}"),
        None => path.clone(),
    });
    assert_eq!(described.collect::<BTreeSet<_>>(), routed);
}

/// A key that hands the test a way to let each signature go on, and waits for it.
struct HeldKey(Arc<dyn Signer>, mpsc::UnboundedSender<std::sync::mpsc::Sender<()>>);

impl Signer for HeldKey {
    fn public_key(&self) -> &PublicKey {
        self.0.public_key()
    }

    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, tallylog_scrapi::Error> {
        let (release, released) = std::sync::mpsc::channel();
        self.1.send(release).unwrap();
        released.recv_timeout(Duration::from_secs(60)).expect("the async thread was blocked");
        self.0.sign(message)
    }
}

/// The test and the server share one async thread, so a signature on that thread would stop both.
#[tokio::test(flavor = "current_thread")]
async fn health_is_answered_while_a_key_is_signing() {
    let (server, endpoint, folder) = start().await;
    let (signing, mut signatures) = mpsc::unbounded_channel();
    server.log.put_keys_behind(|key| Arc::new(HeldKey(key, signing.clone())));
    tokio::spawn(server.run(std::future::pending()));

    let issuer = endpoint.clone();
    let mut requests = tokio::spawn(async move {
        register(&issuer, &folder).await;
        issuer.get("certnode/sth", 1 << 20).await.unwrap();
    });
    let mut held = 0;
    loop {
        let release = tokio::select! {
            release = signatures.recv() => release.unwrap(),
            done = &mut requests => break done.unwrap(),
        };
        endpoint.get("healthz", 1 << 20).await.unwrap();
        release.send(()).unwrap();
        held += 1;
    }
    // The wrapping, the head, and the head as a CertNode receipt.
    assert!(held >= 3, "{held}");
}

/// A key in a module that takes 200 ms for a signature, and counts them.
struct SlowKey(Arc<dyn Signer>, Arc<AtomicUsize>);

impl Signer for SlowKey {
    fn public_key(&self) -> &PublicKey {
        self.0.public_key()
    }

    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, tallylog_scrapi::Error> {
        self.1.fetch_add(1, Ordering::SeqCst);
        std::thread::sleep(Duration::from_millis(200));
        self.0.sign(message)
    }
}

#[tokio::test]
async fn strangers_get_an_earlier_head_signed_once_and_only_a_part_of_the_keys_time() {
    let (server, endpoint, folder) = start().await;
    let (log, signatures) = (server.log.clone(), Arc::new(AtomicUsize::new(0)));
    tokio::spawn(server.run(std::future::pending()));
    for _ in 0..8 {
        register(&endpoint, &folder).await;
    }
    log.put_keys_behind(|key| Arc::new(SlowKey(key, signatures.clone())));
    let ask = async |size: u64| {
        let answer = endpoint.get(&format!("certnode/sth?size={size}"), 1 << 20).await;
        answer.map_err(|error| error.status())
    };

    let same = join_all([2; 20].map(ask)).await;
    assert!(same.iter().all(|answer| answer.is_ok() && *answer == same[0]));
    assert_eq!(signatures.load(Ordering::SeqCst), 1);
    let others = join_all([1, 3, 4, 5, 6, 7, 8].map(ask)).await;
    assert!(others.contains(&Err(Some(429))));
    assert_eq!(ask(2).await, same[0]);
    assert!(ask(9).await.is_ok());
}

#[tokio::test]
async fn an_index_of_attempts_that_is_behind_gives_no_answer() {
    let (server, _, _folder) = start().await;
    let transport = transport::Settings {
        listen: String::new(),
        public_url: None,
        trusted_proxies: Vec::new(),
        tls: None,
    };
    let (attempts, id) = (Attempts::new(server.log, Arc::new(transport)), EventId::generate());
    tokio::spawn(attempts.clone().run());
    assert!(attempts.find(&id, 0, 10, 1).await.unwrap().is_empty());
    let failure = attempts.find(&id, 0, 10, 2).await.unwrap_err();
    assert_eq!((failure.0.status, failure.0.detail.contains("of 2 entries")), (503, true));
}
