//! The CMS signature on a token (RFC 5652 section 5.3).

use aws_lc_rs::digest::{self, Algorithm};
use der::asn1::{AnyRef, ObjectIdentifier};
use der::oid::db::{rfc5911, rfc5912, rfc8410};
use der::{Encode, Tag};
use rustls_pki_types::SignatureVerificationAlgorithm;
use tallylog_scrapi::x509::path_fault_in_words;
use webpki::aws_lc_rs as algorithms;

use super::asn1::{Fields, INTEGER, OCTET_STRING, OID, SEQUENCE, SET, TAGGED};
use super::certificate::Certificate;
use super::{Error, Standing};

pub const TST_INFO: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.9.16.1.4");
const SIGNING_CERTIFICATE: ObjectIdentifier =
    ObjectIdentifier::new_unwrap("1.2.840.113549.1.9.16.2.12");
const SIGNING_CERTIFICATE_V2: ObjectIdentifier =
    ObjectIdentifier::new_unwrap("1.2.840.113549.1.9.16.2.47");

#[derive(Debug, Clone)]
pub struct SignerInfo {
    /// An issuer and serial number, or a key identifier.
    id: Vec<u8>,
    digest: ObjectIdentifier,
    /// As they are signed: with the tag of a set.
    attributes: Vec<u8>,
    algorithm: ObjectIdentifier,
    signature: Vec<u8>,
}

impl SignerInfo {
    pub fn read(mut fields: Fields<'_>) -> Result<Self, Error> {
        fields.take(INTEGER)?;
        Ok(Self {
            id: fields.any()?.contents.to_vec(),
            digest: fields.algorithm()?,
            attributes: AnyRef::new(Tag::Set, fields.take(TAGGED)?.contents)?.to_der()?,
            algorithm: fields.algorithm()?,
            signature: fields.octets()?,
        })
    }

