//! RFC 3161 requests and tokens.

use std::io::{self, Read};

use aws_lc_rs::digest::{self, Algorithm};
use der::asn1::{AnyRef, ObjectIdentifier, OctetStringRef, UintRef};
use der::oid::db::{rfc5911, rfc5912};
use der::{Encode, Sequence};
use jiff::Timestamp;
use jiff::civil::DateTime;
use tallylog_scrapi::text::quoted;
use tallylog_scrapi::{Hash, sha256};
use x509_cert::spki::AlgorithmIdentifierRef;

use super::asn1::{BOOLEAN, Fields, GENERALIZED_TIME, INTEGER, OID, SEQUENCE, SET, TAGGED};
use super::certificate::Certificate;
use super::signer_info::{SignerInfo, TST_INFO, hash_named};
use super::{Error, Standing};

const MAX_CERTIFICATES: usize = 16;

/// A request for a time stamp over the SHA-256 of some bytes.
#[derive(Debug, Clone)]
pub struct TokenRequest {
    imprint: Hash,
    nonce: [u8; 16],
}

/// A time-stamp token as it was read. Its signature has not been checked.
#[derive(Debug, Clone)]
pub struct Token {
    der: Vec<u8>,
    pub(super) info: Info,
    signer: SignerInfo,
    pub(super) certificates: Vec<Certificate>,
}

/// What the authority says: a TSTInfo.
#[derive(Debug, Clone)]
pub(super) struct Info {
    der: Vec<u8>,
    pub imprint_algorithm: ObjectIdentifier,
    pub imprint: Vec<u8>,
    time: Timestamp,
    nonce: Option<Vec<u8>>,
}

impl TokenRequest {
    /// A request with a fresh nonce.
    ///
    /// # Errors
    /// If the system has no randomness to give.
    pub fn new(content: &[u8]) -> Result<Self, Error> {
        Ok(Self { imprint: sha256(content), nonce: super::nonce()? })
    }

    /// The TimeStampReq. It asks for the signer's certificate.
    pub fn to_der(&self) -> Vec<u8> {
        #[derive(Sequence)]
        struct Imprint<'a> {
            algorithm: AlgorithmIdentifierRef<'a>,
            digest: OctetStringRef<'a>,
        }
        #[derive(Sequence)]
        struct Request<'a> {
            version: u8,
            imprint: Imprint<'a>,
            nonce: UintRef<'a>,
            certificate_wanted: bool,
        }
        let encode = || {
            let algorithm =
                AlgorithmIdentifierRef { oid: rfc5912::ID_SHA_256, parameters: Some(AnyRef::NULL) };
            let imprint = Imprint { algorithm, digest: OctetStringRef::new(&self.imprint)? };
            let nonce = UintRef::new(&self.nonce)?;
            Request { version: 1, imprint, nonce, certificate_wanted: true }.to_der()
        };
        encode().expect("fields of these fixed sizes can be encoded")
    }

    /// Takes the authority's answer. Whether its signer is trusted is left to each verifier.
    ///
    /// # Errors
    /// If it is a refusal, answers another request, or is not properly signed.
    pub fn accept(&self, response: &[u8]) -> Result<Token, Error> {
        let token = Token::parse(response)?;
        let Info { imprint_algorithm, imprint, nonce, .. } = &token.info;
        if *imprint_algorithm != rfc5912::ID_SHA_256 || *imprint != self.imprint {
            return Err(Error("the token is for other content than was sent".into()));
        }
        if nonce.as_deref() != Some(UintRef::new(&self.nonce)?.as_bytes()) {
            return Err(Error("the token does not repeat the request's nonce".into()));
        }
        match token.signer(&[]) {
            Err(Standing::Invalid(why) | Standing::Unconfirmed(why)) => Err(Error(why)),
            _ => Ok(token),
        }
    }
}

impl Token {
    /// The most bytes that a token may have.
    pub const MAX_BYTES: usize = 64 << 10;

    /// Reads a TimeStampResp in DER or BER, or the token from inside one.
    ///
    /// # Errors
    /// If it is neither, or the authority refused.
    pub fn parse(der: &[u8]) -> Result<Self, Error> {
        if der.len() > Self::MAX_BYTES {
            return Err(Error(format!("the token is over the limit of {} bytes", Self::MAX_BYTES)));
        }
        Self::read(der).map_err(|cause| Error(format!("not a usable RFC 3161 token: {cause}")))
    }

    /// The bytes that it was read from.
    pub fn as_bytes(&self) -> &[u8] {
        &self.der
    }

    /// The genTime that it claims.
    pub(crate) fn time(&self) -> Timestamp {
        self.info.time
    }

