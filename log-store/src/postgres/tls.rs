//! Verifying the database's certificate.
//!
//! The recipes in PostgreSQL's manual make certificates that the web's rules refuse: self-signed
//! ones, ones of X.509 version 1, and ones that name the host only as their common name. These are
//! taken as libpq takes them, but only on the word of a file that the URL names.

use std::collections::HashMap;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::server::ParsedCertificate;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_postgres_rustls::MakeRustlsConnect;
use x509_cert::der::oid::ObjectIdentifier;
use x509_cert::der::oid::db::{rfc4519, rfc5280};
use x509_cert::der::{Decode, Encode};
use x509_cert::{Certificate, Version};

use crate::Error;

#[derive(Debug)]
struct Verifier {
    roots: RootCertStore,
    /// The certificates in `sslrootcert`; none if the system's roots are used.
    pinned: Vec<Certificate>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

/// `parameters` are those of the URL.
pub(super) fn connector(parameters: &HashMap<String, String>) -> Result<MakeRustlsConnect, Error> {
    let parameter = |name| parameters.get(name).map(String::as_str);
    let file = parameter("sslrootcert").filter(|path| *path != "system");
    let named = file.map(certificates).transpose()?;
    let provider = Arc::new(crypto::aws_lc_rs::default_provider());
    let mut verifier = Verifier {
        roots: RootCertStore::empty(),
        pinned: named.iter().flatten().filter_map(|der| Certificate::from_der(der).ok()).collect(),
        // Anyone can get some certificate from the system's roots.
        checks_name: file.is_none() || parameter("sslmode") != Some("verify-ca"),
        algorithms: provider.signature_verification_algorithms,
    };
    let roots = named.unwrap_or_else(|| rustls_native_certs::load_native_certs().certs);
    verifier.roots.add_parsable_certificates(roots);

    let builder = ClientConfig::builder_with_provider(provider.clone());
    let builder = builder.with_safe_default_protocol_versions().map_err(Error::bad_url)?;
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    Ok(MakeRustlsConnect::new(match (parameter("sslcert"), parameter("sslkey")) {
        (None, None) => builder.with_no_client_auth(),
        (Some(chain), Some(key)) => {
            let key = PrivateKeyDer::from_pem_slice(&read_pem(key)?)
                .map_err(|_| Error::bad_url(format!("{key} holds no PEM private key")))?;
            let key = provider.key_provider.load_private_key(key).map_err(Error::bad_url)?;
            let own = CertifiedKey::new(certificates(chain)?, key);
            // Any other failure says only that the certificate is of version 1.
            if let Err(rustls::Error::InconsistentKeys(_)) = own.keys_match() {
                return Err(Error::bad_url("sslkey is not the key of the certificate in sslcert"));
            }
            builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own)))
        }
        _ => return Err(Error::bad_url("sslcert and sslkey go together")),
    }))
}

impl Verifier {
    /// Whether `sslrootcert` has this very certificate, or signed it and it is of version 1.
    fn vouches_for(&self, certificate: &Certificate) -> bool {
        let is_plain = certificate.tbs_certificate.version == Version::V1;
        self.pinned.iter().any(|pinned| {
            pinned == certificate || is_plain && self.has_signed(pinned, certificate) == Some(true)
        })
    }

    fn has_signed(&self, root: &Certificate, certificate: &Certificate) -> Option<bool> {
        let key = &root.tbs_certificate.subject_public_key_info;
        let (message, signature) =
            (certificate.tbs_certificate.to_der().ok()?, certificate.signature.as_bytes()?);
        // rustls has the identifiers without their tag and length.
        let ids = [key.algorithm.to_der().ok()?, certificate.signature_algorithm.to_der().ok()?];
        let ids = (ids[0].get(2..)?, ids[1].get(2..)?);
        let algorithm = self.algorithms.all.iter().find(|algorithm| {
            (&*algorithm.public_key_alg_id(), &*algorithm.signature_alg_id()) == ids
        })?;
        let key = key.subject_public_key.as_bytes()?;
        Some(
            !has_extension(root, rfc5280::ID_CE_NAME_CONSTRAINTS)
                && algorithm.verify_signature(key, &message, signature).is_ok(),
        )
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let parsed = ParsedCertificate::try_from(der);
        let parsed = || parsed.as_ref().map_err(Clone::clone);
        let read = Certificate::from_der(der).ok().filter(|_| !self.pinned.is_empty());
        let vouched = read.as_ref().filter(|certificate| self.vouches_for(certificate));
        match vouched.map(|certificate| certificate.tbs_certificate.validity) {
            Some(valid) if now.as_secs() < valid.not_before.to_unix_duration().as_secs() => {
                return Err(CertificateError::NotValidYet.into());
            }
            Some(valid) if now.as_secs() > valid.not_after.to_unix_duration().as_secs() => {
                return Err(CertificateError::Expired.into());
            }
            Some(_) => {}
            None => {
                let (roots, all) = (&self.roots, self.algorithms.all);
                verify_server_cert_signed_by_trust_anchor(
                    parsed()?,
                    roots,
                    intermediates,
                    now,
                    all,
                )?;
            }
        }
        // A root's constraints on names are checked only against alternative names.
        let is_unconstrained = || {
            let sent = intermediates.iter().map(|der| Certificate::from_der(der).ok());
            let mut chain = sent.chain(self.pinned.iter().cloned().map(Some));
            chain
                .all(|ca| ca.is_some_and(|ca| !has_extension(&ca, rfc5280::ID_CE_NAME_CONSTRAINTS)))
        };
        match read.filter(|read| !has_extension(read, rfc5280::ID_CE_SUBJECT_ALT_NAME)) {
            _ if !self.checks_name => {}
            Some(read) if has_common_name(&read, &host.to_str()) && is_unconstrained() => {}
            Some(_) => return Err(CertificateError::NotValidForName.into()),
            None => verify_server_name(parsed()?, host)?,
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, der, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let read = Certificate::from_der(der).ok().map(|read| read.tbs_certificate);
        let plain = read.filter(|read| read.version == Version::V1);
        match plain.and_then(|plain| plain.subject_public_key_info.to_der().ok()) {
            Some(key) => {
                let all = &self.algorithms;
                crypto::verify_tls13_signature_with_raw_key(message, &key.into(), signature, all)
            }
            None => crypto::verify_tls13_signature(message, der, signature, &self.algorithms),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn has_extension(certificate: &Certificate, id: ObjectIdentifier) -> bool {
    certificate.tbs_certificate.extensions.iter().flatten().any(|found| found.extn_id == id)
}

fn has_common_name(certificate: &Certificate, host: &str) -> bool {
    let mut parts = certificate.tbs_certificate.subject.0.iter().flat_map(|part| part.0.iter());
    let name = parts.find(|part| part.oid == rfc4519::CN);
    name.is_some_and(|name| name.value.value().eq_ignore_ascii_case(host.as_bytes()))
}

fn certificates(path: &str) -> Result<Vec<CertificateDer<'static>>, Error> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read_pem(path)?).collect();
    let found = found.ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| Error::bad_url(format!("{path} holds no PEM certificate")))
}

/// PEM is ASCII, so dropping all other bytes undoes a byte order mark and UTF-16.
fn read_pem(path: &str) -> Result<Vec<u8>, Error> {
    let mut bytes =
        std::fs::read(path).map_err(|cause| Error::bad_url(format!("{path}: {cause}")))?;
    bytes.retain(|byte| (1..128).contains(byte));
    Ok(bytes)
}
