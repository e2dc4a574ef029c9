//! The parts of a certificate that tie it to a token. Paths are `webpki`'s job.

use der::Decode;
use der::oid::{AssociatedOid, ObjectIdentifier};
use jiff::Timestamp;
use tallylog_scrapi::text::quoted;
use x509_cert::ext::Extension;
use x509_cert::ext::pkix::{ExtendedKeyUsage, SubjectKeyIdentifier};
use x509_cert::name::Name;
use x509_cert::time::{Time, Validity};

use super::Error;
use super::asn1::{Fields, INTEGER, SEQUENCE, TAGGED};

const SUBJECT_KEY_ID: ObjectIdentifier = SubjectKeyIdentifier::OID;
const EXTENDED_KEY_USAGE: ObjectIdentifier = ExtendedKeyUsage::OID;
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
}

impl Certificate {
    pub fn parse(der: &[u8]) -> Result<Self, Error> {
        let mut fields = Fields::of(der)?.enter(SEQUENCE)?;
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
        };
        let Some(extensions) = fields.optional(TAGGED + 3)? else { return Ok(certificate) };
        for extension in Vec::<Extension>::from_der(extensions.contents)? {
            let value = extension.extn_value.as_bytes();
            if extension.extn_id == SUBJECT_KEY_ID {
                certificate.key_id = Some(SubjectKeyIdentifier::from_der(value)?.0.into_bytes());
            } else if extension.extn_id == EXTENDED_KEY_USAGE {
                certificate.stamps_time =
                    ExtendedKeyUsage::from_der(value)?.0.contains(&TIME_STAMPING);
            }
        }
        Ok(certificate)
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
