use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, Uri};
use parking_lot::Mutex;
use serde_json::Value;
use tallylog_client::{Endpoint, Response};
use tallylog_merkle::tile::Resource;
use tallylog_merkle::{self as merkle, Hash, Node, Plan};
use tallylog_scrapi::c2sp::{
    AddCheckpoint, Checkpoint, ForkProof, PinnedLog, WitnessKey, checkpoint_key, witness_path,
};
use tallylog_scrapi::{
    Algorithm, HeadClaims, LogKeys, Policy, PolicyChange, Role, SignedHead, Signer, SigningKey,
};
use tallylog_witness::{Config, KeySource, Witness};
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

pub const ORIGIN: &str = "log.example/\"a\"";

/// The first `size` leaves of history `branch`. All histories share their first two.
pub fn tree(branch: u32, size: u64) -> Vec<Hash> {
    let entry = |index| format!("{index} {}", if index < 2 { 0 } else { branch });
    (0..size).map(|index| merkle::leaf_hash(entry(index).as_bytes())).collect()
}

fn node(leaves: &[Hash], node: Node) -> Option<Hash> {
    leaves.get((node.index << node.level) as usize..node.end() as usize).map(merkle::root)
}

fn checkpoint_signer() -> SigningKey {
    SigningKey::from_ed25519_seed(&[1; 32]).unwrap()
}

pub fn log_key() -> String {
    checkpoint_key(ORIGIN, checkpoint_signer().public_key()).unwrap()
}

pub fn checkpoint(leaves: &[Hash]) -> Checkpoint {
    Checkpoint::sign(ORIGIN, leaves.len() as u64, merkle::root(leaves), &checkpoint_signer())
        .unwrap()
}

pub fn request(old: u64, leaves: &[Hash]) -> AddCheckpoint {
    let proof = Plan::consistency(old, leaves.len() as u64).map_or(Vec::new(), |plan| {
        let hashes: Vec<_> = plan.nodes().iter().map(|n| node(leaves, *n).unwrap()).collect();
        plan.assemble(&hashes).unwrap()
    });
    AddCheckpoint { old, proof, checkpoint: checkpoint(leaves) }
}

/// A log that serves heads, checkpoints and tiles, but no consistency receipts.
#[derive(Clone)]
pub struct Log {
    pub endpoint: Endpoint,
    pub state: Arc<Mutex<LogState>>,
}

pub struct LogState {
    pub leaves: Vec<Hash>,
    pub has_tiles: bool,
    pub is_clock_running: bool,
    time: u64,
    receipt: SigningKey,
    operator: SigningKey,
    policy: Policy,
}

fn es256() -> SigningKey {
    SigningKey::generate(Algorithm::Es256).unwrap()
}

fn key_change(keys: LogKeys) -> PolicyChange {
    let mut change = PolicyChange::default();
    change.log = Some(keys);
    change
}

impl Log {
    pub async fn start(leaves: Vec<Hash>) -> Self {
        let (receipt, operator) = (es256(), es256());
        let gateway = SigningKey::generate(Algorithm::EdDsa).unwrap();
        let [a, b, c] = [&receipt, &gateway, &operator].map(|key| key.public_key().clone());
        let first = key_change(LogKeys::new(a, b, c, log_key()).unwrap());
        let policy = Policy::first(&first.sign_first(ORIGIN, &operator).unwrap()).unwrap();
        let (has_tiles, is_clock_running, time) = (true, true, 1);
        let state =
            LogState { leaves, has_tiles, is_clock_running, time, receipt, operator, policy };
        let state = Arc::new(Mutex::new(state));
        Self {
            endpoint: serve(Router::new().fallback(answer).with_state(state.clone())).await,
            state,
        }
    }

    pub fn trust_file(&self, folder: &Path) -> KeySource {
        let path = folder.join("trust.json");
        std::fs::write(&path, self.state.lock().policy.trust().to_json()).unwrap();
        KeySource::file(path)
    }

    pub fn pinned(&self) -> PinnedLog {
        PinnedLog::from_trust(&self.state.lock().policy.trust()).unwrap()
    }

    pub fn head(&self, leaves: &[Hash]) -> SignedHead {
        self.state.lock().head(leaves)
    }

