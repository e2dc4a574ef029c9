//! The parts of a certificate that tie it to a token. Paths are `webpki`'s job.

use std::ops::Range;

use der::Decode;
use der::oid::{AssociatedOid, ObjectIdentifier};
use jiff::Timestamp;
use rustls_pki_types::CertificateDer;
use tallylog_scrapi::text::quoted;
use x509_cert::ext::pkix::{CertificatePolicies, ExtendedKeyUsage, SubjectKeyIdentifier};
use x509_cert::name::Name;
use x509_cert::time::{Time, Validity};

use super::Error;
use super::asn1::{BOOLEAN, Fields, INTEGER, OCTET_STRING, OID, SEQUENCE, TAGGED};

pub static TIME_STAMPING: ObjectIdentifier = der::oid::db::rfc5280::ID_KP_TIME_STAMPING;
/// Decoding a name sorts its sets, which takes quadratic time.
const MAX_NAME: usize = 1024;

#[derive(Debug, Clone)]
pub struct Certificate {
    pub der: Vec<u8>,
    /// The contents of a CMS IssuerAndSerialNumber that names it.
    pub issuer_and_serial: Vec<u8>,
    pub key_id: Option<Vec<u8>>,
    /// The SHA-256 of its SubjectPublicKeyInfo, in hex.
    pub pin: String,
    pub stamps_time: bool,
    subject: Vec<u8>,
    validity: Validity,
    /// Where in `der` the part is that its issuer signed.
    signed: Range<usize>,
    /// `der`, with certificatePolicies marked as not critical.
    relaxed: Vec<u8>,
}

impl Certificate {
    pub fn parse(der: &[u8]) -> Result<Self, Error> {
        let offset = |part: &[u8]| part.as_ptr().addr() - der.as_ptr().addr();
        let signed = Fields::of(der)?.take(SEQUENCE)?;
        let mut fields = Fields(signed.contents);
        fields.optional(TAGGED)?;
        let serial = fields.take(INTEGER)?.whole;
        fields.take(SEQUENCE)?;
        let mut certificate = Self {
            der: der.to_vec(),
            issuer_and_serial: [fields.take(SEQUENCE)?.whole, serial].concat(),
            validity: Validity::from_der(fields.take(SEQUENCE)?.whole)?,
            subject: fields.take(SEQUENCE)?.whole.to_vec(),
            pin: hex::encode(tallylog_scrapi::sha256(fields.take(SEQUENCE)?.whole)),
            key_id: None,
            stamps_time: false,
            signed: offset(signed.whole)..offset(signed.whole) + signed.whole.len(),
            relaxed: der.to_vec(),
        };
        let Some(extensions) = fields.optional(TAGGED + 3)? else { return Ok(certificate) };
        let mut extensions = Fields::of(extensions.contents)?;
        // Identifiers stay as bytes: real certificates have some that the `der` crate refuses.
        while !extensions.is_empty() {
            let mut extension = extensions.enter(SEQUENCE)?;
            let id = extension.take(OID)?.contents;
            let critical = extension.optional(BOOLEAN)?.filter(|flag| flag.contents == [0xff]);
            let mut value = extension.enter(OCTET_STRING)?;
            if id == SubjectKeyIdentifier::OID.as_bytes() {
                certificate.key_id = Some(value.take(OCTET_STRING)?.contents.to_vec());
            } else if id == ExtendedKeyUsage::OID.as_bytes() {
                let mut purposes = value.enter(SEQUENCE)?;
                while !purposes.is_empty() {
                    certificate.stamps_time |=
                        purposes.take(OID)?.contents == TIME_STAMPING.as_bytes();
                }
            } else if let Some(flag) = critical
                && id == CertificatePolicies::OID.as_bytes()
            {
                certificate.relaxed[offset(flag.contents)] = 0;
            }
        }
        Ok(certificate)
    }

    /// The certificate as `webpki` can read it. That library refuses a critical certificatePolicies,
    /// though a verifier that accepts any policy has nothing to check in it (RFC 5280 section 6.1).
    pub fn for_webpki(&self) -> CertificateDer<'_> {
        self.relaxed.as_slice().into()
    }

    /// What the issuer signed, if `message` is the same part of [`Self::for_webpki`].
    pub fn signed_in_place_of(&self, message: &[u8]) -> Option<&[u8]> {
        (self.relaxed[self.signed.clone()] == *message).then(|| &self.der[self.signed.clone()])
    }

    pub fn is_valid_at(&self, time: Timestamp) -> bool {
        let second = |bound: Time| bound.to_unix_duration().as_secs();
        let period = second(self.validity.not_before)..=second(self.validity.not_after);
        u64::try_from(time.as_second()).is_ok_and(|time| period.contains(&time))
    }

    /// The subject's common name, or else all of the subject, quoted.
    pub fn name(&self) -> String {
        let subject = Some(&self.subject).filter(|der| der.len() <= MAX_NAME);
        let name = subject.and_then(|der| Name::from_der(der).ok()).unwrap_or_default();
        let common = name.0.iter().map(ToString::to_string).find(|part| part.starts_with("CN="));
        quoted(&common.unwrap_or_else(|| name.to_string()))
    }
}