    /// Whether its imprint is that of `content`; `None` if the hash is not one that is accepted.
    pub(crate) fn is_for(&self, content: &[u8]) -> Option<bool> {
        let hash = hash_named(self.info.imprint_algorithm)?;
        Some(digest::digest(hash, content).as_ref() == self.info.imprint)
    }

    /// The certificate whose key made the signature. Only it may start a path, so a well-known
    /// certificate that merely lies in the token lends nothing.
    pub(super) fn signer<'a>(
        &'a self,
        more: &'a [Certificate],
    ) -> Result<&'a Certificate, Standing> {
        let invalid = |why: &str| Standing::Invalid(why.to_owned());
        let signer = self.signer.verify(&self.info.der, self.certificates.iter().chain(more))?;
        if !signer.stamps_time {
            return Err(invalid("the signer's certificate lacks the timeStamping key usage"));
        }
        if !signer.is_valid_at(self.time()) {
            return Err(invalid("the signer's certificate was not valid at the token's time"));
        }
        Ok(signer)
    }

    fn read(der: &[u8]) -> Result<Self, Error> {
        let mut content = Fields::of(der)?;
        if content.0.first() != Some(&OID) {
            check_status(content.enter(SEQUENCE)?)?;
            content = Fields::of(content.0)?;
        }
        let is_signed_data = content.oid()? == rfc5911::ID_SIGNED_DATA;
        let mut signed = Fields::of(content.take(TAGGED)?.contents)?;
        signed.take(INTEGER)?;
        signed.take(SET)?;
        let mut inner = signed.enter(SEQUENCE)?;
        if !is_signed_data || inner.oid()? != TST_INFO {
            return Err(Error("it holds no signed TSTInfo".into()));
        }
        let info = Info::read(&inner.enter(TAGGED)?.octets()?)?;
        let mut bag = Fields(signed.optional(TAGGED)?.map_or(&[], |set| set.contents));
        let mut certificates = Vec::new();
        while !bag.is_empty() {
            // Attribute certificates and the like are of no use here.
            certificates.extend(Certificate::parse(bag.any()?.whole).ok());
            if certificates.len() > MAX_CERTIFICATES {
                return Err(Error(format!("it has more than {MAX_CERTIFICATES} certificates")));
            }
        }
        signed.optional(TAGGED + 1)?;
        // RFC 3161 section 2.4.2 allows no signature but the authority's.
        let signer = SignerInfo::read(Fields::of(signed.take(SET)?.contents)?)?;
        Ok(Self { der: der.to_vec(), info, signer, certificates })
    }
}

impl Info {
    fn read(der: &[u8]) -> Result<Self, Error> {
        let mut fields = Fields::of(der)?;
        if fields.take(INTEGER)?.contents != [1] {
            return Err(Error("its version is not 1".into()));
        }
        fields.take(OID)?;
        let mut imprint = fields.enter(SEQUENCE)?;
        fields.take(INTEGER)?;
        let time = generalized_time(fields.take(GENERALIZED_TIME)?.contents)?;
        fields.optional(SEQUENCE)?;
        fields.optional(BOOLEAN)?;
        let nonce = fields.optional(INTEGER)?.and_then(|n| UintRef::new(n.contents).ok());
        Ok(Self {
            der: der.to_vec(),
            imprint_algorithm: imprint.algorithm()?,
            imprint: imprint.octets()?,
            time,
            nonce: nonce.map(|nonce| nonce.as_bytes().to_vec()),
        })
    }
}

/// Statuses 0 and 1 are "granted" and "granted with modifications".
fn check_status(mut status: Fields<'_>) -> Result<(), Error> {
    let &[code] = status.take(INTEGER)?.contents else {
        return Err(Error("its status is none of those of RFC 3161".into()));
    };
    if code <= 1 {
        return Ok(());
    }
    let words = status.enter(SEQUENCE).and_then(|mut texts| texts.any());
    let words = words.map(|text| format!(": {}", quoted(&String::from_utf8_lossy(text.contents))));
    Err(Error(format!("the authority refused with status {code}{}", words.unwrap_or_default())))
}

/// Unlike a certificate's times, genTime may have a fraction.
fn generalized_time(contents: &[u8]) -> Result<Timestamp, Error> {
    let time = DateTime::strptime("%Y%m%d%H%M%S%.fZ", contents);
    let time = time.and_then(|time| jiff::tz::Offset::UTC.to_timestamp(time));
    time.map_err(|_| Error("its genTime is not a time in UTC".into()))
}

pub(super) fn digest_of(hash: &'static Algorithm, mut content: impl Read) -> io::Result<Vec<u8>> {
    let (mut context, mut buffer) = (digest::Context::new(hash), vec![0; 64 << 10]);
    loop {
        match content.read(&mut buffer)? {
            0 => return Ok(context.finish().as_ref().to_vec()),
            length => context.update(&buffer[..length]),
        }
    }
}
