//! Public keys, and checking signatures with them.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use aws_lc_rs::signature::{self as lc, ParsedPublicKey, VerificationAlgorithm};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use der::asn1::{Any, AnyRef, BitString, ObjectIdentifier, UintRef};
use der::oid::db::{rfc5912, rfc8410};
use der::{Decode, Encode, Sequence, Tagged};
use x509_cert::spki::{AlgorithmIdentifierOwned, SubjectPublicKeyInfoOwned};

use crate::cbor::Writer;
use crate::{Error, sha256};

/// A signature algorithm.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    /// ECDSA on P-256 with SHA-256.
    Es256,
    /// ECDSA on P-384 with SHA-384.
    Es384,
    /// ECDSA on P-521 with SHA-512.
    Es512,
    /// Ed25519.
    EdDsa,
    /// RSA-PSS with SHA-256.
    Ps256,
    /// RSA-PSS with SHA-384.
    Ps384,
    /// RSA-PSS with SHA-512.
    Ps512,
    /// ML-DSA-44, which signs checkpoints and no statements.
    MlDsa44,
}

impl Algorithm {
    /// The COSE identifier.
    pub fn id(self) -> i64 {
        self.row().0
    }

    /// Takes the fully specified identifiers of RFC 9864 too.
    pub(crate) fn from_id(id: i128) -> Option<Self> {
        Some(match id {
            -7 | -9 => Self::Es256,
            -35 | -51 => Self::Es384,
            -36 | -52 => Self::Es512,
            -8 | -19 => Self::EdDsa,
            -37 => Self::Ps256,
            -38 => Self::Ps384,
            -39 => Self::Ps512,
            _ => return None,
        })
    }

    /// Says so if there are `keys`, and none is of the type that this algorithm needs.
    pub(crate) fn mismatch<'a>(
        self,
        keys: impl IntoIterator<Item = &'a PublicKey>,
    ) -> Option<String> {
        let found: BTreeSet<_> = keys.into_iter().map(|key| key.algorithm().key_type()).collect();
        let needed = self.key_type();
        (!found.is_empty() && !found.contains(needed)).then(|| {
            let found = Vec::from_iter(found).join(" and ");
            format!(
                "the {self} signature does not verify without a key of type \
                 {needed}, and there is only {found}"
            )
        })
    }

    fn key_type(self) -> &'static str {
        match self {
            Self::Es256 => "P-256",
            Self::Es384 => "P-384",
            Self::Es512 => "P-521",
            Self::EdDsa => "Ed25519",
            Self::Ps256 | Self::Ps384 | Self::Ps512 => "RSA",
            Self::MlDsa44 => "ML-DSA-44",
        }
    }

    fn row(self) -> (i64, &'static str, &'static dyn VerificationAlgorithm) {
        match self {
            Self::Es256 => (-7, "ES256", &lc::ECDSA_P256_SHA256_FIXED),
            Self::Es384 => (-35, "ES384", &lc::ECDSA_P384_SHA384_FIXED),
            Self::Es512 => (-36, "ES512", &lc::ECDSA_P521_SHA512_FIXED),
            Self::EdDsa => (-8, "EdDSA", &lc::ED25519),
            Self::Ps256 => (-37, "PS256", &lc::RSA_PSS_2048_8192_SHA256),
            Self::Ps384 => (-38, "PS384", &lc::RSA_PSS_2048_8192_SHA384),
            Self::Ps512 => (-39, "PS512", &lc::RSA_PSS_2048_8192_SHA512),
            Self::MlDsa44 => (-48, "ML-DSA-44", &lc::ML_DSA_44),
        }
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.row().1)
    }
}

/// A P-256, P-384, P-521, Ed25519 or RSA public key, or a cosigner's for ML-DSA-44. Clones are cheap.
#[derive(Clone)]
pub struct PublicKey(Arc<Parsed>);

