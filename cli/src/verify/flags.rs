//! The flags of `verify`, and the files that they name.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use tallylog_client::Endpoint;
use tallylog_client::time_anchor::HeaderSource;
use tallylog_client::verify::{Content, Kind, Options};
use tallylog_evidence::time_anchor::BlockHeaders;
use tallylog_scrapi::Jwk;
use tallylog_scrapi::c2sp::PinnedLog;

use crate::audit::flags::{KnownArgs, PromptArgs, ScopeArgs};
use crate::connect::{AccessArgs, TrustArgs};
use crate::files;

const SEALS: &str = "Gold Seals and ledgers";
const RECEIPTS: &str = "CertNode receipts and proofs";
const TIME: &str = "Time stamps";
const GATEWAY: &str = "A gateway's headers";
const PACKS: &str = "Evidence packs";

#[derive(clap::Args)]
pub struct Args {
    /// The evidence, or the folder of an unzipped pack; its kind is told from its contents
    pub file: PathBuf,
    /// Fail unless the file is of this kind, such as statement, record or pack
    #[arg(long)]
    kind: Option<Kind>,
    /// The statement's receipt, if it is kept in a file of its own
    #[arg(long, value_name = "FILE")]
    receipt: Option<PathBuf>,
    #[command(flatten)]
    trust: TrustArgs,
    /// The issuer's Ed25519 key in hex, or a file with that or with any PEM public key
    #[arg(long, value_name = "HEX")]
    pubkey: Vec<String>,
    /// The issuer's keys as a JWKS
    #[arg(long, value_name = "FILE")]
    jwks: Option<PathBuf>,
    /// What a hash envelope, receipt or time stamp should be for, or the body of the request that a
    /// gateway's headers should be for
    #[arg(long, value_name = "FILE")]
    content: Option<PathBuf>,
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
    /// The SHA-256 of the content, in place of --content
    #[arg(long, value_name = "HEX", conflicts_with = "content", help_heading = RECEIPTS)]
    content_hash: Option<String>,
    /// The receipt or statement that an inclusion proof should be for
    #[arg(long, value_name = "FILE", help_heading = RECEIPTS)]
    entry: Option<PathBuf>,
    /// A signed tree head for a proof; may be repeated
    #[arg(long, value_name = "FILE", help_heading = RECEIPTS)]
    sth: Vec<PathBuf>,
    /// Demand a time stamp, and trust this RFC 3161 root besides the four pinned ones; may be repeated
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
    /// Ask the log at this address whether it holds the attempt
    #[arg(long, help_heading = GATEWAY)]
    url: Option<String>,
    #[command(flatten, next_help_heading = GATEWAY)]
    access: AccessArgs,
    #[command(flatten, next_help_heading = PACKS)]
    scope: ScopeArgs,
    #[command(flatten, next_help_heading = PACKS)]
    known: KnownArgs,
    #[command(flatten, next_help_heading = PACKS)]
    prompt: PromptArgs,
    /// Also write a pack's report as one web page, with charts
    #[arg(long, value_name = "FILE", help_heading = PACKS)]
    pub html: Option<PathBuf>,
}

impl Args {
    pub fn options(&self) -> Result<Options> {
        let read = |path: &Option<PathBuf>, limit| {
            path.as_deref().map(|path| files::read(path, limit)).transpose()
        };
        let mut options = Options::default();
        options.kind = self.kind;
        match self.trust.optional() {
            Ok(trust) => options.trust = trust,
            Err(error) => {
                let log = self.trust.path().map(|path| files::parse(&path, PinnedLog::parse));
                options.c2sp_log = Some(log.and_then(Result::ok).ok_or(error)?);
            }
        }
        options.receipt = read(&self.receipt, files::SMALL)?;
        options.issuer_keys = self.issuer_keys()?;
        options.content = self.content.clone().map(Content::File);
        let hash = self.content_hash.as_ref().map(|text| hex::FromHex::from_hex(text.trim()));
        options.content_hash = hash.transpose().context("--content-hash takes 64 hex digits")?;
        options.log = self.url.as_deref().map(|url| self.access.endpoint(url)).transpose()?;
        options.hmac_key =
            self.hmac_key_file.as_deref().map(files::read_text).transpose()?.map(Vec::from);
        ensure!(options.hmac_key != Some(Vec::new()), "the file of the HMAC key is empty");
        options.anchors = read(&self.anchors, files::SMALL)?;
        (options.id, options.jws_issuers) = (self.id.clone(), self.jws_issuer.clone());
        options.entry = read(&self.entry, files::LARGE)?;
        options.heads =
            self.sth.iter().map(|path| files::read(path, files::SMALL)).collect::<Result<_>>()?;
        for path in &self.tsa_root {
            files::parse(path, |file| options.tsa_roots.trust(file))?;
        }
        let headers = self.headers.as_deref().map(|path| files::parse(path, BlockHeaders::parse));
        (options.block_headers, options.header_source) = (headers.transpose()?, self.source()?);
        options.quorum = self.scope.witnesses.quorum()?;
        options.vouched_by = self.scope.vouchers()?;
        options.question = self.scope.question()?;
        options.question.prompts = self.prompt.hashes()?;
        options.question.known = self.known.heads(options.trust.as_ref())?;
        // A variable that is set for every command yields to what this one is asked.
        let asks_otherwise = self.names_issuer_key()
            || options.hmac_key.is_some()
            || self.content.is_some()
            || self.content_hash.is_some();
        options.trust_is_optional =
            self.trust.trust.is_none() || asks_otherwise && !is_trust_typed();
        Ok(options)
    }

    pub fn names_issuer_key(&self) -> bool {
        !self.pubkey.is_empty() || self.jwks.is_some()
    }

    fn issuer_keys(&self) -> Result<Vec<Jwk>> {
        let keys = self.pubkey.iter().map(|key| Ok(files::public_key("--pubkey", key)?.into()));
        let mut keys = keys.collect::<Result<Vec<_>>>()?;
        if let Some(path) = &self.jwks {
            keys.extend(files::parse(path, |bytes| match Jwk::parse_set(bytes)? {
                set if set.is_empty() => bail!("the JWKS has no keys"),
                set => Ok(set),
            })?);
        }
        Ok(keys)
    }

    fn source(&self) -> Result<Option<HeaderSource>> {
        let service = |url: &str| {
            Endpoint::new(url).map(|at| at.with_retries(1).with_timeout(Duration::from_secs(15)))
        };
        Ok(Some(match (&self.bitcoin_node, self.explorer.as_slice()) {
            (Some(node), _) => HeaderSource::node(service(&self.with_cookie(node)?)?),
            (None, []) => return Ok(None),
            (None, [one, other]) => HeaderSource::explorers(service(one)?, service(other)?)?,
            _ => bail!("give --explorer twice: two independent explorers must agree"),
        }))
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

fn is_trust_typed() -> bool {
    std::env::args_os().any(|word| word.to_string_lossy().split('=').next() == Some("--trust"))
}
