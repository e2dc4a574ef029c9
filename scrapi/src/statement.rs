//! Signed Statements, in the form in which they are logged.

use std::io::{self, Read};
use std::ops::Range;

use ciborium::Value;
use sha2::{Digest, Sha256, Sha384, Sha512};

use crate::cbor::Writer;
use crate::error::malformed;
use crate::sign1::{self, Sign1, to_be_signed};
use crate::{Algorithm, Error, Hash, PublicKey, Signer, media_type, sha256};

/// A COSE_Sign1 with an attached payload. Its signature has not been checked.
///
/// Receipts and certificates from its unprotected header are kept beside the logged form.
#[derive(Debug, Clone)]
pub struct Statement {
    logged: Vec<u8>,
    digest: Hash,
    protected: Range<usize>,
    payload: Range<usize>,
    signature: Range<usize>,
    header: Header,
    receipts: Vec<Vec<u8>>,
    unprotected_chain: Vec<Vec<u8>>,
}

#[derive(Debug, Clone)]
struct Header {
    algorithm: Algorithm,
    kid: Option<Vec<u8>>,
    content_type: Option<String>,
    issuer: Option<String>,
    subject: Option<String>,
    chain: Vec<Vec<u8>>,
    thumbprint: Option<(i64, Vec<u8>)>,
    /// Kept as it is written: a log admits a hash envelope whatever its algorithm.
    payload_hash_algorithm: Option<Value>,
}