struct Parsed {
    material: Material,
    kid: String,
    /// Parsed once, so that a verification does only the arithmetic.
    verifiers: Vec<(Algorithm, ParsedPublicKey)>,
}

#[derive(PartialEq)]
pub(crate) enum Material {
    Ec { curve: &'static Curve, x: Vec<u8>, y: Vec<u8> },
    Ed25519([u8; 32]),
    Rsa { n: Vec<u8>, e: Vec<u8> },
    MlDsa44(Vec<u8>),
}

#[derive(PartialEq)]
pub(crate) struct Curve {
    pub name: &'static str,
    pub cose: i64,
    oid: ObjectIdentifier,
    width: usize,
    algorithm: Algorithm,
}

pub(crate) static CURVES: [Curve; 3] = [
    Curve {
        name: "P-256",
        cose: 1,
        oid: rfc5912::SECP_256_R_1,
        width: 32,
        algorithm: Algorithm::Es256,
    },
    Curve {
        name: "P-384",
        cose: 2,
        oid: rfc5912::SECP_384_R_1,
        width: 48,
        algorithm: Algorithm::Es384,
    },
    Curve {
        name: "P-521",
        cose: 3,
        oid: rfc5912::SECP_521_R_1,
        width: 66,
        algorithm: Algorithm::Es512,
    },
];

const ML_DSA_44: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.16.840.1.101.3.4.3.17");
const ML_DSA_44_BYTES: usize = 1312;

pub(crate) const KEY_TYPES: &str = "use a P-256, P-384, P-521, Ed25519 or RSA key";

#[derive(Sequence)]
struct Pkcs1<'a> {
    n: UintRef<'a>,
    e: UintRef<'a>,
}

impl PublicKey {
    /// The key in the blocks of a PEM file that has no private one to take it from.
    pub(crate) fn from_public_blocks(blocks: &[pem::Pem]) -> Result<Self, Error> {
        let public: Vec<_> = blocks.iter().filter(|b| b.tag().ends_with("PUBLIC KEY")).collect();
        match public.as_slice() {
            [block] if block.tag() == "RSA PUBLIC KEY" => Self::new(rsa(block.contents())?),
            [block] => Self::from_der(block.contents()),
            [] if blocks.len() == 1 && blocks[0].tag() == "CERTIFICATE" => {
                Self::from_der(&certified_key(blocks[0].contents()).map_err(unreadable)?)
            }
            _ => Err(Error::Key(format!(
                "expected one BEGIN PUBLIC KEY block, but the file has {}",
                public.len()
            ))),
        }
    }

    /// Reads a DER SubjectPublicKeyInfo.
    ///
    /// # Errors
    /// If it is not one, or holds a key of another type.
    pub fn from_der(der: &[u8]) -> Result<Self, Error> {
        let info = SubjectPublicKeyInfoOwned::from_der(der).map_err(unreadable)?;
        let bits = info.subject_public_key.raw_bytes();
        let parameter = info.algorithm.parameters.and_then(|any| any.decode_as().ok());
        let curve = CURVES.iter().find(|curve| Some(curve.oid) == parameter);
        match (info.algorithm.oid, curve, bits) {
            (rfc5912::ID_EC_PUBLIC_KEY, Some(curve), [4, point @ ..]) => {
                let (x, y) = point.split_at(point.len() / 2);
                Self::new(Material::Ec { curve, x: x.to_vec(), y: y.to_vec() })
            }
            (rfc5912::ID_EC_PUBLIC_KEY, Some(_), _) => {
                Err(Error::Key("the key's point is compressed; save it uncompressed".into()))
            }
            (rfc8410::ID_ED_25519, ..) => Self::from_ed25519(bits),
            (rfc5912::RSA_ENCRYPTION | rfc5912::ID_RSASSA_PSS, ..) => Self::new(rsa(bits)?),
            (oid, ..) => {
                let oid = parameter.unwrap_or(oid);
                Err(Error::Key(format!("key type {oid} is not supported; {KEY_TYPES}")))
            }
        }
    }

