//! The parts of a certificate that path validation leaves to its caller.
//!
//! Identifiers stay as bytes until they are compared: real certificates have some, such as 2.999
//! and those under 2.25, that the `der` crate's own type refuses.

use std::fmt;

use der::asn1::{AnyRef, BitStringRef, OctetStringRef};
use der::{Decode, Encode, Reader, Sequence, SliceReader, Tag, Tagged};
use x509_cert::ext::pkix::{BasicConstraints, KeyUsage};
use x509_cert::time::Validity;

use crate::error::malformed;
use crate::text::quoted;
use crate::{Error, PublicKey};

const KEY_USAGE: &str = "2.5.29.15";
const ALTERNATIVE_NAMES: &str = "2.5.29.17";
const BASIC_CONSTRAINTS: &str = "2.5.29.19";
const NAME_CONSTRAINTS: &str = "2.5.29.30";
const POLICIES: &str = "2.5.29.32";
const EXTENDED_KEY_USAGE: &str = "2.5.29.37";

/// What may be critical in an authority's certificate. Any policy is acceptable here.
const UNDERSTOOD: [&str; 6] = [
    KEY_USAGE,
    ALTERNATIVE_NAMES,
    BASIC_CONSTRAINTS,
    NAME_CONSTRAINTS,
    POLICIES,
    EXTENDED_KEY_USAGE,
];

/// The names of RFC 4514 that `did:x509` uses.
const LABELS: [(&str, &str); 7] = [
    ("2.5.4.3", "CN"),
    ("2.5.4.6", "C"),
    ("2.5.4.7", "L"),
    ("2.5.4.8", "ST"),
    ("2.5.4.9", "STREET"),
    ("2.5.4.10", "O"),
    ("2.5.4.11", "OU"),
];

pub(super) struct Certificate<'a> {
    pub der: &'a [u8],
    /// Each attribute's label or dotted identifier, and its value if that is text.
    pub subject: Vec<(String, Option<String>)>,
    fields: Fields<'a>,
    extensions: Vec<(String, Extension<'a>)>,
}

#[derive(Sequence)]
struct Signed<'a> {
    fields: Fields<'a>,
    algorithm: AnyRef<'a>,
    signature: AnyRef<'a>,
}

/// RFC 5280 section 4.1.
#[derive(Sequence)]
struct Fields<'a> {
    #[asn1(context_specific = "0", optional = "true")]
    version: Option<u8>,
    serial: AnyRef<'a>,
    algorithm: AnyRef<'a>,
    issuer: AnyRef<'a>,
    validity: Validity,
    subject: Vec<AnyRef<'a>>,
    key: AnyRef<'a>,
    #[asn1(context_specific = "1", tag_mode = "IMPLICIT", optional = "true")]
    issuer_id: Option<BitStringRef<'a>>,
    #[asn1(context_specific = "2", tag_mode = "IMPLICIT", optional = "true")]
    subject_id: Option<BitStringRef<'a>>,
    #[asn1(context_specific = "3", optional = "true")]
    extensions: Option<Vec<Extension<'a>>>,
}

#[derive(Sequence)]
struct Extension<'a> {
    id: AnyRef<'a>,
    #[asn1(default = "Default::default")]
    critical: bool,
    value: OctetStringRef<'a>,
}