impl Statement {
    /// Reads a statement or a transparent statement, with or without tag 18.
    ///
    /// # Errors
    /// If it is not a COSE_Sign1, its payload is detached, or its algorithm is not accepted.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let mut sign1 = Sign1::parse(bytes, "the statement")?;
        let header = Header::read(&mut sign1)?;
        let payload = sign1.payload.ok_or(Error::PayloadMissing)?;
        let mut statement =
            Self::assemble(header, &sign1.protected_bytes, &payload, &sign1.signature);
        statement.receipts = sign1.unprotected.byte_strings(sign1::RECEIPTS, "receipts (394)")?;
        statement.unprotected_chain =
            sign1.unprotected.byte_strings(sign1::X5CHAIN, "x5chain (33)")?;
        Ok(statement)
    }

    /// Signs `payload` as `issuer`'s statement about `subject`.
    ///
    /// # Errors
    /// If the signer fails.
    pub fn sign(
        signer: &dyn Signer,
        issuer: &str,
        subject: &str,
        content_type: &str,
        payload: &[u8],
    ) -> Result<Self, Error> {
        let key = signer.public_key();
        let mut out = Writer::with_capacity(256);
        out.map(4).int(sign1::ALG).int(key.algorithm().id());
        out.int(sign1::CONTENT_TYPE).text(content_type);
        out.int(sign1::KID).bytes(key.kid().as_bytes());
        out.int(sign1::CWT_CLAIMS)
            .map(2)
            .int(sign1::ISS)
            .text(issuer)
            .int(sign1::SUB)
            .text(subject);
        let protected = out.finish();
        let header = Header {
            algorithm: key.algorithm(),
            kid: Some(key.kid().into()),
            content_type: Some(content_type.to_owned()),
            issuer: Some(issuer.to_owned()),
            subject: Some(subject.to_owned()),
            chain: Vec::new(),
            thumbprint: None,
            payload_hash_algorithm: None,
        };
        let signature = signer.sign(&to_be_signed(&protected, payload))?;
        Ok(Self::assemble(header, &protected, payload, &signature))
    }

    /// The logged form S: tag 18, an empty unprotected map and the shortest outer lengths.
    pub fn logged(&self) -> &[u8] {
        &self.logged
    }

    /// The SHA-256 of the logged form, which is what a leaf holds.
    pub fn digest(&self) -> &Hash {
        &self.digest
    }

    /// The hash of this statement's leaf in a Tallylog tree.
    pub fn leaf_hash(&self) -> Hash {
        tallylog_merkle::leaf_hash(&self.digest)
    }

    /// The payload.
    pub fn payload(&self) -> &[u8] {
        &self.logged[self.payload.clone()]
    }

    /// The signature's algorithm.
    pub fn algorithm(&self) -> Algorithm {
        self.header.algorithm
    }

    /// The protected kid. It only says which key to try first.
    pub fn kid(&self) -> Option<&[u8]> {
        self.header.kid.as_deref()
    }

    /// The content type; a CoAP content format is given in decimal.
    pub fn content_type(&self) -> Option<&str> {
        self.header.content_type.as_deref()
    }

    /// The CWT `iss`.
    pub fn issuer(&self) -> Option<&str> {
        self.header.issuer.as_deref()
    }

    /// The CWT `sub`.
    pub fn subject(&self) -> Option<&str> {
        self.header.subject.as_deref()
    }

    /// Whether it says that it is a log's policy statement.
    pub fn is_policy(&self) -> bool {
        self.content_type().is_some_and(|value| media_type::is(value, media_type::POLICY))
    }

    /// Whether it is a COSE hash envelope: its protected header says that the payload is the hash
    /// of some content, and not the content.
    pub fn is_hash_envelope(&self) -> bool {
        self.header.payload_hash_algorithm.is_some()
    }

    /// Whether `content` is what the statement signs: what a hash envelope's payload is the hash
    /// of, or any other statement's payload.
    ///
    /// # Errors
    /// If `content` cannot be read, or a hash envelope names none of SHA-256, SHA-384 and SHA-512.
    pub fn matches_content(&self, content: impl Read) -> io::Result<bool> {
        fn hashed<H: Digest + io::Write>(mut content: impl Read) -> io::Result<Vec<u8>> {
            let mut hash = H::new();
            io::copy(&mut content, &mut hash)?;
            Ok(hash.finalize().to_vec())
        }
        let Some(algorithm) = &self.header.payload_hash_algorithm else {
            return Ok(hashed::<Sha256>(content)? == sha256(self.payload()));
        };
        let hash = match algorithm.as_integer().map(i128::from) {
            Some(-16) => hashed::<Sha256>(content)?,
            Some(-43) => hashed::<Sha384>(content)?,
            Some(-44) => hashed::<Sha512>(content)?,
            other => {
                let named = other.map_or("no number".to_owned(), |id| id.to_string());
                return Err(io::Error::other(format!(
                    "the hash envelope's algorithm (258) is {named}; only SHA-256 (-16), \
                     SHA-384 (-43) and SHA-512 (-44) can be checked"
                )));
            }
        };
        Ok(self.payload() == hash)
    }

    /// Whether it names its key by an X.509 certificate, so that checking it needs a time.
    pub fn names_certificate(&self) -> bool {
        !self.header.chain.is_empty() || self.header.thumbprint.is_some()
    }

    /// The DER certificates of the protected x5chain, the signer's first.
    pub fn protected_chain(&self) -> &[Vec<u8>] {
        &self.header.chain
    }

    /// The DER certificates of the unprotected x5chain, which the logged form leaves out.
    pub fn unprotected_chain(&self) -> &[Vec<u8>] {
        &self.unprotected_chain
    }

    /// Replaces the unprotected x5chain.
    pub fn set_unprotected_chain(&mut self, chain: Vec<Vec<u8>>) {
        self.unprotected_chain = chain;
    }

    /// The protected x5t: a COSE hash algorithm and the hash of the signer's certificate.
    pub(crate) fn certificate_thumbprint(&self) -> Option<(i64, &[u8])> {
        self.header.thumbprint.as_ref().map(|(algorithm, hash)| (*algorithm, hash.as_slice()))
    }

    /// The receipts under header 394, from any logs.
    pub fn receipts(&self) -> &[Vec<u8>] {
        &self.receipts
    }

    /// Adds a receipt, and keeps the others.
    pub fn add_receipt(&mut self, receipt: Vec<u8>) {
        if !self.receipts.contains(&receipt) {
            self.receipts.push(receipt);
        }
    }

    /// A copy that has no receipts.
    #[must_use]
    pub fn without_receipts(&self) -> Self {
        Self { receipts: Vec::new(), ..self.clone() }
    }

    /// The statement with its receipts and unprotected chain: the transparent statement, once it
    /// has a receipt.
    pub fn to_bytes(&self) -> Vec<u8> {
        let unprotected =
            [(sign1::X5CHAIN, &self.unprotected_chain), (sign1::RECEIPTS, &self.receipts)];
        let present = unprotected.iter().filter(|(_, items)| !items.is_empty());
        let mut out = Writer::with_capacity(self.logged.len());
        out.raw(&self.logged[..self.protected.end]).map(present.clone().count());
        for (label, items) in present {
            match items.as_slice() {
                // RFC 9360 writes a chain of one without the array.
                [only] if *label == sign1::X5CHAIN => out.int(*label).bytes(only),
                items => out.int(*label).byte_strings(items),
            };
        }
        out.raw(&self.logged[self.protected.end + 1..]).finish()
    }

    /// Whether `key` made the signature.
    #[must_use]
    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        let message = to_be_signed(&self.logged[self.protected.clone()], self.payload());
        key.verifies(self.algorithm(), &message, &self.logged[self.signature.clone()])
    }

    /// The issuer and subject of a statement that has all the headers that registration needs.
    pub(crate) fn required_claims(&self) -> Result<(&str, &str), Error> {
        let missing =
            |name| malformed!("the protected CWT claims (15) need a non-empty text {name}");
        let issuer = self.issuer().filter(|s| !s.is_empty()).ok_or_else(|| missing("iss (1)"))?;
        let subject = self.subject().filter(|s| !s.is_empty()).ok_or_else(|| missing("sub (2)"))?;
        if self.kid().is_none() && !self.names_certificate() {
            return Err(malformed!(
                "the protected header needs a kid (4), x5chain (33) or x5t (34)"
            ));
        }
        Ok((issuer, subject))
    }

    fn assemble(header: Header, protected: &[u8], payload: &[u8], signature: &[u8]) -> Self {
        let mut out = Writer::with_capacity(protected.len() + payload.len() + signature.len() + 24);
        let span = |out: &mut Writer, part: &[u8]| {
            let end = out.bytes(part).position();
            end - part.len()..end
        };
        let protected = span(out.tag(sign1::TAG).array(4), protected);
        let payload = span(out.map(0), payload);
        let signature = span(&mut out, signature);
        let logged = out.finish();
        Self {
            digest: sha256(&logged),
            logged,
            protected,
            payload,
            signature,
            header,
            receipts: Vec::new(),
            unprotected_chain: Vec::new(),
        }
    }
}

