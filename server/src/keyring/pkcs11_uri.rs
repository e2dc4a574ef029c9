//! `pkcs11:` URIs (RFC 7512). One can hold a PIN, so no error repeats a value from it.
//!
//! The fuzzer includes this file, so it uses no other of this crate.

use std::collections::BTreeMap;
use std::path::Path;

use cryptoki::types::AuthPin;
use percent_encoding::percent_decode_str;
use tallylog_scrapi::{Error, text};

const SCHEME: &str = "pkcs11:";
const PIN_VARIABLE: &str = "TALLYLOG_PKCS11_PIN";
const ATTRIBUTES: [&str; 11] = [
    "token",
    "serial",
    "manufacturer",
    "model",
    "slot-id",
    "object",
    "id",
    "type",
    "module-path",
    "pin-source",
    "pin-value",
];

pub(super) struct Uri(BTreeMap<&'static str, Vec<u8>>);

/// One with a mistyped scheme counts too, or it would be shown, PIN and all, as a missing file.
pub(super) fn is_meant(text: &str) -> bool {
    has_scheme(text) || text.contains("pin-value=")
}

fn has_scheme(text: &str) -> bool {
    text.get(..SCHEME.len()).is_some_and(|scheme| scheme.eq_ignore_ascii_case(SCHEME))
}

impl Uri {
    pub fn parse(text: &str) -> Result<Self, Error> {
        if !has_scheme(text) {
            return Err(wrong("does not start with pkcs11:"));
        }
        let mut attributes = BTreeMap::new();
        let parts = text[SCHEME.len()..].split([';', '?', '&']).filter(|part| !part.is_empty());
        for (position, part) in (1..).zip(parts) {
            let known = part.split_once('=').and_then(|(name, value)| {
                Some((*ATTRIBUTES.iter().find(|known| **known == name)?, value))
            });
            let (name, value) = known.ok_or_else(|| {
                let names = ATTRIBUTES.join(", ");
                wrong(&format!("has an unknown attribute in place {position}; use {names}"))
            })?;
            if attributes.insert(name, percent_decode_str(value).collect()).is_some() {
                return Err(wrong(&format!("has {name} twice")));
            }
        }
        if !attributes.contains_key("object") && !attributes.contains_key("id") {
            return Err(wrong("names no key; add object=LABEL or id=%01"));
        }
        Ok(Self(attributes))
    }

    pub fn get(&self, name: &str) -> Option<&[u8]> {
        self.0.get(name).map(Vec::as_slice)
    }

    pub fn module(&self) -> Result<&Path, Error> {
        self.path("module-path")?
            .ok_or_else(|| wrong("names no module; end it with ?module-path=/path/to/module.so"))
    }

    pub fn pin(&self) -> Result<AuthPin, Error> {
        let file = self.path("pin-source")?.map(|path| {
            std::fs::read(path)
                .map_err(|cause| wrong(&format!("has a pin-source that cannot be read: {cause}")))
        });
        let pin = match file.transpose()?.as_deref().or(self.get("pin-value")) {
            Some(bytes) => {
                text::decode(bytes).ok().map(|pin| pin.trim_matches(['\r', '\n']).to_owned())
            }
            None => std::env::var(PIN_VARIABLE).ok(),
        };
        pin.map(AuthPin::new).ok_or_else(|| {
            wrong(&format!(
                "gives no PIN as text; add pin-source=/path/to/file, or set {PIN_VARIABLE}"
            ))
        })
    }

    /// The server and the commands read one URI from different working folders.
    fn path(&self, name: &str) -> Result<Option<&Path>, Error> {
        let Some(value) = self.get(name) else { return Ok(None) };
        let value = str::from_utf8(value).unwrap_or_default();
        let path = Path::new(
            value.strip_prefix("file://").or(value.strip_prefix("file:")).unwrap_or(value),
        );
        if !path.is_absolute() {
            return Err(wrong(&format!("needs an absolute path as its {name}")));
        }
        Ok(Some(path))
    }
}

fn wrong(fault: &str) -> Error {
    Error::Key(format!("the PKCS#11 URI {fault}"))
}
