//! The flags of `verify` for seals, CertNode receipts and time stamps.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use tallylog_client::Endpoint;
use tallylog_client::time_anchor::HeaderSource;
use tallylog_evidence::certnode::{self, Receipt, tree};
use tallylog_evidence::time_anchor::{BlockHeaders, TsaRoots};
use tallylog_evidence::{Payload, goldseal};
use tallylog_scrapi::{Hash, Jwk};

use super::recognize::Kind;
use crate::files;

const SEALS: &str = "Gold Seals and ledgers";
const RECEIPTS: &str = "CertNode receipts and proofs";
const TIME: &str = "Time stamps";

#[derive(clap::Args)]
#[group(id = "seals")]
pub struct VerifyArgs {
    /// A file with the secret of an HMAC chain
    #[arg(long, value_name = "FILE", help_heading = SEALS)]
    hmac_key_file: Option<PathBuf>,
    /// Anchor records to check against a bare ledger
    #[arg(long, value_name = "FILE", help_heading = SEALS)]
    anchors: Option<PathBuf>,
    /// The id that the receipt is expected to have
    #[arg(long, help_heading = RECEIPTS)]
    id: Option<String>,
    /// Accept only this `iss` in the receipt's JWS; may be repeated
    #[arg(long, value_name = "NAME", help_heading = RECEIPTS)]
    jws_issuer: Vec<String>,
    /// The original content that the receipt or time stamp should be for
    #[arg(long, value_name = "FILE", help_heading = RECEIPTS)]
    pub(super) content: Option<PathBuf>,
    /// The SHA-256 of that content
    #[arg(long, value_name = "HEX", conflicts_with = "content", help_heading = RECEIPTS)]
    content_hash: Option<String>,
    /// The receipt or statement that an inclusion proof should be for
    #[arg(long, value_name = "FILE", help_heading = RECEIPTS)]
    entry: Option<PathBuf>,
    /// A signed tree head for a proof; may be repeated
    #[arg(long, value_name = "FILE", help_heading = RECEIPTS)]
    sth: Vec<PathBuf>,
    /// Trust this RFC 3161 root besides the four pinned ones; may be repeated
    #[arg(long, value_name = "FILE", help_heading = TIME)]
    tsa_root: Vec<PathBuf>,
    /// Take Bitcoin headers from this JSON file
    #[arg(long, value_name = "FILE", conflicts_with_all = ["bitcoin_node", "explorer"], help_heading = TIME)]
    headers: Option<PathBuf>,
    /// Ask your own node's JSON-RPC port for Bitcoin headers
    #[arg(long, value_name = "URL", conflicts_with = "explorer", help_heading = TIME)]
    bitcoin_node: Option<String>,
    /// The node's cookie, or any file with USER:PASSWORD
    #[arg(long, value_name = "FILE", requires = "bitcoin_node", help_heading = TIME)]
    bitcoin_cookie: Option<PathBuf>,
    /// Ask this Esplora server for Bitcoin headers; name two, which must agree
    #[arg(long, value_name = "URL", help_heading = TIME)]
    explorer: Vec<String>,
}

impl VerifyArgs {
    /// Refuses a flag that asks for a check which this file cannot get: to ignore it would look
    /// like a pass. `--tsa-root` asks for none.
    pub fn allow_only(&self, allowed: &[&str]) -> Result<()> {
        let given = [
            ("hmac-key-file", self.hmac_key_file.is_some()),
            ("anchors", self.anchors.is_some()),
            ("id", self.id.is_some()),
            ("jws-issuer", !self.jws_issuer.is_empty()),
            ("content", self.content.is_some()),
            ("content-hash", self.content_hash.is_some()),
            ("entry", self.entry.is_some()),
            ("sth", !self.sth.is_empty()),
            ("headers", self.headers.is_some()),
            ("bitcoin-node", self.bitcoin_node.is_some()),
            ("explorer", !self.explorer.is_empty()),
        ];
        match given.iter().find(|(name, is_given)| *is_given && !allowed.contains(name)) {
            Some((name, _)) => bail!("--{name} does not apply to this kind of file"),
            None => Ok(()),
        }
    }