    /// An Ed25519 key from its 32 bytes.
    ///
    /// # Errors
    /// If there are not 32.
    pub fn from_ed25519(bytes: &[u8]) -> Result<Self, Error> {
        let wrong = |_| Error::Key(format!("an Ed25519 key has 32 bytes, not {}", bytes.len()));
        Self::new(Material::Ed25519(bytes.try_into().map_err(wrong)?))
    }

    /// The 32 bytes of an Ed25519 key.
    pub fn as_ed25519(&self) -> Option<&[u8; 32]> {
        match &self.0.material {
            Material::Ed25519(bytes) => Some(bytes),
            _ => None,
        }
    }

    /// The unpadded base64url of the RFC 9679 thumbprint.
    pub fn kid(&self) -> &str {
        &self.0.kid
    }

    /// The algorithm that this key signs with; PS256 for an RSA key.
    pub fn algorithm(&self) -> Algorithm {
        self.0.verifiers[0].0
    }

    /// Whether `signature` is this key's over `message`. ECDSA signatures are r ‖ s.
    #[must_use]
    pub fn verifies(&self, algorithm: Algorithm, message: &[u8], signature: &[u8]) -> bool {
        let mut fitting = self.0.verifiers.iter().filter(|(fits, _)| *fits == algorithm);
        fitting.any(|(_, key)| key.verify_sig(message, signature).is_ok())
    }

    /// The key as a `PUBLIC KEY` PEM block.
    pub fn to_pem(&self) -> String {
        let der = self.0.material.spki().expect("a key that was accepted can be encoded");
        pem_text("PUBLIC KEY", der)
    }

    /// The key as a COSE_Key, with its kid and algorithm.
    pub fn to_cose_key(&self) -> Vec<u8> {
        self.0.material.cose_key(Some((self.kid(), self.algorithm())))
    }

    pub(crate) fn material(&self) -> &Material {
        &self.0.material
    }

    pub(crate) fn new(material: Material) -> Result<Self, Error> {
        let algorithms = match &material {
            Material::Ec { curve, x, y } if x.len() != curve.width || y.len() != curve.width => {
                let Curve { name, width, .. } = curve;
                return Err(Error::Key(format!("a {name} key's coordinates have {width} bytes")));
            }
            Material::Ec { curve, .. } => vec![curve.algorithm],
            Material::Ed25519(_) => vec![Algorithm::EdDsa],
            Material::Rsa { n, .. } if !(256..=1024).contains(&n.len()) => {
                let bits = n.len() * 8;
                return Err(Error::Key(format!("the RSA key has {bits} bits; use 2048 to 8192")));
            }
            Material::Rsa { .. } => vec![Algorithm::Ps256, Algorithm::Ps384, Algorithm::Ps512],
            Material::MlDsa44(bytes) if bytes.len() != ML_DSA_44_BYTES => {
                return Err(Error::Key(format!("an ML-DSA-44 key has {ML_DSA_44_BYTES} bytes")));
            }
            Material::MlDsa44(_) => vec![Algorithm::MlDsa44],
        };
        let bits = material.bits().map_err(unreadable)?;
        let verifiers = algorithms
            .into_iter()
            .map(|algorithm| Ok((algorithm, ParsedPublicKey::new(algorithm.row().2, &bits)?)))
            .collect::<Result<_, aws_lc_rs::error::KeyRejected>>()
            .map_err(|_| Error::Key("the public key's numbers are not a valid key".into()))?;
        let kid = BASE64_URL_SAFE_NO_PAD.encode(sha256(&material.cose_key(None)));
        Ok(Self(Arc::new(Parsed { material, kid, verifiers })))
    }
}

impl PartialEq for PublicKey {
    fn eq(&self, other: &Self) -> bool {
        self.0.material == other.0.material
    }
}

