//! Path validation (RFC 5280 section 6) by webpki, and what webpki leaves out: key usage, and the
//! root's own dates and constraints.

use std::cell::Cell;
use std::time::Duration;

use rustls_pki_types::{CertificateDer, SignatureVerificationAlgorithm, UnixTime};
use webpki::{EndEntityCert, Error as Fault, KeyPurposeIdIter, VerifiedPath, aws_lc_rs as lc};

use super::certificate::Certificate;
use crate::Error;

/// Listed here, so that a new release of the library does not change which entries are authorized.
static ALGORITHMS: [&dyn SignatureVerificationAlgorithm; 19] = [
    lc::ECDSA_P256_SHA256,
    lc::ECDSA_P256_SHA384,
    lc::ECDSA_P256_SHA512,
    lc::ECDSA_P384_SHA256,
    lc::ECDSA_P384_SHA384,
    lc::ECDSA_P384_SHA512,
    lc::ECDSA_P521_SHA256,
    lc::ECDSA_P521_SHA384,
    lc::ECDSA_P521_SHA512,
    lc::ED25519,
    lc::RSA_PKCS1_2048_8192_SHA256,
    lc::RSA_PKCS1_2048_8192_SHA384,
    lc::RSA_PKCS1_2048_8192_SHA512,
    lc::RSA_PKCS1_2048_8192_SHA256_ABSENT_PARAMS,
    lc::RSA_PKCS1_2048_8192_SHA384_ABSENT_PARAMS,
    lc::RSA_PKCS1_2048_8192_SHA512_ABSENT_PARAMS,
    lc::RSA_PSS_2048_8192_SHA256_LEGACY_KEY,
    lc::RSA_PSS_2048_8192_SHA384_LEGACY_KEY,
    lc::RSA_PSS_2048_8192_SHA512_LEGACY_KEY,
];

/// A further check of a valid path's authorities, which end with the root.
type Accept<'a> = &'a dyn Fn(&[Certificate<'_>]) -> Result<(), Error>;

/// Looks for a path from `leaf` through any of `others` to one of `roots` that `accept` takes.
pub(super) fn validate(
    leaf: &Certificate<'_>,
    others: &[Vec<u8>],
    roots: &[Vec<u8>],
    time: u64,
    accept: Accept<'_>,
) -> Result<(), Error> {
    leaf.check_time(time)?;
    let explain = |fault| explain(&fault, leaf, others, time);
    let [other_ders, root_ders] = [others, roots].map(|list| {
        list.iter().map(|der| CertificateDer::from(der.as_slice())).collect::<Vec<_>>()
    });
    let (anchors, anchor_ders): (Vec<_>, Vec<_>) = root_ders
        .iter()
        .filter_map(|der| Some((webpki::anchor_from_trusted_cert(der).ok()?, der)))
        .unzip();

    let check_path = |path: &VerifiedPath<'_>| {
        let mut ders: Vec<_> = path.intermediate_certificates().map(webpki::Cert::der).collect();
        // By identity: a renewed root has the name and key of the old one, but other dates.
        let root = anchors.iter().position(|anchor| std::ptr::eq(anchor, path.anchor()));
        let root = root.ok_or_else(|| explain(Fault::UnknownIssuer))?;
        ders.push(anchor_ders[root].clone());
        let authorities: Vec<_> =
            ders.iter().map(|der| Certificate::parse(der)).collect::<Result<_, _>>()?;
        for (below, authority) in authorities.iter().enumerate() {
            authority.check_time(time)?;
            authority.check_authority(below)?;
        }
        accept(&authorities)
    };
    let refusal = Cell::new(None);
    let try_path = |path: &VerifiedPath<'_>| {
        check_path(path).map_err(|error| {
            refusal.set(Some(error));
            Fault::UnknownIssuer
        })
    };

    let leaf_der = CertificateDer::from(leaf.der);
    let end_entity = EndEntityCert::try_from(&leaf_der).map_err(explain)?;
    let at = UnixTime::since_unix_epoch(Duration::from_secs(time));
    end_entity
        .verify_for_usage(&ALGORITHMS, &anchors, &other_ders, at, AnyPurpose, None, Some(&try_path))
        .map(drop)
        .map_err(|fault| refusal.take().unwrap_or_else(|| explain(fault)))
}

/// No extended key usage is defined for statements. A `did:x509` can ask for one.
struct AnyPurpose;

impl webpki::ExtendedKeyUsageValidator for AnyPurpose {
    fn validate(&self, _: KeyPurposeIdIter<'_, '_>) -> Result<(), Fault> {
        Ok(())
    }
}

fn explain(fault: &Fault, leaf: &Certificate<'_>, others: &[Vec<u8>], time: u64) -> Error {
    if matches!(fault, Fault::CertExpired { .. } | Fault::CertNotValidYet { .. })
        && let Some(error) =
            others.iter().find_map(|der| Certificate::parse(der).ok()?.check_time(time).err())
    {
        return error;
    }
    let cause = match fault {
        Fault::UnknownIssuer => "x5chain (33) does not lead to one",
        other => path_fault_in_words(other),
    };
    leaf.refused(format!(
        "has no valid path to a root that the policy lists for this issuer: {cause}{}",
        leaf.advice_if_self_signed()
    ))
}

/// What `webpki` found, which itself prints only as a debug dump. Time stamps share these words.
#[doc(hidden)]
pub fn path_fault_in_words(fault: &Fault) -> &'static str {
    match fault {
        Fault::UnknownIssuer => "its certificates do not lead to one",
        Fault::InvalidSignatureForPublicKey => "a certificate's signature is not its issuer's",
        Fault::CaUsedAsEndEntity => "it is an authority's own, and must not sign statements",
        Fault::EndEntityUsedAsCa => "a certificate above it is not an authority's",
        Fault::CertExpired { .. } => "a certificate above it had expired by then",
        Fault::CertNotValidYet { .. } => "a certificate above it was not yet valid then",
        Fault::InvalidCertValidity => "a certificate's validity ends before it starts",
        Fault::PathLenConstraintViolated => {
            "the path is longer than an authority's path length allows"
        }
        Fault::NameConstraintViolation => "it is outside an authority's name constraints",
        #[allow(deprecated, reason = "a validator outside webpki can return no other")]
        Fault::RequiredEkuNotFound => "an authority's extended key usage is for other purposes",
        Fault::UnsupportedCriticalExtension => "a critical extension is not understood",
        Fault::UnsupportedCertVersion => "a certificate below the root is not of version 3",
        Fault::UnsupportedSignatureAlgorithmContext(_)
        | Fault::UnsupportedSignatureAlgorithmForPublicKeyContext(_) => {
            "a certificate is signed with an algorithm that is not accepted"
        }
        Fault::MaximumNameConstraintComparisonsExceeded
        | Fault::MaximumPathBuildCallsExceeded
        | Fault::MaximumPathDepthExceeded
        | Fault::MaximumSignatureChecksExceeded => "the search for a path reached its limit",
        _ => "a certificate is not well formed",
    }
}
