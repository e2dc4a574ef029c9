//! Which time-stamp authorities are trusted.

use std::sync::LazyLock;

use der::asn1::AnyRef;
use der::{Encode, Tag};
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, TrustAnchor};
use tallylog_scrapi::x509::path_fault_in_words;
use tallylog_scrapi::{sha256, text};

use super::certificate::Certificate;
use super::{Error, Standing, Token, path};

/// The roots of cn.receipt.v1 step 5a: who runs each, and the SHA-256 of its SubjectPublicKeyInfo.
const PINNED: [(&str, &str); 4] = [
    ("FreeTSA", "52c54ba340885605314daa1857c8763b94087d05c636092938d4e2d1818e99b5"),
    // Trusted Root G4, then Assured ID.
    ("DigiCert", "59df317bfa9f4f0ab7ca514d7772296aa2c765b87664d08b96e57399e364729c"),
    ("DigiCert", "23f2edff3ede90259a9e30f40af8f912a5e5b3694e6938440341f6060e014ffa"),
    ("USERTrust", "c784333d20bcd742b9fdc3236f4e509b8937070e73067e254dd3bf9c45bf4dde"),
];

/// The names and keys of the pinned roots that tokens leave out, each with its pin. They come from
/// an old copy of Mozilla's list, which has since dropped roots that still vouch for time stamps.
/// FreeTSA is on no such list, and its tokens carry its root.
static BUILT_IN: LazyLock<Vec<(String, TrustAnchor<'static>)>> = LazyLock::new(|| {
    let if_pinned = |root: &webpki_roots::TrustAnchor<'static>| {
        let pin = hex::encode(sha256(&AnyRef::new(Tag::Sequence, root.spki).ok()?.to_der().ok()?));
        let anchor = TrustAnchor {
            subject: root.subject.into(),
            subject_public_key_info: root.spki.into(),
            name_constraints: root.name_constraints.map(Into::into),
        };
        owner(&pin).map(|_| (pin, anchor))
    };
    webpki_roots::TLS_SERVER_ROOTS.iter().filter_map(if_pinned).collect()
});

/// The roots that tokens must chain to. `default()` has the four pinned ones, and gives the same
/// answer on every machine.
#[derive(Debug, Clone, Default)]
pub struct TsaRoots {
    certificates: Vec<Certificate>,
    has_own: bool,
}

impl TsaRoots {
    /// Trusts every certificate in a PEM file, or the one in a DER file.
    ///
    /// # Errors
    /// If the file has none, or a damaged one.
    pub fn trust(&mut self, file: &[u8]) -> Result<(), Error> {
        if let Ok(root) = Certificate::parse(file) {
            self.certificates.push(root);
            self.has_own = true;
            return Ok(());
        }
        let text = text::decode(file).unwrap_or_default();
        let lines: Vec<_> = text.split(['\r', '\n']).map(str::trim).collect();
        let roots = CertificateDer::pem_slice_iter(lines.join("\n").as_bytes())
            .map(|der| Certificate::parse(&der.ok()?).ok())
            .collect::<Option<Vec<_>>>()
            .filter(|roots| !roots.is_empty());
        let unreadable = || Error("expected whole certificates, in PEM or DER".into());
        self.certificates.extend(roots.ok_or_else(unreadable)?);
        self.has_own = true;
        Ok(())
    }

    /// Whether the user named a root with [`TsaRoots::trust`].
    pub fn has_own(&self) -> bool {
        self.has_own
    }

    /// Keeps a DER certificate only if it has a pinned key.
    pub fn offer(&mut self, der: &[u8]) {
        self.certificates
            .extend(Certificate::parse(der).ok().filter(|root| owner(&root.pin).is_some()));
    }

    /// Step 5a. Paths are validated as of the token's own time, so the answer never ages.
    pub(crate) fn judge(&self, token: &Token) -> Standing {
        let signer = match token.signer(&self.certificates) {
            Ok(signer) => signer,
            Err(standing) => return standing,
        };
        match self.root_of(signer, token) {
            Ok(pin) => Standing::Trusted {
                signer: signer.name(),
                root: owner(&pin).map_or_else(|| format!("the key {pin}"), str::to_owned),
            },
            Err(webpki::Error::UnknownIssuer) => {
                Standing::Unconfirmed(format!("{} does not chain to a trusted root", signer.name()))
            }
            Err(cause) => Standing::Unconfirmed(format!(
                "{} has no valid path to a trusted root: {}",
                signer.name(),
                path_fault_in_words(&cause)
            )),
        }
    }

    /// The pin of the root that `signer` leads to.
    fn root_of(&self, signer: &Certificate, token: &Token) -> Result<String, webpki::Error> {
        if self.certificates.iter().any(|root| root.der == signer.der) {
            return Ok(signer.pin.clone());
        }
        let carried = token.certificates.iter().filter(|root| owner(&root.pin).is_some());
        let roots = carried.chain(&self.certificates).filter_map(|root| {
            let anchor = webpki::anchor_from_trusted_cert(&root.for_webpki()).ok()?.to_owned();
            Some((root.pin.clone(), anchor))
        });
        let (mut pins, anchors): (Vec<_>, Vec<_>) = roots.chain(BUILT_IN.iter().cloned()).unzip();
        let reached = path::validate(signer, &token.certificates, &anchors, token.time())?;
        Ok(pins.swap_remove(reached))
    }
}

/// Who runs the root that has this pin, if it is one of the four.
fn owner(pin: &str) -> Option<&'static str> {
    PINNED.iter().find(|(_, known)| *known == pin).map(|(party, _)| *party)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_pinned_root_that_a_token_may_leave_out_is_built_in() {
        let mut owners: Vec<_> = BUILT_IN.iter().filter_map(|(pin, _)| owner(pin)).collect();
        owners.sort_unstable();
        assert_eq!(owners, ["DigiCert", "DigiCert", "USERTrust"]);
    }
}
