//! Private keys.

use std::fmt;

use aws_lc_rs::encoding::{AsBigEndian, AsDer};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self as lc, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair};

use crate::key::{KEY_TYPES, pem_text};
use crate::{Algorithm, Error, PublicKey, text};

/// Something that signs: a key in memory, or one in a hardware module.
pub trait Signer: Send + Sync {
    /// The key that verifies the signatures. Its [`PublicKey::algorithm`] is theirs.
    fn public_key(&self) -> &PublicKey;

    /// Signs `message`. An ECDSA signature is r ‖ s.
    ///
    /// # Errors
    /// If the key cannot be used now.
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error>;
}

/// A private key in memory.
///
/// ES256 and EdDSA signatures are deterministic, so signing the same thing again gives the same
/// statement, and so the same entry.
pub struct SigningKey {
    pair: Pair,
    public: PublicKey,
    rfc6979: Option<p256::ecdsa::SigningKey>,
}

enum Pair {
    Ec(EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
    Rsa(RsaKeyPair),
}

static CURVES: [&lc::EcdsaSigningAlgorithm; 3] = [
    &lc::ECDSA_P256_SHA256_FIXED_SIGNING,
    &lc::ECDSA_P384_SHA384_FIXED_SIGNING,
    &lc::ECDSA_P521_SHA512_FIXED_SIGNING,
];

impl SigningKey {
    /// Makes a new key. For the RSA algorithms it has 3,072 bits and signs with PS256.
    ///
    /// # Errors
    /// If the system has no randomness to give. For ML-DSA-44 there is
    /// [`MlDsa44Key`](crate::c2sp::MlDsa44Key).
    pub fn generate(algorithm: Algorithm) -> Result<Self, Error> {
        let pair = match algorithm {
            Algorithm::Es256 => EcdsaKeyPair::generate(CURVES[0]).map(Pair::Ec),
            Algorithm::Es384 => EcdsaKeyPair::generate(CURVES[1]).map(Pair::Ec),
            Algorithm::Es512 => EcdsaKeyPair::generate(CURVES[2]).map(Pair::Ec),
            Algorithm::EdDsa => Ed25519KeyPair::generate().map(Pair::Ed25519),
            Algorithm::Ps256 | Algorithm::Ps384 | Algorithm::Ps512 => {
                RsaKeyPair::generate(aws_lc_rs::rsa::KeySize::Rsa3072).map(Pair::Rsa)
            }
            Algorithm::MlDsa44 => {
                return Err(Error::Unsupported("ML-DSA-44 keys only cosign checkpoints".into()));
            }
        };
        Self::new(pair.map_err(failed)?)
    }

    /// Reads an unencrypted PEM key in PKCS#8, SEC 1 or PKCS#1 form.
    ///
    /// # Errors
    /// If the file does not hold exactly one.
    pub fn from_pem(file: &[u8]) -> Result<Self, Error> {
        let blocks = pem_blocks(file)?;
        let keys: Vec<_> = blocks.iter().filter(|b| b.tag().ends_with("PRIVATE KEY")).collect();
        let [block] = keys.as_slice() else {
            let first = blocks.first().map_or("", |block| block.tag());
            return Err(Error::Key(format!(
                "expected one private key, but the file has {} and starts with a {} block",
                keys.len(),
                text::quoted(first)
            )));
        };
        if block.tag().starts_with("ENCRYPTED") {
            return Err(Error::Key("the key is encrypted; decrypt it with `openssl pkey`".into()));
        }
        let der = block.contents();
        let ec =
            CURVES.iter().find_map(|curve| EcdsaKeyPair::from_private_key_der(curve, der).ok());
        let pair = ec
            .map(Pair::Ec)
            .or_else(|| Ed25519KeyPair::from_pkcs8_maybe_unchecked(der).ok().map(Pair::Ed25519))
            .or_else(|| {
                RsaKeyPair::from_pkcs8(der)
                    .or_else(|_| RsaKeyPair::from_der(der))
                    .ok()
                    .map(Pair::Rsa)
            });
        Self::new(pair.ok_or_else(|| {
            Error::Key(format!(
                "the {} block cannot be used; {KEY_TYPES}",
                text::quoted(block.tag())
            ))
        })?)
    }

    /// The Ed25519 key that has this seed.
    ///
    /// # Errors
    /// If the cryptographic library fails.
    pub fn from_ed25519_seed(seed: &[u8; 32]) -> Result<Self, Error> {
        Self::new(Pair::Ed25519(Ed25519KeyPair::from_seed_unchecked(seed).map_err(failed)?))
    }

