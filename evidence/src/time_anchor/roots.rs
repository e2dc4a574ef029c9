//! Which time-stamp authorities are trusted.

use std::time::Duration;

use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, UnixTime};
use tallylog_scrapi::text;
use webpki::{EndEntityCert, KeyUsage};

use super::certificate::{Certificate, TIME_STAMPING};
use super::{Error, Token};
use crate::Status;

/// The roots of cn.receipt.v1 step 5a: who runs each, and the SHA-256 of its SubjectPublicKeyInfo.
const PINNED: [(&str, &str); 4] = [
    ("FreeTSA", "52c54ba340885605314daa1857c8763b94087d05c636092938d4e2d1818e99b5"),
    // Trusted Root G4, then Assured ID.
    ("DigiCert", "59df317bfa9f4f0ab7ca514d7772296aa2c765b87664d08b96e57399e364729c"),
    ("DigiCert", "23f2edff3ede90259a9e30f40af8f912a5e5b3694e6938440341f6060e014ffa"),
    ("USERTrust", "c784333d20bcd742b9fdc3236f4e509b8937070e73067e254dd3bf9c45bf4dde"),
];

/// The roots that tokens must chain to. `default()` has the four pinned keys and no certificate, so
/// it confirms only a token that carries a certificate for one of those keys.
#[derive(Debug, Clone, Default)]
pub struct TsaRoots(Vec<Certificate>);

/// How far a token can be believed.
#[derive(Debug, Clone)]
pub(crate) enum Standing {
    Trusted {
        signer: String,
        /// The same for any two roots that one party is known to run.
        root: String,
    },
    /// Nothing is wrong with it, but no trusted root vouches for it.
    Unconfirmed(String),
    /// It is bad whichever roots are trusted.
    Invalid(String),
}

impl TsaRoots {
    /// Trusts every certificate in a PEM file, or the one in a DER file.
    ///
    /// # Errors
    /// If the file has none, or a damaged one.
    pub fn trust(&mut self, file: &[u8]) -> Result<(), Error> {
        if let Ok(root) = Certificate::parse(file) {
            self.0.push(root);
            return Ok(());
        }
        let text = text::decode(file).unwrap_or_default();
        let lines: Vec<_> = text.split(['\r', '\n']).map(str::trim).collect();
        let roots = CertificateDer::pem_slice_iter(lines.join("\n").as_bytes())
            .map(|der| Certificate::parse(&der.ok()?).ok())
            .collect::<Option<Vec<_>>>()
            .filter(|roots| !roots.is_empty());
        let unreadable = || Error("expected whole certificates, in PEM or DER".into());
        self.0.extend(roots.ok_or_else(unreadable)?);
        Ok(())
    }

    /// Keeps a DER certificate, as from the system's store, only if it has a pinned key.
    pub fn offer(&mut self, der: &[u8]) {
        self.0.extend(Certificate::parse(der).ok().filter(|root| pinned(root).is_some()));
    }

    /// Step 5a. Paths are validated as of the token's own time, so the answer never ages.
    pub(crate) fn judge(&self, token: &Token) -> Standing {
        let signer = match token.signer(&self.0) {
            Ok(signer) => signer,
            Err(standing) => return standing,
        };
        match self.root_of(signer, token) {
            Ok(root) => Standing::Trusted {
                signer: signer.name(),
                root: pinned(root).map_or_else(|| format!("the key {}", root.pin), str::to_owned),
            },
            Err(webpki::Error::UnknownIssuer) => {
                Standing::Unconfirmed(format!("{} does not chain to a trusted root", signer.name()))
            }
            Err(cause) => Standing::Unconfirmed(format!(
                "{} has no valid path to a trusted root: {cause}",
                signer.name()
            )),
        }
    }

    fn root_of<'a>(
        &'a self,
        signer: &Certificate,
        token: &'a Token,
    ) -> Result<&'a Certificate, webpki::Error> {
        if let Some(itself) = self.0.iter().find(|root| root.der == signer.der) {
            return Ok(itself);
        }
        let der = |certificate: &'a Certificate| CertificateDer::from(certificate.der.as_slice());
        let carried = token.certificates.iter().filter(|root| pinned(root).is_some());
        let roots: Vec<_> = carried.chain(&self.0).map(|root| (root, der(root))).collect();
        let (roots, anchors): (Vec<_>, Vec<_>) = roots
            .iter()
            .filter_map(|(root, der)| Some((*root, webpki::anchor_from_trusted_cert(der).ok()?)))
            .unzip();
        let intermediates: Vec<_> = token.certificates.iter().map(der).collect();
        let leaf = CertificateDer::from(signer.der.as_slice());
        let leaf = EndEntityCert::try_from(&leaf)?;
        // The signer is valid at this time, so it is not before 1970.
        let time = Duration::from_secs(token.time().as_second().unsigned_abs());
        let path = leaf.verify_for_usage(
            webpki::ALL_VERIFICATION_ALGS,
            &anchors,
            &intermediates,
            UnixTime::since_unix_epoch(time),
            KeyUsage::required_if_present(TIME_STAMPING.as_bytes()),
            None,
            None,
        )?;
        let reached = anchors.iter().position(|anchor| anchor == path.anchor());
        reached.map(|at| roots[at]).ok_or(webpki::Error::UnknownIssuer)
    }
}

impl Standing {
    pub fn status(&self) -> Status {
        match self {
            Self::Trusted { .. } => Status::Passed,
            Self::Unconfirmed(_) => Status::Undetermined,
            Self::Invalid(_) => Status::Failed,
        }
    }

    pub fn describe(&self, token: &Token) -> String {
        match self {
            Self::Trusted { signer, root } => {
                format!("stamped at {} by {signer}, under the root of {root}", token.time())
            }
            Self::Unconfirmed(why) => format!("unconfirmed: {why}; it claims {}", token.time()),
            Self::Invalid(why) => format!("invalid token: {why}"),
        }
    }
}

impl From<Error> for Standing {
    fn from(cause: Error) -> Self {
        Self::Invalid(cause.0)
    }
}

fn pinned(certificate: &Certificate) -> Option<&'static str> {
    PINNED.iter().find(|(_, pin)| *pin == certificate.pin).map(|(party, _)| *party)
}
