//! Path validation (RFC 5280 section 6) by `webpki`, whose defaults are those of TLS.

use std::time::Duration;

use der::asn1::ObjectIdentifier;
use der::oid::db::rfc5280::ANY_EXTENDED_KEY_USAGE;
use jiff::Timestamp;
use rustls_pki_types::{
    AlgorithmIdentifier, CertificateDer, InvalidSignature, SignatureVerificationAlgorithm,
    TrustAnchor, UnixTime,
};
use webpki::{EndEntityCert, KeyPurposeId, KeyPurposeIdIter};

use super::certificate::{Certificate, TIME_STAMPING};

/// The position in `anchors` of the one that `signer` leads to at `time`, through any of `others`.
pub fn validate(
    signer: &Certificate,
    others: &[Certificate],
    anchors: &[TrustAnchor<'_>],
    time: Timestamp,
) -> Result<usize, webpki::Error> {
    let certificates: Vec<_> = others.iter().chain([signer]).collect();
    let algorithms = webpki::ALL_VERIFICATION_ALGS.iter();
    let algorithms: Vec<_> =
        algorithms.map(|&inner| OverSignedBytes { inner, certificates: &certificates }).collect();
    let algorithms: Vec<_> = algorithms.iter().map(|algorithm| algorithm as _).collect();
    let intermediates: Vec<CertificateDer<'_>> =
        others.iter().map(Certificate::for_webpki).collect();
    let leaf = signer.for_webpki();
    let leaf = EndEntityCert::try_from(&leaf)?;
    // The signer is valid at this time, so it is not before 1970.
    let time = UnixTime::since_unix_epoch(Duration::from_secs(time.as_second().unsigned_abs()));
    let path =
        leaf.verify_for_usage(&algorithms, anchors, &intermediates, time, MayStamp, None, None)?;
    anchors.iter().position(|anchor| anchor == path.anchor()).ok_or(webpki::Error::UnknownIssuer)
}

/// Checks a certificate's signature over the bytes that its issuer signed, where `webpki` was
/// given [others](Certificate::for_webpki).
#[derive(Debug)]
struct OverSignedBytes<'a> {
    inner: &'static dyn SignatureVerificationAlgorithm,
    certificates: &'a [&'a Certificate],
}

impl SignatureVerificationAlgorithm for OverSignedBytes<'_> {
    fn verify_signature(
        &self,
        public_key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        let signed = self.certificates.iter().find_map(|one| one.signed_in_place_of(message));
        self.inner.verify_signature(public_key, signed.ok_or(InvalidSignature)?, signature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.inner.public_key_alg_id()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.inner.signature_alg_id()
    }
}

/// An authority that is confined to other purposes, such as TLS, cannot vouch for a time stamp.
/// The signer itself must name timeStamping, which its token checks.
struct MayStamp;

impl webpki::ExtendedKeyUsageValidator for MayStamp {
    fn validate(&self, purposes: KeyPurposeIdIter<'_, '_>) -> Result<(), webpki::Error> {
        let purposes = purposes.collect::<Result<Vec<_>, _>>()?;
        let has = |oid: &ObjectIdentifier| {
            purposes.iter().any(|purpose| *purpose == KeyPurposeId::new(oid.as_bytes()))
        };
        if purposes.is_empty() || has(&TIME_STAMPING) || has(&ANY_EXTENDED_KEY_USAGE) {
            return Ok(());
        }
        #[allow(deprecated, reason = "its successor cannot be made outside webpki")]
        Err(webpki::Error::RequiredEkuNotFound)
    }
}
