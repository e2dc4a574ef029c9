//! HTTPS, and the URLs that the log gives out behind a proxy.

use std::fs;
use std::path::Path;

use rcgen::CertificateParams;
use tempfile::TempDir;

use super::wire::Wire;
use super::x509::{authority, new_key};
use super::{COSE, statement};
use crate::support::{Log, Reply};

const TLS: [&str; 4] = ["--tls-cert", "chain.pem", "--tls-key", "key.pem"];

/// Writes a certificate for the loopback address, its key, and its new root as `root`.
pub fn certify(folder: &Path, root: &str) {
    let (authority, key) = (authority(), new_key());
    let certificate =
        CertificateParams::new(["127.0.0.1".into()]).unwrap().signed_by(&key, &authority);
    let as_notepad_saves = format!("\u{feff}{}", certificate.unwrap().pem().replace('\n', "\r\n"));
    fs::write(folder.join("chain.pem"), as_notepad_saves).unwrap();
    fs::write(folder.join("key.pem"), key.serialize_pem()).unwrap();
    fs::write(folder.join(root), authority.pem()).unwrap();
}

#[test]
fn https_is_served_and_its_certificate_renewed_without_a_restart() {
    let dir = TempDir::new().unwrap();
    certify(dir.path(), "first.pem");
    fs::write(dir.path().join("c.toml"), "limits.header_timeout_seconds = 2").unwrap();
    let log = Log::start_in(dir, &[&TLS[..], &["--config", "c.toml"]].concat()).unwrap();
    assert!(log.url.starts_with("https://"));
    let mut silent = Wire::to(&log);
    let post_under = |root: &str| {
        let root = reqwest::Certificate::from_pem(&fs::read(log.path(root)).unwrap()).unwrap();
        let client =
            reqwest::blocking::Client::builder().no_proxy().tls_certs_only([root]).build()?;
        let request = client.post(format!("{}/entries", log.url)).header("content-type", COSE);
        request.body(statement(&log).to_bytes()).send()
    };
    assert_eq!(
        post_under("first.pem").unwrap().headers()["location"],
        format!("{}/entries/1.1", log.url)
    );
    log.cli(&["issuer", "add", "urn:a", "--tls-roots", "first.pem"]).ok();

    log.write("key.pem", "half written");
    assert_eq!(post_under("first.pem").unwrap().status(), 201);
    assert!(log.process.stderr().contains("keeping the earlier TLS certificate"));
    certify(log.dir.path(), "second.pem");
    assert_eq!(post_under("second.pem").unwrap().status(), 201);
    assert!(post_under("first.pem").unwrap_err().is_connect());
    assert_eq!(silent.rest(), 0);
}

#[test]
fn a_certificate_that_cannot_serve_stops_the_start() {
    for (file, contents, cause) in [
        ("key.pem", new_key().serialize_pem(), "not the key of the first certificate"),
        ("key.pem", authority().pem(), "no unencrypted PEM private key"),
        ("chain.pem", String::new(), "no PEM certificate"),
    ] {
        let dir = TempDir::new().unwrap();
        certify(dir.path(), "root.pem");
        fs::write(dir.path().join(file), contents).unwrap();
        Log::start_in(dir, &TLS).err().unwrap().exits(2).says(file).says(cause);
    }
}

#[test]
fn location_follows_only_the_proxies_that_were_named() {
    let location = |log: &Log, headers: &[(&str, &str)]| {
        let request =
            log.posting("/entries", COSE, statement(log).to_bytes()).header("host", "inner:81");
        let request =
            headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        Reply::to(request)
            .is(201)
            .header("location")
            .rsplit_once("/entries/1.")
            .unwrap()
            .0
            .to_owned()
    };
    let usual = [
        ("x-forwarded-proto", "https"),
        ("x-forwarded-host", "log.example, hop"),
        ("x-forwarded-prefix", "/a/"),
    ];
    let standard = [("forwarded", "for=192.0.2.1;Proto=https;host=\"log.example:8443\", for=hop")];

    for args in [&[][..], &["--trusted-proxy", "192.0.2.0/24"]] {
        let log = Log::start_with(args);
        assert_eq!([location(&log, &usual), location(&log, &standard)], ["http://inner:81"; 2]);
    }
    let log = Log::start_with(&["--trusted-proxy", "127.0.0.0/8"]);
    assert_eq!(location(&log, &usual), "https://log.example/a");
    assert_eq!(location(&log, &standard), "https://log.example:8443");
    assert_eq!(
        location(&log, &[("x-forwarded-host", "a/b@c"), ("x-forwarded-prefix", "/a>b")]),
        "http://inner:81"
    );

    let log = Log::start_with(&[
        "--trusted-proxy",
        "127.0.0.1",
        "--public-url",
        "https://example.com/log/",
    ]);
    assert_eq!(location(&log, &usual), "https://example.com/log");
    assert!(
        log.get("/statements?count=1")
            .header("link")
            .starts_with("<https://example.com/log/statements?")
    );
}
