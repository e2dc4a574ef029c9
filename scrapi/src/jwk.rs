//! Public keys as JSON Web Keys (RFC 7517), with a name and a status.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::key::{CURVES, KEY_TYPES, Material};
use crate::{Error, PublicKey, text};

/// Where a key is in its life. It only ever moves forward.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum KeyStatus {
    /// It signs.
    #[default]
    Active,
    /// It signs no more, but what it signed stands.
    Retired,
    /// Nothing that it signed verifies.
    Revoked,
}

/// A public key as a policy or a key set lists it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Members", into = "Members")]
#[non_exhaustive]
pub struct Jwk {
    /// The key.
    pub key: PublicKey,
    /// Its owner's name for it, or else its thumbprint.
    pub kid: String,
    /// Whether it still counts.
    pub status: KeyStatus,
}

impl Jwk {
    /// Reads a JWKS or a lone JWK. Keys named in a top-level `revoked` list come out revoked, and so
    /// do those with a status that is not known to be harmless. Keys of unknown types are left out
    /// (RFC 7517 section 5).
    ///
    /// # Errors
    /// If the file is neither, has only such keys, or has a key that is damaged.
    pub fn parse_set(file: &[u8]) -> Result<Vec<Self>, Error> {
        let bad = |cause: &dyn std::fmt::Display| Error::Key(format!("not a JWKS: {cause}"));
        let text = text::decode(file).map_err(|cause| bad(&cause))?;
        let set: Value = serde_json::from_str(&text).map_err(|cause| bad(&cause))?;
        let mut listed = match set.get("keys") {
            Some(keys) => Vec::deserialize(keys),
            None => Map::deserialize(&set).map(|key| vec![key]),
        }
        .map_err(|cause| bad(&cause))?;
        if listed.iter().any(|key| !is_of_unknown_type(key)) {
            listed.retain(|key| !is_of_unknown_type(key));
        }
        let read = |mut members: Map<String, Value>| {
            let status = owners_status(members.remove("status"));
            Self::deserialize(Value::Object(members)).map(|key| Self { status, ..key })
        };
        let keys = listed.into_iter().map(read).collect::<Result<Vec<_>, _>>();
        let mut keys = keys.map_err(|cause| bad(&cause))?;
        revoke_listed(&set, &mut keys.iter_mut().collect::<Vec<_>>())?;
        Ok(keys)
    }

    /// Whether the key may verify anything.
    pub fn is_usable(&self) -> bool {
        self.status != KeyStatus::Revoked
    }
}

fn is_of_unknown_type(key: &Map<String, Value>) -> bool {
    match ["kty", "crv"].map(|name| key.get(name).and_then(Value::as_str)) {
        [Some("EC"), Some(crv)] => CURVES.iter().all(|curve| curve.name != crv),
        [Some("OKP"), Some(crv)] => crv != "Ed25519",
        [Some("EC" | "OKP" | "RSA") | None, _] => false,
        _ => true,
    }
}

/// No specification lists the words that a key set may use, so an unknown one fails closed.
fn owners_status(written: Option<Value>) -> KeyStatus {
    let Some(written) = written.filter(|word| !word.is_null()) else { return KeyStatus::Active };
    match written.as_str().unwrap_or_default().to_ascii_lowercase().as_str() {
        "active" | "current" => KeyStatus::Active,
        "retired" | "rotated" | "inactive" | "expired" | "deprecated" => KeyStatus::Retired,
        _ => KeyStatus::Revoked,
    }
}

/// Applies a key set's `revoked` list, whose items are kids or `{"kid": …}`.
pub(crate) fn revoke_listed(set: &Value, keys: &mut [&mut Jwk]) -> Result<(), Error> {
    let bad = || Error::Key("`revoked` must be a list of kids or of {\"kid\": …} objects".into());
    let Some(listed) = set.get("revoked").filter(|list| !list.is_null()) else { return Ok(()) };
    for item in listed.as_array().ok_or_else(bad)? {
        let kid = item.get("kid").unwrap_or(item).as_str().ok_or_else(bad)?;
        for key in keys.iter_mut().filter(|key| key.kid == kid) {
            key.status = KeyStatus::Revoked;
        }
    }
    Ok(())
}

impl From<PublicKey> for Jwk {
    fn from(key: PublicKey) -> Self {
        Self { kid: key.kid().to_owned(), key, status: KeyStatus::Active }
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Members {
    kid: Option<String>,
    #[serde(default)]
    status: KeyStatus,
    kty: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    crv: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    x: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    y: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    n: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    e: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none", skip_deserializing, rename = "alg")]
    algorithm: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none", skip_deserializing, rename = "pub")]
    public: Option<String>,
}

impl TryFrom<Members> for Jwk {
    type Error = Error;

    fn try_from(jwk: Members) -> Result<Self, Error> {
        let number = |name: &str, value: &Option<String>| {
            let text = value.as_deref().map(|text| text.trim_end_matches('='));
            let bytes = text.and_then(|text| BASE64_URL_SAFE_NO_PAD.decode(text).ok());
            bytes.ok_or_else(|| {
                Error::Key(format!("the key's `{name}` is missing or not base64url"))
            })
        };
        let unpadded = |bytes: Vec<u8>| bytes.into_iter().skip_while(|byte| *byte == 0).collect();
        let crv = jwk.crv.as_deref().unwrap_or_default();
        let key = match (jwk.kty.as_str(), CURVES.iter().find(|curve| curve.name == crv)) {
            ("EC", Some(curve)) => PublicKey::new(Material::Ec {
                curve,
                x: number("x", &jwk.x)?,
                y: number("y", &jwk.y)?,
            }),
            ("OKP", _) if crv == "Ed25519" => PublicKey::from_ed25519(&number("x", &jwk.x)?),
            ("RSA", _) => PublicKey::new(Material::Rsa {
                n: unpadded(number("n", &jwk.n)?),
                e: unpadded(number("e", &jwk.e)?),
            }),
            (kty, _) => {
                let name = text::quoted(format!("{kty} {crv}").trim());
                Err(Error::Key(format!("key type {name} is not supported; {KEY_TYPES}")))
            }
        }?;
        Ok(Self { kid: jwk.kid.unwrap_or_else(|| key.kid().to_owned()), key, status: jwk.status })
    }
}

impl From<Jwk> for Members {
    fn from(Jwk { key, kid, status }: Jwk) -> Self {
        let number = |bytes: &[u8]| Some(BASE64_URL_SAFE_NO_PAD.encode(bytes));
        let base = |kty: &str, crv: Option<&str>| Self {
            kid: Some(kid),
            status,
            kty: kty.to_owned(),
            crv: crv.map(str::to_owned),
            ..Self::default()
        };
        match key.material() {
            Material::Ec { curve, x, y } => {
                Self { x: number(x), y: number(y), ..base("EC", Some(curve.name)) }
            }
            Material::Ed25519(x) => Self { x: number(x), ..base("OKP", Some("Ed25519")) },
            Material::Rsa { n, e } => Self { n: number(n), e: number(e), ..base("RSA", None) },
            Material::MlDsa44(bytes) => {
                let algorithm = Some(key.algorithm().to_string());
                Self { algorithm, public: number(bytes), ..base("AKP", None) }
            }
        }
    }
}
