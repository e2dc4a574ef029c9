//! The compact ES256 JWS (section 3, and step 1 of section 4).

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde_json::{Value, json};
use tallylog_scrapi::text::{printable, quoted};
use tallylog_scrapi::{Algorithm, Jwk, Signer};

use super::report::{Fault, fault};
use super::{Error, jcs};
use crate::json::{self, Object};

/// A JWS that says it is ES256. Its signature has not been checked.
pub struct Jws<'a> {
    pub claims: Object,
    kid: Option<String>,
    signed: &'a str,
    signature: Vec<u8>,
}

impl<'a> Jws<'a> {
    /// Step 1a.
    pub fn parse(compact: &'a Value) -> Result<Self, Fault> {
        let malformed = |why: &str| fault("malformed_jws", why);
        let compact = compact.as_str().unwrap_or_default();
        let [header, claims, signature] = compact.splitn(4, '.').collect::<Vec<_>>()[..] else {
            return Err(malformed("the signature is not three parts with dots between"));
        };
        let signed = &compact[..header.len() + 1 + claims.len()];
        let bytes = |part| {
            BASE64_URL_SAFE_NO_PAD.decode(part).map_err(|_| malformed("a part is not base64url"))
        };
        let object = |part| json::object(&bytes(part)?).map_err(|why| malformed(&why));
        let header = object(header)?;
        let alg = json::text(&header, "alg").unwrap_or("missing");
        if alg != "ES256" {
            let alg: String = printable(alg).chars().take(32).collect();
            return Err(fault(&format!("unexpected_alg:{alg}"), "only ES256 is accepted"));
        }
        if header.contains_key("crit") {
            return Err(malformed("its header has critical extensions"));
        }
        let kid = json::present(&header, "kid")
            .map(|kid| kid.as_str().map(str::to_owned).ok_or_else(|| malformed("kid is not text")));
        Ok(Self {
            kid: kid.transpose()?,
            claims: object(claims)?,
            signed,
            signature: bytes(signature)?,
        })
    }

    /// Steps 1b to 1d. A key that the JWS itself carries or points to is never looked at.
    pub fn verify(&self, keys: &[Jwk], issuers: &[String]) -> Result<String, Fault> {
        let named: Vec<_> = match &self.kid {
            Some(kid) => keys.iter().filter(|jwk| jwk.kid == *kid).collect(),
            None => keys.iter().filter(|_| keys.len() == 1).collect(),
        };
        let Some(kid) = named.first().map(|jwk| quoted(&jwk.kid)) else {
            return Err(fault(
                "unknown_kid",
                match &self.kid {
                    Some(kid) => format!("the issuer's key set has no key named {}", quoted(kid)),
                    None => {
                        format!("the JWS names no key, and the set has {}, not one", keys.len())
                    }
                },
            ));
        };
        // A revoked key stays revoked under a second name.
        let is_revoked = |jwk: &&Jwk| keys.iter().any(|any| !any.is_usable() && any.key == jwk.key);
        if named.iter().any(is_revoked) {
            return Err(fault("revoked_kid", format!("key {kid} is revoked")));
        }
        let (message, signature) = (self.signed.as_bytes(), &self.signature);
        if !named.iter().any(|jwk| jwk.key.verifies(Algorithm::Es256, message, signature)) {
            return Err(fault("signature_invalid", format!("it does not verify under key {kid}")));
        }
        Ok(format!("ES256 by key {kid}; iss is {}", self.issuer_among(issuers)?))
    }

    /// The `iss`, for a message, if it is one of `issuers` or there are none.
    pub fn issuer_among(&self, issuers: &[String]) -> Result<String, Fault> {
        let (issuer, shown) =
            (json::text(&self.claims, "iss"), json::shown(self.claims.get("iss")));
        if !issuers.is_empty() && !issuers.iter().any(|known| Some(known.as_str()) == issuer) {
            return Err(fault("issuer_mismatch", format!("iss is {shown}, which is not accepted")));
        }
        Ok(shown)
    }
}

pub fn sign(claims: &Value, kid: &str, key: &dyn Signer) -> Result<String, Error> {
    if key.public_key().algorithm() != Algorithm::Es256 {
        return Err(Error("a CertNode receipt needs a P-256 key".into()));
    }
    let part = |value: &Value| BASE64_URL_SAFE_NO_PAD.encode(jcs::canonical(value));
    let signed = format!("{}.{}", part(&json!({ "alg": "ES256", "kid": kid })), part(claims));
    let signature = key.sign(signed.as_bytes()).map_err(|cause| Error(cause.to_string()))?;
    Ok(format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature)))
}