    /// What the payload of a statement is checked with.
    pub async fn payload_options(&self, payload: &[u8]) -> Result<certnode::Options> {
        if !matches!(Payload::parse(payload), Ok(Payload::CertNodeReceipt { .. })) {
            return self.allow_only(&[]).map(|()| certnode::Options::default());
        }
        self.allow_only(Kind::Receipt.flags())?;
        self.receipt_options(payload).await
    }

    /// The pinned roots, and the user's own.
    pub fn tsa_roots(&self) -> Result<TsaRoots> {
        let mut roots = TsaRoots::default();
        for path in &self.tsa_root {
            files::parse(path, |file| roots.trust(file))?;
        }
        Ok(roots)
    }

    pub(super) fn seal_options(&self, keys: Option<Vec<Jwk>>) -> Result<goldseal::Options> {
        let mut options = goldseal::Options::default();
        options.keys = keys;
        options.hmac_key =
            self.hmac_key_file.as_deref().map(files::read_text).transpose()?.map(Vec::from);
        ensure!(options.hmac_key != Some(Vec::new()), "the file of the HMAC key is empty");
        options.anchors =
            self.anchors.as_deref().map(|path| files::read(path, files::SMALL)).transpose()?;
        Ok(options)
    }

    /// All but the keys.
    pub(super) async fn receipt_options(&self, file: &[u8]) -> Result<certnode::Options> {
        let mut options = certnode::Options::default();
        options.id.clone_from(&self.id);
        options.issuers.clone_from(&self.jws_issuer);
        options.content_hash = self.content_hash()?;
        options.tsa_roots = self.tsa_roots()?;
        // What is wrong with a proof is for the verdict to say.
        let proof = Receipt::parse(file).and_then(|receipt| receipt.ots_proof()).ok().flatten();
        options.headers = self.block_headers(&proof.map_or(Vec::new(), |p| p.heights())).await?;
        Ok(options)
    }

    pub(super) fn heads_and_entry(&self) -> Result<tree::Given> {
        let mut given = tree::Given::default();
        given.id.clone_from(&self.id);
        given.heads =
            self.sth.iter().map(|path| files::read(path, files::SMALL)).collect::<Result<_>>()?;
        given.entry =
            self.entry.as_deref().map(|path| files::read(path, files::LARGE)).transpose()?;
        Ok(given)
    }

    pub(super) fn content_hash(&self) -> Result<Option<Hash>> {
        let parse = |text: &String| {
            hex::FromHex::from_hex(text.trim())
                .map_err(|_| anyhow!("--content-hash takes 64 hex digits"))
        };
        let of_file = self.content.as_deref().map(super::hash_file);
        of_file.or(self.content_hash.as_ref().map(parse)).transpose()
    }

    pub(super) async fn block_headers(&self, heights: &[u64]) -> Result<Option<BlockHeaders>> {
        if let Some(path) = &self.headers {
            return files::parse(path, BlockHeaders::parse).map(Some);
        }
        let service = |url: &str| {
            Endpoint::new(url).map(|at| at.with_retries(1).with_timeout(Duration::from_secs(15)))
        };
        let source = match (&self.bitcoin_node, self.explorer.as_slice()) {
            (Some(node), _) => HeaderSource::node(service(&self.with_cookie(node)?)?),
            (None, []) => return Ok(None),
            (None, [one, other]) => HeaderSource::explorers(service(one)?, service(other)?)?,
            _ => bail!("give --explorer twice: two independent explorers must agree"),
        };
        Ok(Some(source.fetch(heights).await))
    }

    fn with_cookie(&self, node: &str) -> Result<String> {
        let Some(path) = &self.bitcoin_cookie else { return Ok(node.to_owned()) };
        // The URL's parts are percent-decoded again when they are sent.
        let cookie = files::read_text(path)?.replace('%', "%25");
        let (user, password) = cookie.split_once(':').context("the cookie is not USER:PASSWORD")?;
        let mut url = url::Url::parse(node).context("--bitcoin-node")?;
        let set = url.set_username(user).and_then(|()| url.set_password(Some(password)));
        set.map(|()| url.into()).map_err(|()| anyhow!("--bitcoin-node takes an http or https URL"))
    }
}
