//! The part of `tallylog demo` in which a log shows two histories.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tallylog_client::c2sp::describe_fork;
use tallylog_client::{Client, Endpoint};
use tallylog_evidence::refusal::{ContentHash, Event, InputType};
use tallylog_scrapi::c2sp::{ForkProof, PinnedLog, witness_path};
use tallylog_scrapi::{SigningKey, Trust};
use tallylog_server::{Config, DataDir, Server};
use tallylog_witness::{KeySource, Witness};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;

const LOOPBACK: &str = "127.0.0.1:0";
const PAUSE: Duration = Duration::from_millis(50);
const PATIENCE: Duration = Duration::from_secs(60);

/// Runs one log twice from copied data in the empty `folder`, and has two peers catch it. Tells
/// the story line by line, and gives the proof, which it has verified.
pub async fn split_view(folder: &Path, tell: &mut dyn FnMut(&str)) -> Result<ForkProof> {
    let mut stage = Stage::default();
    let proof = play(&mut stage, folder, tell).await;
    stage.clear().await;
    proof
}

async fn play(stage: &mut Stage, folder: &Path, tell: &mut dyn FnMut(&str)) -> Result<ForkProof> {
    let (original, copy) = (DataDir::new(folder.join("log")), DataDir::new(folder.join("copy")));
    let (_, log) = stage.serve(&original).await?;
    let key = SigningKey::from_pem(&fs::read(original.trial_key())?)?;
    let prompt = ContentHash::sha256(b"a harmful request");
    let attempt = Event::attempt(DataDir::TRIAL_ISSUER, &prompt, InputType::Text).build()?;
    log.register(&attempt.sign(&key)?).await?;
    stage.clear().await;
    copy_folder(original.path(), copy.path())?;
    tell("A log holds one ATTEMPT. Its operator copies the data folder and runs both copies.");

    let mut views = Vec::new();
    for (data, outcome, story) in [
        (&original, attempt.generate().build()?, "To the user it shows a GENERATE"),
        (&copy, attempt.deny().build()?, "To the regulator it shows a DENY"),
    ] {
        let (url, log) = stage.serve(data).await?;
        let entry = log.register(&outcome.sign(&key)?).await?;
        let (index, root) = (entry.inclusion.index, hex::encode(&entry.inclusion.root[..6]));
        tell(&format!("{story} as entry {index}, with a receipt that verifies (root {root}…)."));
        views.push(url);
    }

    let mut peers = Vec::<Endpoint>::new();
    for (view, name) in views.into_iter().zip(["user", "regulator"]) {
        let mut config = tallylog_witness::Config::new(folder.join(name))
            .follow(view, KeySource::file(original.trust_file()));
        config.interval = PAUSE;
        let config = peers.iter().cloned().fold(config, tallylog_witness::Config::peer);
        peers.push(stage.witness(config).await?);
    }
    tell("Each of the two runs a gossip peer, and the peers exchange heads.");

    let pinned = PinnedLog::from_trust(&Trust::parse(&fs::read(original.trust_file())?)?)?;
    let mut proofs = Vec::new();
    for peer in &peers {
        let file = tokio::time::timeout(PATIENCE, proof_of(peer, &pinned)).await;
        let proof = ForkProof::parse(&file.context("a peer did not find the fork")??)?;
        proof.verify(&pinned)?;
        proofs.push(proof);
    }
    let proof = proofs.pop().context("there is no peer")?;
    let (what, bytes) = (describe_fork(&proof), proof.to_json().len());
    tell(&format!("Both peers now hold a fork proof, and cosign no more: {what}."));
    tell(&format!("The proof has {bytes} bytes, and verifies offline with the log's public keys."));
    Ok(proof)
}

async fn proof_of(peer: &Endpoint, log: &PinnedLog) -> Result<Vec<u8>> {
    loop {
        match peer.get(&witness_path(log.origin(), "fork-proof"), ForkProof::MAX_BYTES).await {
            Err(error) if error.status() == Some(404) => tokio::time::sleep(PAUSE).await,
            file => return Ok(file?),
        }
    }
}

/// The servers and peers that are running.
#[derive(Default)]
struct Stage {
    tasks: JoinSet<()>,
    stop: watch::Sender<()>,
}

impl Stage {
    async fn serve(&mut self, data: &DataDir) -> Result<(Endpoint, Client)> {
        let mut config = Config::default();
        (config.data, config.listen) = (data.path().to_owned(), LOOPBACK.into());
        let server = Server::start(config).await?;
        let url = Endpoint::new(&server.url())?;
        let client = Client::new(url.clone(), server.trust());
        self.tasks.spawn(server.run(self.stopped()));
        Ok((url, client))
    }

    async fn witness(&mut self, config: tallylog_witness::Config) -> Result<Endpoint> {
        let listener = TcpListener::bind(LOOPBACK).await?;
        let url = Endpoint::new(&format!("http://{}", listener.local_addr()?))?;
        self.tasks.spawn(Witness::open(config)?.serve(listener, self.stopped()));
        Ok(url)
    }

    fn stopped(&self) -> impl Future<Output = ()> + use<> {
        let mut stop = self.stop.subscribe();
        async move { stop.changed().await.unwrap_or_default() }
    }

    async fn clear(&mut self) {
        self.stop.send_replace(());
        while self.tasks.join_next().await.is_some() {}
    }
}

fn copy_folder(from: &Path, to: &Path) -> Result<()> {
    ensure!(!to.exists(), "{} exists already", to.display());
    fs::create_dir(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            copy_folder(&entry.path(), &to.join(entry.file_name()))?;
        } else {
            fs::copy(entry.path(), to.join(entry.file_name()))?;
        }
    }
    Ok(())
}