    /// Gives up deterministic ES256 signatures for ones that are several times faster to make.
    #[must_use]
    pub fn randomized(self) -> Self {
        Self { rfc6979: None, ..self }
    }

    /// The secret key as PKCS#8 PEM.
    ///
    /// # Errors
    /// If the cryptographic library fails.
    pub fn to_pem(&self) -> Result<String, Error> {
        let der = match &self.pair {
            Pair::Ec(pair) => pair.to_pkcs8v1().map(|der| der.as_ref().to_vec()),
            Pair::Ed25519(pair) => pair.to_pkcs8v1().map(|der| der.as_ref().to_vec()),
            Pair::Rsa(pair) => pair.as_der().map(|der| der.as_ref().to_vec()),
        };
        Ok(pem_text("PRIVATE KEY", der.map_err(failed)?))
    }

    fn new(pair: Pair) -> Result<Self, Error> {
        let spki = match &pair {
            Pair::Ec(pair) => pair.public_key().as_der(),
            Pair::Ed25519(pair) => pair.public_key().as_der(),
            Pair::Rsa(pair) => pair.public_key().as_der(),
        };
        let spki: aws_lc_rs::encoding::PublicKeyX509Der<'_> = spki.map_err(failed)?;
        let public = PublicKey::from_der(spki.as_ref())?;
        let rfc6979 = match &pair {
            Pair::Ec(pair) if public.algorithm() == Algorithm::Es256 => {
                let scalar = pair.private_key().as_be_bytes().map_err(failed)?;
                Some(p256::ecdsa::SigningKey::from_slice(scalar.as_ref()).map_err(failed)?)
            }
            _ => None,
        };
        Ok(Self { pair, public, rfc6979 })
    }
}

impl Signer for SigningKey {
    fn public_key(&self) -> &PublicKey {
        &self.public
    }

    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        if let Some(key) = &self.rfc6979 {
            let signature: p256::ecdsa::Signature =
                p256::ecdsa::signature::Signer::try_sign(key, message).map_err(failed)?;
            return Ok(signature.to_vec());
        }
        let random = SystemRandom::new();
        match &self.pair {
            Pair::Ec(pair) => Ok(pair.sign(&random, message).map_err(failed)?.as_ref().to_vec()),
            Pair::Ed25519(pair) => Ok(pair.sign(message).as_ref().to_vec()),
            Pair::Rsa(pair) => {
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(&lc::RSA_PSS_SHA256, &random, message, &mut signature).map_err(failed)?;
                Ok(signature)
            }
        }
    }
}

impl fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SigningKey").field(&self.public).finish()
    }
}

impl PublicKey {
    /// Reads a PEM public key, or takes the public half of a PEM private key, or the key in a lone
    /// certificate, of which nothing else is checked.
    ///
    /// # Errors
    /// If the file holds none of these, or a key of another type.
    pub fn from_pem(file: &[u8]) -> Result<Self, Error> {
        let blocks = pem_blocks(file)?;
        let has = |end| blocks.iter().any(|block| block.tag().ends_with(end));
        if has("PRIVATE KEY") && !has("PUBLIC KEY") {
            return Ok(SigningKey::from_pem(file)?.public_key().clone());
        }
        Self::from_public_blocks(&blocks)
    }
}

/// The PEM blocks of a file in any Unicode encoding, with any line ends or indentation.
pub(crate) fn pem_blocks(file: &[u8]) -> Result<Vec<pem::Pem>, Error> {
    let not_pem =
        || Error::Key("not a PEM file: it has no whole -----BEGIN … -----END block".into());
    let text = text::decode(file).map_err(|_| not_pem())?;
    let lines: Vec<_> = text.split(['\r', '\n']).map(str::trim).filter(|l| !l.is_empty()).collect();
    if lines.contains(&"Proc-Type: 4,ENCRYPTED") {
        return Ok(vec![pem::Pem::new("ENCRYPTED PRIVATE KEY", [])]);
    }
    // The cause is left out: it can quote the key.
    let damaged = |_| Error::Key("a block of the PEM file is damaged".into());
    let blocks = pem::parse_many(lines.join("\n")).map_err(damaged)?;
    if blocks.is_empty() { Err(not_pem()) } else { Ok(blocks) }
}

pub(crate) fn failed(cause: impl fmt::Display) -> Error {
    Error::Key(format!("the cryptographic library failed: {cause}"))
}
