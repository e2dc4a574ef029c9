//! Reading public keys as COSE writes them (RFC 9052 section 7).

use ciborium::Value;

use crate::key::{CURVES, KEY_TYPES, Material};
use crate::sign1::Labels;
use crate::{Error, PublicKey, cbor};

/// Reads a COSE_KeySet or a lone COSE_Key. Keys of unknown types are left out.
pub(crate) fn parse_set(file: &[u8]) -> Result<Vec<PublicKey>, Error> {
    let listed = match cbor::decode(file, "the COSE Key Set")? {
        Value::Array(keys) => keys,
        key => vec![key],
    };
    let keys = listed.into_iter().filter_map(|key| read(key).transpose());
    match keys.collect::<Result<Vec<_>, _>>()? {
        keys if keys.is_empty() => {
            Err(Error::Key(format!("the COSE Key Set has no key of a known type; {KEY_TYPES}")))
        }
        keys => Ok(keys),
    }
}

/// The labels are those of RFC 9053 section 7 and RFC 8230 section 4.
fn read(key: Value) -> Result<Option<PublicKey>, Error> {
    const OKP: i128 = 1;
    const EC2: i128 = 2;
    const RSA: i128 = 3;
    const ED25519: i128 = 6;
    let mut members = Labels::new(key, "a COSE_Key")?;
    let number = |value: Option<Value>| value?.as_integer().map(i128::from);
    let key_type = number(members.take(1));
    let curve = (key_type != Some(RSA)).then(|| number(members.take(-1))).flatten();
    let mut bytes = |label: i64, name: &str| {
        let name = format!("a COSE_Key's {name} ({label})");
        members.bytes(label, &name)?.ok_or_else(|| Error::Key(format!("{name} is missing")))
    };
    let key = match (key_type, CURVES.iter().find(|known| Some(known.cose.into()) == curve)) {
        (Some(EC2), Some(curve)) => {
            PublicKey::new(Material::Ec { curve, x: bytes(-2, "x")?, y: bytes(-3, "y")? })
        }
        (Some(OKP), _) if curve == Some(ED25519) => PublicKey::from_ed25519(&bytes(-2, "x")?),
        (Some(RSA), _) => PublicKey::new(Material::Rsa { n: bytes(-1, "n")?, e: bytes(-2, "e")? }),
        _ => return Ok(None),
    };
    key.map(Some)
}
