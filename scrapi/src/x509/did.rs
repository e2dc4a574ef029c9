//! `did:x509` version 0: an authority's fingerprint, and what the signer's certificate must say.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use percent_encoding::percent_decode_str;
use sha2::{Sha256, Sha384, Sha512};

use super::certificate::Certificate;
use super::digest;
use crate::Error;
use crate::error::malformed;
use crate::text::quoted;

const METHOD: &str = "did:x509:";
const FULCIO_ISSUER: &str = "1.3.6.1.4.1.57264.1.1";

pub(super) struct Did<'a> {
    digest: fn(&[u8]) -> Vec<u8>,
    fingerprint: Vec<u8>,
    /// Each with its text.
    predicates: Vec<(&'a str, Predicate<'a>)>,
}

enum Predicate<'a> {
    Subject(Vec<(&'a str, String)>),
    /// The tag number of a GeneralName, and its value.
    AlternativeName(u8, String),
    ExtendedKeyUsage(&'a str),
    FulcioIssuer(String),
}

impl<'a> Did<'a> {
    /// `None` for a name of another kind. A near miss is an error: as a plain name it would let
    /// every certificate under the root sign.
    pub fn parse(name: &'a str) -> Result<Option<Self>, Error> {
        if !name.get(..METHOD.len()).is_some_and(|start| start.eq_ignore_ascii_case(METHOD)) {
            return Ok(None);
        }
        let wrong =
            |fault: &str| malformed!("issuer {} is not a valid did:x509: {fault}", quoted(name));
        let mut parts = name.split("::");
        let head: Vec<_> = parts.next().unwrap_or_default().split(':').collect();
        let ["did", "x509", "0", algorithm, fingerprint] = head.as_slice() else {
            return Err(wrong("it must start with did:x509:0:ALGORITHM:FINGERPRINT::"));
        };
        let digest = match *algorithm {
            "sha256" => digest::<Sha256>,
            "sha384" => digest::<Sha384>,
            "sha512" => digest::<Sha512>,
            _ => return Err(wrong("its algorithm must be sha256, sha384 or sha512")),
        };
        let fingerprint = BASE64_URL_SAFE_NO_PAD.decode(fingerprint).ok();
        let fingerprint = fingerprint
            .filter(|bytes| bytes.len() == digest(&[]).len())
            .ok_or_else(|| wrong("its fingerprint must be a whole hash in unpadded base64url"))?;
        let predicates = parts.map(|text| match Predicate::parse(text) {
            Some(predicate) => Ok((text, predicate)),
            None => Err(wrong(&format!(
                "{} is not a percent-encoded subject, san, eku or fulcio-issuer predicate",
                quoted(text)
            ))),
        });
        let predicates: Vec<_> = predicates.collect::<Result<_, _>>()?;
        if predicates.is_empty() {
            return Err(wrong("it needs a predicate, such as ::subject:CN:NAME"));
        }
        Ok(Some(Self { digest, fingerprint, predicates }))
    }

    /// `authorities` are those on the validated path of `leaf`.
    pub fn check(
        &self,
        leaf: &Certificate<'_>,
        authorities: &[Certificate<'_>],
    ) -> Result<(), Error> {
        if !authorities.iter().any(|authority| (self.digest)(authority.der) == self.fingerprint) {
            return Err(
                leaf.refused("has no authority on its path with the fingerprint in the did:x509")
            );
        }
        for (text, predicate) in &self.predicates {
            if !predicate.holds_for(leaf)? {
                return Err(
                    leaf.refused(format!("does not meet the did:x509 predicate {}", quoted(text)))
                );
            }
        }
        Ok(())
    }
}

impl<'a> Predicate<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        Some(match text.split(':').collect::<Vec<_>>().as_slice() {
            ["subject", items @ ..] => {
                let (pairs @ [_, ..], []) = items.as_chunks() else { return None };
                let mut attributes: Vec<(&str, String)> = Vec::new();
                for [key, value] in pairs {
                    let is_known = super::certificate::is_label(key) || is_dotted(key);
                    if !is_known || attributes.iter().any(|(earlier, _)| earlier == key) {
                        return None;
                    }
                    attributes.push((key, decode(value)?));
                }
                Self::Subject(attributes)
            }
            ["san", "email", value] => Self::AlternativeName(1, decode(value)?),
            ["san", "dns", value] => Self::AlternativeName(2, decode(value)?),
            ["san", "uri", value] => Self::AlternativeName(6, decode(value)?),
            ["eku", id] if is_dotted(id) => Self::ExtendedKeyUsage(id),
            ["fulcio-issuer", value] => Self::FulcioIssuer(format!("https://{}", decode(value)?)),
            _ => return None,
        })
    }

    fn holds_for(&self, leaf: &Certificate<'_>) -> Result<bool, Error> {
        match self {
            // The method does not support an attribute that a certificate repeats.
            Self::Subject(attributes) => Ok(attributes.iter().all(|(key, wanted)| {
                let values = leaf.subject.iter().filter(|(known, _)| known == key);
                values.map(|(_, value)| value.as_ref()).eq([Some(wanted)])
            })),
            Self::AlternativeName(kind, value) => {
                leaf.has_alternative_name(*kind, value.as_bytes())
            }
            Self::ExtendedKeyUsage(id) => leaf.has_extended_key_usage(id),
            Self::FulcioIssuer(url) => Ok(leaf.extension(FULCIO_ISSUER)? == Some(url.as_bytes())),
        }
    }
}

fn decode(value: &str) -> Option<String> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._%".contains(&byte);
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    if value.is_empty()
        || !value.bytes().all(is_allowed)
        || !value.split('%').skip(1).all(is_escape)
    {
        return None;
    }
    Some(percent_decode_str(value).decode_utf8().ok()?.into_owned())
}

fn is_dotted(id: &str) -> bool {
    id.split('.').all(|arc| !arc.is_empty() && arc.bytes().all(|byte| byte.is_ascii_digit()))
}
