//! Handing Gold Seals, CertNode files and time stamps to their verifiers.

use tallylog_evidence::certnode::{self, Receipt, tree};
use tallylog_evidence::time_anchor::{BlockHeaders, OtsProof, StampedHead, Token};
use tallylog_evidence::{Verdict, goldseal};
use tallylog_scrapi::{Hash, Jwk};
use tokio::runtime::Handle;

use super::kind::Kind;
use super::options::Options;
use crate::Error;

pub fn check(bytes: &[u8], kind: Kind, options: &Options) -> Result<Verdict, Error> {
    let mut seal = goldseal::Options::default();
    (seal.keys, seal.hmac_key) = (keys(options), options.hmac_key.clone());
    seal.anchors.clone_from(&options.anchors);
    let mut given = tree::Given::default();
    (given.trust, given.keys, given.id) =
        (options.trust.clone(), keys(options), options.id.clone());
    (given.heads, given.entry) = (options.heads.clone(), options.entry.clone());
    let malformed = |error| Verdict::malformed(kind.name(), error);
    let mut verdict = match kind {
        Kind::GoldSeal => goldseal::verify(bytes, &seal),
        Kind::Ledger => goldseal::verify_ledger(bytes, &seal),
        Kind::LegacyReceipt => goldseal::verify_legacy_receipt(bytes, &seal),
        Kind::CertNodeReceipt => certnode::verify(bytes, &receipt_options(bytes, options)?),
        Kind::CertNodeHead => tree::verify_head(bytes, &given),
        Kind::CertNodeInclusion => tree::verify_inclusion(bytes, &given),
        Kind::CertNodeConsistency => tree::verify_consistency(bytes, &given),
        Kind::StampedHead => match StampedHead::parse(bytes) {
            Ok(stamp) => stamp.verify(options.trust()?, &options.tsa_roots, None),
            Err(error) if StampedHead::is_later_version(bytes) => return Err(Error::setup(error)),
            Err(error) => malformed(error),
        },
        Kind::TimeStampToken => match (Token::parse(bytes), &options.content) {
            (Ok(token), None) => token.verify(&options.tsa_roots, None::<&[u8]>)?,
            (Ok(token), Some(content)) => {
                content.read(|content| token.verify(&options.tsa_roots, Some(content)))?
            }
            (Err(error), _) => malformed(error),
        },
        _ => match OtsProof::parse(bytes) {
            Ok(proof) => {
                let digest = content_hash(options)?;
                proof.verify(digest.as_ref(), block_headers(&proof.heights(), options).as_ref())
            }
            Err(error) => malformed(error),
        },
    };
    match kind {
        Kind::GoldSeal | Kind::CertNodeReceipt => {
            verdict.does_not_prove("That it is in a log. Its transparent statement shows that.");
        }
        Kind::StampedHead if !verdict.facts().contains_key("stamped_at") => verdict.withhold(),
        _ => {}
    }
    Ok(verdict)
}

pub fn receipt_options(file: &[u8], options: &Options) -> Result<certnode::Options, Error> {
    let mut own = certnode::Options::default();
    (own.keys, own.id, own.issuers) =
        (keys(options), options.id.clone(), options.jws_issuers.clone());
    (own.content_hash, own.tsa_roots) = (content_hash(options)?, options.tsa_roots.clone());
    // What is wrong with a proof is for the verdict to say.
    let proof = Receipt::parse(file).and_then(|receipt| receipt.ots_proof()).ok().flatten();
    own.headers = block_headers(&proof.map_or(Vec::new(), |proof| proof.heights()), options);
    Ok(own)
}

fn keys(options: &Options) -> Option<Vec<Jwk>> {
    Some(options.issuer_keys.clone()).filter(|keys| !keys.is_empty())
}

fn content_hash(options: &Options) -> Result<Option<Hash>, Error> {
    match (&options.content, options.content_hash) {
        (Some(_), Some(_)) => Err(Error::setup("give --content or --content-hash, not both")),
        (Some(content), None) => content.read(|content| certnode::content_hash(content)).map(Some),
        (None, hash) => Ok(hash),
    }
}

fn block_headers(heights: &[u64], options: &Options) -> Option<BlockHeaders> {
    let fetch = || Some(Handle::current().block_on(options.header_source.as_ref()?.fetch(heights)));
    options.block_headers.clone().or_else(fetch)
}