    pub fn revoke_receipt_key(&self) {
        let mut log = self.state.lock();
        let old = std::mem::replace(&mut log.receipt, es256());
        let keys = log.policy.log_keys().rotated(Role::Receipt, log.receipt.public_key().clone());
        let change = key_change(keys.unwrap().revoked(old.public_key().kid()).unwrap());
        let statement = change.sign_next(&log.policy, &log.operator).unwrap();
        log.policy.apply(1, &statement).unwrap();
    }
}

impl LogState {
    fn head(&self, leaves: &[Hash]) -> SignedHead {
        let claims =
            HeadClaims::new(ORIGIN, leaves.len() as u64, merkle::root(leaves), self.time, 0);
        SignedHead::sign(claims, &self.receipt).unwrap().with_key_changes(self.policy.key_changes())
    }
}

async fn answer(State(log): State<Arc<Mutex<LogState>>>, uri: Uri) -> Result<Vec<u8>, StatusCode> {
    let mut log = log.lock();
    log.time += u64::from(log.is_clock_running);
    match (uri.path(), Resource::parse(&uri.path()[1..])) {
        ("/sth", _) => Ok(log.head(&log.leaves).to_bytes()),
        ("/checkpoint", _) => Ok(checkpoint(&log.leaves).to_string().into_bytes()),
        (_, Some(Resource::Hashes(tile))) if log.has_tiles => {
            let hashes: Option<Vec<_>> = tile.nodes().map(|n| node(&log.leaves, n)).collect();
            hashes.map(|hashes| hashes.concat()).ok_or(StatusCode::NOT_FOUND)
        }
        _ => Err(StatusCode::NOT_FOUND),
    }
}

async fn listen() -> (TcpListener, Endpoint) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let endpoint = Endpoint::new(&format!("http://{}", listener.local_addr().unwrap())).unwrap();
    (listener, endpoint.with_retries(0))
}

pub async fn serve(router: Router) -> Endpoint {
    let (listener, endpoint) = listen().await;
    tokio::spawn(async { axum::serve(listener, router).await });
    endpoint
}

pub fn config(folder: &Path) -> Config {
    let mut config = Config::new(folder.join("data"));
    config.interval = Duration::from_millis(100);
    config
}

/// A witness that only cosigns for the test's log.
pub fn cosigner(folder: &Path) -> Config {
    config(folder).log(KeySource::new(&log_key()))
}

pub struct Peer {
    pub endpoint: Endpoint,
    pub key: WitnessKey,
    stop: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl Peer {
    /// A witness that was just stopped may hold its folder for a moment longer.
    pub async fn start(config: Config) -> Self {
        let witness = until("the folder", async || Witness::open(config.clone()).ok()).await;
        let ((listener, endpoint), key) = (listen().await, witness.key().clone());
        let (stop, stopped) = oneshot::channel();
        let task = tokio::spawn(witness.serve(listener, async { drop(stopped.await) }));
        Self { endpoint, key, stop, task }
    }

    pub async fn stop(self) {
        drop(self.stop);
        self.task.await.unwrap();
    }

    pub async fn post(&self, path: &str, body: impl Into<Vec<u8>>) -> Response {
        self.endpoint.post(path, "application/octet-stream", body.into(), 1 << 20).await.unwrap()
    }

    pub async fn add(&self, request: &AddCheckpoint) -> Response {
        self.post("add-checkpoint", request.to_string()).await
    }

    pub async fn get(&self, path: &str) -> Option<String> {
        Some(String::from_utf8(self.endpoint.get(path, 1 << 20).await.ok()?).unwrap())
    }

    pub async fn proof(&self) -> Option<ForkProof> {
        let file = self.get(&witness_path(ORIGIN, "fork-proof")).await?;
        Some(ForkProof::parse(file.as_bytes()).unwrap())
    }

    pub async fn report(&self) -> Value {
        serde_json::from_str::<Value>(&self.get("status").await.unwrap()).unwrap()["logs"][0]
            .clone()
    }

    pub async fn reaches(&self, member: &str, value: impl Into<Value>) {
        let value = value.into();
        let what = format!("{member} {value}");
        until(&what, async || (self.report().await[member] == value).then_some(())).await;
    }
}

pub async fn until<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        if let Some(value) = probe().await {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}
