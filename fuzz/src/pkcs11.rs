//! `pkcs11:` URIs. No module is loaded, and no file that one names is read.

#[path = "../../server/src/keyring/pkcs11_uri.rs"]
mod uri;

use self::uri::{Uri, is_meant};

const PIN: &str = "a-pin-that-no-input-guesses";

pub fn check(input: &[u8]) -> bool {
    let text = format!("{}&pin-value={PIN}", String::from_utf8_lossy(input));
    assert!(is_meant(&text), "it would be shown as the name of a missing file");
    let hidden = |error: tallylog_scrapi::Error| assert!(!error.to_string().contains(PIN));
    let Ok(uri) = Uri::parse(&text).map_err(hidden) else { return false };
    assert_eq!(uri.get("pin-value"), Some(PIN.as_bytes()));
    assert!(uri.get("pin-source").is_some() || uri.pin().is_ok());
    uri.module().map(|path| assert!(path.is_absolute())).map_err(hidden).is_ok()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let seeds = [
        "pkcs11:token=log;object=receipt?module-path=/lib/module.so",
        "PKCS11:id=%01%ff;slot-id=3;type=private?module-path=file:///a%20b.so&pin-source=file:/pin",
        "pkcs11:serial=1;manufacturer=m;model=x;object=k?module-path=module.so",
    ];
    seeds.map(Vec::from).into()
}