    /// Checks the signature over the TSTInfo `info`, and returns the certificate that made it.
    pub fn verify<'a>(
        &self,
        info: &[u8],
        certificates: impl Iterator<Item = &'a Certificate>,
    ) -> Result<&'a Certificate, Standing> {
        let invalid = |why: &str| Standing::Invalid(why.to_owned());
        let SignerInfo { id, digest, .. } = self;
        let hash = hash_named(*digest).ok_or_else(|| unsupported(*digest))?;
        if !self.covers(hash, info)? {
            return Err(invalid("the signed attributes are not those of this token's contents"));
        }
        let (hash, wanted) = self.certificate_hash()?;
        let is_named =
            |c: &&Certificate| c.issuer_and_serial == *id || c.key_id.as_ref() == Some(id);
        let mut named = certificates.filter(is_named).peekable();
        if named.peek().is_none() {
            return Err(Standing::Unconfirmed(
                "the signer's certificate is not in the token".into(),
            ));
        }
        let signer = named.find(|c| digest::digest(hash, &c.der).as_ref() == wanted);
        let signer = signer.ok_or_else(|| invalid("the signer's certificate was replaced"))?;
        self.check_signature(signer)?;
        Ok(signer)
    }

    /// The values of a signed attribute; none if it is absent.
    fn attribute(&self, wanted: ObjectIdentifier) -> Result<Fields<'_>, Error> {
        let mut attributes = Fields(&self.attributes).enter(SET)?;
        while !attributes.is_empty() {
            let mut attribute = attributes.enter(SEQUENCE)?;
            if attribute.take(OID)?.contents == wanted.as_bytes() {
                return attribute.enter(SET);
            }
        }
        Ok(Fields(&[]))
    }

    fn covers(&self, hash: &'static Algorithm, info: &[u8]) -> Result<bool, Error> {
        let signed = self.attribute(rfc5911::ID_MESSAGE_DIGEST)?.take(OCTET_STRING)?;
        Ok(self.attribute(rfc5911::ID_CONTENT_TYPE)?.oid()? == TST_INFO
            && signed.contents == digest::digest(hash, info).as_ref())
    }

    /// The hash by which the signature names its certificate (RFC 5035).
    fn certificate_hash(&self) -> Result<(&'static Algorithm, &[u8]), Standing> {
        let (mut value, mut hash) = (self.attribute(SIGNING_CERTIFICATE_V2)?, &digest::SHA256);
        if value.is_empty() {
            (value, hash) =
                (self.attribute(SIGNING_CERTIFICATE)?, &digest::SHA1_FOR_LEGACY_USE_ONLY);
        }
        if value.is_empty() {
            return Err(Standing::Invalid("it has no signing-certificate attribute".into()));
        }
        let mut id = value.enter(SEQUENCE)?.enter(SEQUENCE)?.enter(SEQUENCE)?;
        if id.0.first() == Some(&SEQUENCE) {
            let oid = id.algorithm()?;
            hash = hash_named(oid).ok_or_else(|| unsupported(oid))?;
        }
        Ok((hash, id.take(OCTET_STRING)?.contents))
    }

    fn check_signature(&self, signer: &Certificate) -> Result<(), Standing> {
        let der = signer.for_webpki();
        let key = webpki::EndEntityCert::try_from(&der).map_err(|cause| {
            let cause = path_fault_in_words(&cause);
            Standing::Unconfirmed(format!("the signer's certificate cannot be used: {cause}"))
        })?;
        for algorithm in self.candidates() {
            match key.verify_signature(algorithm, &self.attributes, &self.signature) {
                Ok(()) => return Ok(()),
                Err(webpki::Error::UnsupportedSignatureAlgorithmForPublicKeyContext(_)) => {}
                Err(_) => return Err(Standing::Invalid("the signature does not verify".into())),
            }
        }
        Err(unsupported(self.algorithm))
    }

    /// One algorithm for each type of key. The label may be a bare `rsaEncryption`, so the hash
    /// comes from the digest algorithm.
    fn candidates(&self) -> Vec<&'static dyn SignatureVerificationAlgorithm> {
        use algorithms::*;
        let (pss, others) = match self.digest {
            rfc5912::ID_SHA_256 => (
                RSA_PSS_2048_8192_SHA256_LEGACY_KEY,
                [
                    RSA_PKCS1_2048_8192_SHA256,
                    ECDSA_P256_SHA256,
                    ECDSA_P384_SHA256,
                    ECDSA_P521_SHA256,
                ],
            ),
            rfc5912::ID_SHA_384 => (
                RSA_PSS_2048_8192_SHA384_LEGACY_KEY,
                [
                    RSA_PKCS1_2048_8192_SHA384,
                    ECDSA_P256_SHA384,
                    ECDSA_P384_SHA384,
                    ECDSA_P521_SHA384,
                ],
            ),
            _ => (
                RSA_PSS_2048_8192_SHA512_LEGACY_KEY,
                [
                    RSA_PKCS1_2048_8192_SHA512,
                    ECDSA_P256_SHA512,
                    ECDSA_P384_SHA512,
                    ECDSA_P521_SHA512,
                ],
            ),
        };
        match self.algorithm {
            rfc5912::ID_RSASSA_PSS => vec![pss],
            rfc8410::ID_ED_25519 => vec![ED25519],
            _ => others.to_vec(),
        }
    }
}

pub fn hash_named(oid: ObjectIdentifier) -> Option<&'static Algorithm> {
    match oid {
        rfc5912::ID_SHA_256 => Some(&digest::SHA256),
        rfc5912::ID_SHA_384 => Some(&digest::SHA384),
        rfc5912::ID_SHA_512 => Some(&digest::SHA512),
        _ => None,
    }
}

fn unsupported(algorithm: ObjectIdentifier) -> Standing {
    Standing::Unconfirmed(format!("algorithm {algorithm} is not supported with this token's key"))
}
