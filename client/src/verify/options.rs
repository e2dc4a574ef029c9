//! What the verifier trusts, and demands.

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;

use tallylog_evidence::time_anchor::{BlockHeaders, TsaRoots};
use tallylog_scrapi::c2sp::{PinnedLog, Quorum};
use tallylog_scrapi::{Hash, Jwk, PublicKey, Trust};

use super::kind::Kind;
use crate::audit::Question;
use crate::time_anchor::HeaderSource;
use crate::{Endpoint, Error};

pub(super) use super::kind::ISSUER_KEYS;

/// The flags of `tallylog verify`, by whose names errors call them. Start from `default()`.
///
/// Whatever is set is a demand. If it cannot be applied to the file, the verdict is not valid.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Options {
    /// `--kind`: a file of any other kind fails.
    pub kind: Option<Kind>,
    /// `--trust`: the log that must have signed the file, or given it a receipt.
    pub trust: Option<Trust>,
    /// Whether `trust` is only at hand, so that a bare seal or time stamp may be valid without it.
    pub trust_is_optional: bool,
    /// `--trust` with the verifier keys of another C2SP log, for a fork proof.
    pub c2sp_log: Option<PinnedLog>,
    /// `--receipt`: the file with a statement's receipt.
    pub receipt: Option<Vec<u8>>,
    /// `--pubkey` and `--jwks`: the issuer's keys.
    pub issuer_keys: Vec<Jwk>,
    /// `--content`: what a hash envelope, a CertNode receipt or a time stamp is for, or the body of
    /// the request that a gateway's headers are for.
    pub content: Option<Content>,
    /// `--content-hash`: its SHA-256, for a CertNode receipt or an OpenTimestamps proof.
    pub content_hash: Option<Hash>,
    /// `--url`: the log that must hold the attempt in a gateway's headers.
    pub log: Option<Endpoint>,
    /// `--hmac-key-file`: the secret of a ledger's chain.
    pub hmac_key: Option<Vec<u8>>,
    /// `--anchors`: the file of a bare ledger's anchors.
    pub anchors: Option<Vec<u8>>,
    /// `--id`: the id that a CertNode receipt must have.
    pub id: Option<String>,
    /// `--jws-issuer`: the only issuers that its JWS may name.
    pub jws_issuers: Vec<String>,
    /// `--entry`: the file that an inclusion proof must be for.
    pub entry: Option<Vec<u8>>,
    /// `--sth`: the files of signed tree heads for a proof.
    pub heads: Vec<Vec<u8>>,
    /// `--tsa-root`: with a root of the user's own, a time stamp is demanded.
    pub tsa_roots: TsaRoots,
    /// `--headers`: Bitcoin's block headers.
    pub block_headers: Option<BlockHeaders>,
    /// `--bitcoin-node` or `--explorer`: where to ask for them.
    pub header_source: Option<HeaderSource>,
    /// `--witness`: who must have cosigned a pack's head.
    pub quorum: Option<Quorum>,
    /// `--vouched-by`: who must have vouched for a scoped pack's head.
    pub vouched_by: Vec<PublicKey>,
    /// `--from`, `--to` and the audit's other flags, for a pack.
    pub question: Question,
}

/// Content that evidence is about.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Content {
    /// A file of any size.
    File(PathBuf),
    /// The content itself.
    Bytes(Vec<u8>),
}

impl Options {
    /// The flags that only some kinds of file can heed.
    pub(super) fn given(&self) -> impl Iterator<Item = &'static str> {
        let question = &self.question;
        let flags = [
            ("--trust with a C2SP log's keys", self.c2sp_log.is_some()),
            ("--receipt", self.receipt.is_some()),
            (ISSUER_KEYS, !self.issuer_keys.is_empty()),
            ("--content", self.content.is_some()),
            ("--content-hash", self.content_hash.is_some()),
            ("--url", self.log.is_some()),
            ("--hmac-key-file", self.hmac_key.is_some()),
            ("--anchors", self.anchors.is_some()),
            ("--id", self.id.is_some()),
            ("--jws-issuer", !self.jws_issuers.is_empty()),
            ("--entry", self.entry.is_some()),
            ("--sth", !self.heads.is_empty()),
            ("--tsa-root", self.tsa_roots.has_own()),
            ("--headers", self.block_headers.is_some()),
            ("--bitcoin-node or --explorer", self.header_source.is_some()),
            ("--witness", self.quorum.is_some()),
            ("--vouched-by", !self.vouched_by.is_empty()),
            ("--issuer", question.issuer.is_some()),
            ("--from", question.from.is_some()),
            ("--to", question.to.is_some()),
            ("--grace", question.grace.is_some()),
            ("--skew", question.skew.is_some()),
            ("--max-lag", question.max_lag.is_some()),
            ("--allow-unread", question.allow_unread),
            ("--accept-erased", question.accept_erased),
            ("--held", !question.held.is_empty()),
            ("--prompt or --prompt-hash", !question.prompts.is_empty()),
            ("--known", !question.known.is_empty()),
        ];
        flags.into_iter().filter_map(|(flag, is_given)| is_given.then_some(flag))
    }

    pub(super) fn trust(&self) -> Result<&Trust, Error> {
        self.trust.as_ref().ok_or_else(|| {
            Error::setup(
                "no trust file: give --trust FILE, with the file from the log's operator or from \
                 `tallylog trust fetch`",
            )
        })
    }

    /// Whether the verifier of that kind checks anything with the log's keys.
    pub(super) fn applies_trust(&self, kind: Kind) -> bool {
        use Kind::*;
        match kind {
            Statement | Head | Receipt | Record | Pack | ForkProof | StampedHead => true,
            CertNodeHead | CertNodeInclusion | CertNodeConsistency => self.issuer_keys.is_empty(),
            AttemptHeaders => self.log.is_some(),
            GoldSeal | Ledger | LegacyReceipt | CertNodeReceipt | TimeStampToken | OtsProof => {
                false
            }
        }
    }
}

impl Content {
    pub(super) fn read<T>(
        &self,
        reader: impl FnOnce(&mut dyn Read) -> io::Result<T>,
    ) -> Result<T, Error> {
        match self {
            Self::Bytes(bytes) => Ok(reader(&mut bytes.as_slice())?),
            Self::File(path) => File::open(path)
                .and_then(|mut file| reader(&mut file))
                .map_err(|cause| Error::setup(format!("cannot read {}: {cause}", path.display()))),
        }
    }
}