impl<'a> Certificate<'a> {
    pub fn parse(der: &'a [u8]) -> Result<Self, Error> {
        let read = || {
            let mut fields = Signed::from_der(der)?.fields;
            let mut subject = Vec::new();
            for set in &fields.subject {
                let mut attributes = SliceReader::new(set.value())?;
                while !attributes.is_finished() {
                    let [id, value] = attributes.decode::<[AnyRef<'_>; 2]>()?;
                    let id = dotted(id)?;
                    let label = LABELS.iter().find(|(known, _)| *known == id);
                    subject.push((label.map_or(id, |(_, label)| (*label).into()), text(value)));
                }
            }
            let extensions = fields.extensions.take().into_iter().flatten();
            let extensions =
                extensions.map(|e| Ok((dotted(e.id)?, e))).collect::<der::Result<_>>()?;
            Ok(Self { der, subject, fields, extensions })
        };
        read().map_err(|cause: der::Error| {
            malformed!("a certificate is not valid DER X.509: {cause}")
        })
    }

    pub fn public_key(&self) -> Result<PublicKey, Error> {
        PublicKey::from_der(&self.fields.key.to_der().map_err(|cause| self.damaged(cause))?)
    }

    /// Both ends count as valid (RFC 5280 section 4.1.2.5).
    pub fn check_time(&self, time: u64) -> Result<(), Error> {
        let Validity { not_before, not_after } = self.fields.validity;
        if time < not_before.to_unix_duration().as_secs() {
            return Err(self.refused(format!(
                "is not valid until {not_before}, after the time of registration"
            )));
        }
        if time > not_after.to_unix_duration().as_secs() {
            return Err(
                self.refused(format!("expired at {not_after}, before the time of registration"))
            );
        }
        Ok(())
    }

    /// Checks that its key is for signing statements.
    pub fn check_signer(&self) -> Result<(), Error> {
        match self.decoded::<KeyUsage>(KEY_USAGE)? {
            Some(usage) if !usage.digital_signature() => {
                Err(self.refused("has a key usage without digitalSignature"))
            }
            _ => Ok(()),
        }
    }

    /// Checks that it may issue certificates, with `below` more authorities on the way to the leaf.
    pub fn check_authority(&self, below: usize) -> Result<(), Error> {
        match self.decoded::<BasicConstraints>(BASIC_CONSTRAINTS)? {
            Some(BasicConstraints { ca: true, path_len_constraint: most }) => {
                if most.is_some_and(|most| below > most.into()) {
                    return Err(
                        self.refused("has more authorities below it than its path length allows")
                    );
                }
            }
            // Version 1 has no extensions. Only a root, which the operator chose, gets here as one.
            None if self.fields.version.is_none() => {}
            _ => return Err(self.refused("is not a certificate authority's")),
        }
        if self.decoded::<KeyUsage>(KEY_USAGE)?.is_some_and(|usage| !usage.key_cert_sign()) {
            return Err(self.refused("has a key usage without keyCertSign"));
        }
        match self
            .extensions
            .iter()
            .find(|(id, e)| e.critical && !UNDERSTOOD.contains(&id.as_str()))
        {
            Some((id, _)) => Err(self.refused(format!(
                "has the critical extension {}, which is not understood",
                quoted(id)
            ))),
            None => Ok(()),
        }
    }

    /// Whether it has the alternative name `value` under this context-specific tag number.
    pub fn has_alternative_name(&self, kind: u8, value: &[u8]) -> Result<bool, Error> {
        let names: Vec<AnyRef<'_>> = self.decoded(ALTERNATIVE_NAMES)?.unwrap_or_default();
        Ok(names.iter().any(|name| name.tag().octet() == 0x80 | kind && name.value() == value))
    }

    pub fn has_extended_key_usage(&self, wanted: &str) -> Result<bool, Error> {
        let usages: Vec<AnyRef<'_>> = self.decoded(EXTENDED_KEY_USAGE)?.unwrap_or_default();
        Ok(usages.into_iter().any(|usage| dotted(usage).is_ok_and(|usage| usage == wanted)))
    }

    pub fn extension(&self, id: &str) -> Result<Option<&'a [u8]>, Error> {
        let mut found = self.extensions.iter().filter(|(known, _)| known == id);
        match (found.next(), found.next()) {
            (first, None) => Ok(first.map(|(_, extension)| extension.value.as_bytes())),
            _ => Err(self.refused(format!("has extension {id} twice"))),
        }
    }

    /// No root can vouch for a signer whose certificate names itself as its issuer.
    pub fn advice_if_self_signed(&self) -> &'static str {
        if self.fields.issuer.to_der().ok() != self.fields.subject.to_der().ok() {
            return "";
        }
        "; the certificate is self-signed, so to let its key sign statements, list that key with \
         `tallylog issuer add --key CERTIFICATE`, and not as a root"
    }

    pub fn refused(&self, fault: impl fmt::Display) -> Error {
        Error::Untrusted(format!("{self} {fault}"))
    }

    fn decoded<T: Decode<'a>>(&self, id: &str) -> Result<Option<T>, Error> {
        self.extension(id)?.map(T::from_der).transpose().map_err(|cause| self.damaged(cause))
    }

    fn damaged(&self, cause: der::Error) -> Error {
        malformed!("{self} is not valid DER X.509: {cause}")
    }
}

impl fmt::Display for Certificate<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = self
            .subject
            .iter()
            .filter_map(|(key, value)| Some(format!("{key}={}", value.as_ref()?)));
        write!(f, "certificate {}", quoted(&parts.collect::<Vec<_>>().join(", ")))
    }
}

pub(super) fn is_label(key: &str) -> bool {
    LABELS.iter().any(|(_, label)| *label == key)
}

/// X.690 section 8.19.
fn dotted(id: AnyRef<'_>) -> der::Result<String> {
    let wrong = || Tag::ObjectIdentifier.value_error();
    id.tag().assert_eq(Tag::ObjectIdentifier)?;
    let mut arcs = Vec::new();
    for digits in id.value().split_inclusive(|byte| byte & 0x80 == 0) {
        if digits[0] == 0x80 || digits[digits.len() - 1] >= 0x80 {
            return Err(wrong());
        }
        let add = |arc: u128, digit: &u8| Some(arc.checked_mul(128)? | u128::from(digit & 0x7f));
        let arc = digits.iter().try_fold(0, add).ok_or_else(wrong)?;
        let top = (arc / 40).min(2);
        arcs.push(if arcs.is_empty() {
            format!("{top}.{}", arc - 40 * top)
        } else {
            arc.to_string()
        });
    }
    Ok(arcs.join("."))
}

fn text(value: AnyRef<'_>) -> Option<String> {
    let bytes = value.value();
    match (value.tag(), bytes.as_chunks()) {
        (Tag::Utf8String | Tag::PrintableString | Tag::Ia5String | Tag::NumericString, _) => {
            String::from_utf8(bytes.to_vec()).ok()
        }
        (Tag::TeletexString, _) => Some(bytes.iter().copied().map(char::from).collect()),
        (Tag::BmpString, (units, [])) => {
            char::decode_utf16(units.iter().copied().map(u16::from_be_bytes))
                .map(Result::ok)
                .collect()
        }
        _ => None,
    }
}