impl Eq for PublicKey {}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PublicKey({} {})", self.algorithm(), self.kid())
    }
}

impl Material {
    /// The contents of a SubjectPublicKeyInfo's bit string.
    fn bits(&self) -> der::Result<Vec<u8>> {
        match self {
            Self::Ec { x, y, .. } => Ok([&[4], x.as_slice(), y].concat()),
            Self::Ed25519(bytes) => Ok(bytes.to_vec()),
            Self::MlDsa44(bytes) => Ok(bytes.clone()),
            Self::Rsa { n, e } => Pkcs1 { n: UintRef::new(n)?, e: UintRef::new(e)? }.to_der(),
        }
    }

    fn spki(&self) -> der::Result<Vec<u8>> {
        let (oid, parameters) = match self {
            Self::Ec { curve, .. } => (rfc5912::ID_EC_PUBLIC_KEY, Some(Any::from(curve.oid))),
            Self::Ed25519(_) => (rfc8410::ID_ED_25519, None),
            Self::MlDsa44(_) => (ML_DSA_44, None),
            Self::Rsa { .. } => (rfc5912::RSA_ENCRYPTION, Some(Any::null())),
        };
        SubjectPublicKeyInfoOwned {
            algorithm: AlgorithmIdentifierOwned { oid, parameters },
            subject_public_key: BitString::from_bytes(&self.bits()?)?,
        }
        .to_der()
    }

    /// Without `named`, these are the bytes that RFC 9679 hashes.
    fn cose_key(&self, named: Option<(&str, Algorithm)>) -> Vec<u8> {
        let (key_type, members) = match self {
            Self::Ec { .. } => (2, 4),
            Self::Ed25519(_) => (1, 3),
            Self::Rsa { .. } => (3, 3),
            Self::MlDsa44(_) => (7, 3 - usize::from(named.is_some())),
        };
        let mut out = Writer::default();
        out.map(members + named.map_or(0, |_| 2)).int(1).int(key_type);
        if let Some((kid, algorithm)) = named {
            out.int(2).bytes(kid.as_bytes()).int(3).int(algorithm.id());
        }
        match self {
            Self::Ec { curve, x, y } => {
                out.int(-1).int(curve.cose).int(-2).bytes(x).int(-3).bytes(y)
            }
            Self::Ed25519(x) => out.int(-1).int(6).int(-2).bytes(x),
            Self::Rsa { n, e } => out.int(-1).bytes(n).int(-2).bytes(e),
            // The algorithm is part of such a key, named or not.
            Self::MlDsa44(key) if named.is_some() => out.int(-1).bytes(key),
            Self::MlDsa44(key) => out.int(3).int(Algorithm::MlDsa44.id()).int(-1).bytes(key),
        }
        .finish()
    }
}

fn rsa(der: &[u8]) -> Result<Material, Error> {
    let Pkcs1 { n, e } = Pkcs1::from_der(der).map_err(unreadable)?;
    Ok(Material::Rsa { n: n.as_bytes().to_vec(), e: e.as_bytes().to_vec() })
}

/// The SubjectPublicKeyInfo of a certificate: its sixth field after the optional version.
fn certified_key(certificate: &[u8]) -> der::Result<Vec<u8>> {
    let [signed, ..] = <[AnyRef<'_>; 3]>::from_der(certificate)?;
    let fields: Vec<AnyRef<'_>> = signed.decode_as()?;
    let key = fields.iter().skip_while(|field| field.tag().is_context_specific()).nth(5);
    key.ok_or_else(|| der::Tag::Sequence.value_error())?.to_der()
}

fn unreadable(cause: der::Error) -> Error {
    Error::Key(format!("the public key is not valid DER: {cause}"))
}

pub(crate) fn pem_text(tag: &str, der: Vec<u8>) -> String {
    let unix = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
    pem::encode_config(&pem::Pem::new(tag, der), unix)
}