impl Header {
    fn read(sign1: &mut Sign1) -> Result<Self, Error> {
        let mut claims = sign1.claims()?;
        let content_type = match sign1.protected.take(sign1::CONTENT_TYPE) {
            None => None,
            Some(Value::Text(name)) => Some(name),
            Some(number) => {
                Some(sign1::uint(&number, "a content type (3) that is not text")?.to_string())
            }
        };
        Ok(Self {
            algorithm: sign1.algorithm()?,
            kid: sign1.protected.bytes(sign1::KID, "kid (4)")?,
            content_type,
            issuer: claims.text(sign1::ISS, "the CWT claim iss (1)")?,
            subject: claims.text(sign1::SUB, "the CWT claim sub (2)")?,
            chain: sign1.protected.byte_strings(sign1::X5CHAIN, "x5chain (33)")?,
            thumbprint: sign1.protected.take(sign1::X5T).map(thumbprint).transpose()?,
            payload_hash_algorithm: sign1.protected.take(sign1::PAYLOAD_HASH_ALG),
        })
    }
}

fn thumbprint(value: Value) -> Result<(i64, Vec<u8>), Error> {
    if let Some([Value::Integer(id), Value::Bytes(hash)]) = value.as_array().map(Vec::as_slice)
        && let Ok(id) = i64::try_from(*id)
    {
        return Ok((id, hash.clone()));
    }
    Err(malformed!("x5t (34) must be [hash algorithm number, hash]"))
}
