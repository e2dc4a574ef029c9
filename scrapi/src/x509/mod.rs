//! Issuers that sign under X.509 certificates (RFC 9360), `did:x509` names among them.
//!
//! The result depends only on the statement, the policy's roots and the registration time. No
//! clock, system root or revocation list is consulted, so an auditor can repeat it at any time.

mod certificate;
mod did;
mod path;
#[cfg(test)]
mod tests;

use sha2::{Digest, Sha256, Sha384, Sha512};

use crate::error::malformed;
use crate::signing::pem_blocks;
use crate::{Error, Statement};
use certificate::Certificate;
use did::Did;
#[doc(hidden)]
pub use path::path_fault_in_words;

/// The most certificates in an x5chain. The longest path has six between its ends.
const MAX_CHAIN: usize = 8;

/// Reads a file of PEM certificates, or one in DER, as roots for an [`Issuer`](crate::Issuer).
///
/// # Errors
/// If it holds none, or one that may not issue certificates.
pub fn parse_roots(file: &[u8]) -> Result<Vec<Vec<u8>>, Error> {
    let roots = match file {
        [0x30, 0x81..=0x83, ..] => vec![file.to_vec()],
        _ => {
            let blocks = pem_blocks(file)?.into_iter().filter(|block| block.tag() == "CERTIFICATE");
            blocks.map(pem::Pem::into_contents).collect()
        }
    };
    if roots.is_empty() {
        return Err(malformed!("the file has no BEGIN CERTIFICATE block"));
    }
    for root in &roots {
        let root = Certificate::parse(root)?;
        let advise = |error| Error::Untrusted(format!("{error}{}", root.advice_if_self_signed()));
        root.check_authority(0).map_err(advise)?;
    }
    Ok(roots)
}

/// Whether an issuer's name is a `did:x509`, and so says which certificates may sign for it. Under
/// any other name, every certificate below the issuer's roots may.
///
/// # Errors
/// If it starts as one but is not well formed, so that no certificate could match it.
pub fn is_did(issuer: &str) -> Result<bool, Error> {
    Ok(Did::parse(issuer)?.is_some())
}

/// Checks that `statement` is signed under a certificate that chains to one of `roots` at `time`.
pub(crate) fn authorize(
    statement: &Statement,
    issuer: &str,
    roots: &[Vec<u8>],
    time: u64,
) -> Result<(), Error> {
    let did = Did::parse(issuer)?;
    let (leaf, others) = chain(statement)?;
    let leaf = Certificate::parse(leaf)?;
    let key = leaf.public_key()?;
    if let Some(mismatch) = statement.algorithm().mismatch([&key]) {
        return Err(Error::Signature(format!("{mismatch} in {leaf}")));
    }
    if !statement.is_signed_by(&key) {
        return Err(Error::Signature(format!(
            "the {} signature does not verify under {leaf}, the first in x5chain (33)",
            statement.algorithm()
        )));
    }
    leaf.check_signer()?;
    // Only the validated path counts: anyone can append a real authority's certificate to a chain.
    path::validate(&leaf, others, roots, time, &|authorities| {
        did.as_ref().map_or(Ok(()), |did| did.check(&leaf, authorities))
    })
}

/// What to add to a refusal of `statement`, if its signer's certificate is self-signed.
pub(crate) fn advice_if_self_signed(statement: &Statement) -> &'static str {
    let leaf = chain(statement).and_then(|(leaf, _)| Certificate::parse(leaf));
    leaf.map_or("", |leaf| leaf.advice_if_self_signed())
}

/// The signer's certificate, which the signature must cover (RFC 9360 section 5), and the others.
fn chain(statement: &Statement) -> Result<(&[u8], &[Vec<u8>]), Error> {
    let thumbprint = statement.certificate_thumbprint();
    let chain = match statement.protected_chain() {
        [] if thumbprint.is_some() => statement.unprotected_chain(),
        protected => protected,
    };
    let Some((leaf, others)) = chain.split_first() else {
        return Err(malformed!("x5t (34) names a certificate, but no x5chain (33) comes with it"));
    };
    if chain.len() > MAX_CHAIN {
        return Err(malformed!(
            "x5chain (33) has {} certificates; the limit is {MAX_CHAIN}",
            chain.len()
        ));
    }
    if let Some((algorithm, hash)) = thumbprint {
        let digest = match algorithm {
            -16 => digest::<Sha256>,
            -43 => digest::<Sha384>,
            -44 => digest::<Sha512>,
            _ => {
                return Err(Error::Algorithm(format!(
                    "x5t (34) has hash algorithm {algorithm}; use SHA-256 (-16), SHA-384 (-43) or SHA-512 (-44)"
                )));
            }
        };
        if digest(leaf) != hash {
            return Err(Error::Untrusted(
                "x5t (34) is not the hash of the first certificate in x5chain (33)".into(),
            ));
        }
    }
    Ok((leaf, others))
}

fn digest<D: Digest>(bytes: &[u8]) -> Vec<u8> {
    D::digest(bytes).to_vec()
}
