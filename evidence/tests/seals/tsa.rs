//! A real time-stamp authority: `openssl ts` with a root of its own.

use std::process::Command;

use rcgen::{BasicConstraints, CertificateParams, CustomExtension, DnType, IsCa, Issuer, KeyPair};
use tempfile::TempDir;

const CONFIG: &str = "[tsa]\ndefault_tsa = own\n[own]\nserial = serial\nsigner_cert = tsa.pem\n\
    signer_key = tsa.key\nsigner_digest = sha256\ndefault_policy = 1.2.3.4\ndigests = sha256\n\
    ess_cert_id_alg = sha256\nclock_precision_digits = 3\n";

/// Its folder has `root.pem`, and the signer `tsa`. Beside it are `plain`, which lacks the key
/// usage, and `expired`, each with a `.pem` and a `.key`.
pub struct Tsa(pub TempDir, Issuer<'static, KeyPair>);

pub fn critical(oid: &[u64], value: &[u8]) -> CustomExtension {
    let mut extension = CustomExtension::from_oid_content(oid, value.to_vec());
    extension.set_criticality(true);
    extension
}

fn authority(name: &str) -> (CertificateParams, KeyPair) {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, name);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    (params, KeyPair::generate().expect("a key"))
}

impl Tsa {
    pub fn new() -> Option<Self> {
        super::program("openssl")?;
        let (root, key) = authority("Test root");
        let certificate = root.self_signed(&key).expect("a root");
        let tsa = Self(tempfile::tempdir().expect("a folder"), Issuer::new(root, key));
        tsa.write("root.pem", certificate.pem());
        for name in ["tsa", "plain", "expired"] {
            tsa.add_signer(name, &tsa.1);
        }
        tsa.write("tsa.cnf", CONFIG);
        Some(tsa)
    }

    /// Writes `middle.pem`, an authority under the root, and under that the signer `below`.
    #[allow(dead_code, reason = "the end-to-end tests include this file too")]
    pub fn add_intermediate(&self, edit: fn(&mut CertificateParams)) {
        let (mut params, key) = authority("middle");
        edit(&mut params);
        self.write("middle.pem", params.signed_by(&key, &self.1).expect("an authority").pem());
        self.add_signer("below", &Issuer::new(params, key));
    }

    fn add_signer(&self, name: &str, issuer: &Issuer<'_, KeyPair>) {
        let (mut params, key) = authority(name);
        let usage = critical(&[2, 5, 29, 37], b"\x30\x0a\x06\x08\x2b\x06\x01\x05\x05\x07\x03\x08");
        params.custom_extensions.extend((name != "plain").then_some(usage));
        params.is_ca = IsCa::ExplicitNoCa;
        if name == "expired" {
            params.not_after = rcgen::date_time_ymd(2001, 1, 1);
        }
        self.write(&format!("{name}.pem"), params.signed_by(&key, issuer).expect("a leaf").pem());
        self.write(&format!("{name}.key"), key.serialize_pem());
    }

    pub fn reply(&self, query: &[u8]) -> Vec<u8> {
        self.write("query", query);
        self.openssl("ts -reply -config tsa.cnf -queryfile query")
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.0.path().join(name), contents).expect(name);
    }

    pub fn openssl(&self, arguments: &str) -> Vec<u8> {
        let mut command = Command::new("openssl");
        let output =
            command.args(arguments.split(' ')).current_dir(&self.0).output().expect("openssl");
        assert!(
            output.status.success(),
            "{arguments}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        output.stdout
    }
}
