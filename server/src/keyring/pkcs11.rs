//! A P-256 or Ed25519 key that stays in a hardware module.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use cryptoki::context::{CInitializeArgs, Pkcs11};
use cryptoki::error::{Error as ModuleError, RvError};
use cryptoki::mechanism::Mechanism;
use cryptoki::mechanism::eddsa::{EddsaParams, EddsaSignatureScheme};
use cryptoki::object::{Attribute, AttributeType, ObjectClass, ObjectHandle};
use cryptoki::session::{Session, UserType};
use cryptoki::slot::Slot;
use parking_lot::Mutex;
use serde_json::json;
use tallylog_scrapi::{Algorithm, Error, Jwk, PublicKey, Signer, sha256};

use super::pkcs11_uri::Uri;

/// A module is initialized once in a process, and finalizing it would end every key's session.
static MODULES: Mutex<BTreeMap<PathBuf, Pkcs11>> = Mutex::new(BTreeMap::new());

const KEY_CHECK: &[u8] = b"Tallylog key check";
/// Any module signs a message of this many bytes.
const SHORT: usize = 1024;

pub(super) struct ModuleKey {
    uri: Uri,
    public: PublicKey,
    login: Mutex<Login>,
}

enum Login {
    Open(Session, ObjectHandle),
    Lost,
    /// Trying the PIN again for each batch would lock the token.
    PinRefused,
}

impl ModuleKey {
    /// Finds the key, and checks that it signs for the public key that stands beside it.
    pub fn open(uri: &str) -> Result<Self, Error> {
        let uri = Uri::parse(uri)?;
        let session = log_in(&uri)?.ok_or_else(pin_refused)?;
        let private = find(&session, &uri, ObjectClass::PRIVATE_KEY)?;
        let public = public_key(&session, find(&session, &uri, ObjectClass::PUBLIC_KEY)?)?;
        let key = Self { uri, public, login: Mutex::new(Login::Open(session, private)) };
        key.sign(KEY_CHECK)?;
        Ok(key)
    }

    fn sign_in(
        &self,
        session: &Session,
        key: ObjectHandle,
        message: &[u8],
    ) -> Result<Vec<u8>, Error> {
        let algorithm = self.public.algorithm();
        let signature = sign_within_limit(message, |message| {
            let (mechanism, input) = request(algorithm, message);
            session.sign(&mechanism, key, &input).map_err(failed)
        })?;
        // A head with a wrong signature would be stored for good.
        if !self.public.verifies(algorithm, message, &signature) {
            return Err(Error::Key(
                "the PKCS#11 private key does not sign for the public key of the same name".into(),
            ));
        }
        Ok(signature)
    }
}

impl Signer for ModuleKey {
    fn public_key(&self) -> &PublicKey {
        &self.public
    }

    /// Logs in again if the session is gone, as it is after a module's restart.
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        let mut login = self.login.lock();
        match &*login {
            Login::Open(session, key) => match self.sign_in(session, *key, message) {
                done @ (Ok(_) | Err(Error::Unsupported(_))) => return done,
                Err(_) => *login = Login::Lost,
            },
            Login::Lost => {}
            Login::PinRefused => return Err(pin_refused()),
        }
        let Some(session) = log_in(&self.uri)? else {
            *login = Login::PinRefused;
            return Err(pin_refused());
        };
        let key = find(&session, &self.uri, ObjectClass::PRIVATE_KEY)?;
        let signature = self.sign_in(&session, key, message);
        *login = Login::Open(session, key);
        signature
    }
}

/// A YubiHSM 2 takes about 3 kB, so ECDSA gets a digest. Ed25519 is defined over the whole message.
fn request(algorithm: Algorithm, message: &[u8]) -> (Mechanism<'static>, Cow<'_, [u8]>) {
    match algorithm {
        Algorithm::EdDsa => {
            (Mechanism::Eddsa(EddsaParams::new(EddsaSignatureScheme::Pure)), message.into())
        }
        _ => (Mechanism::Ecdsa, sha256(message).to_vec().into()),
    }
}

/// Modules have no common error for a message that is too long. One that fails before and after a
/// short one is signed is [`Error::Unsupported`], and trying it later would not help.
fn sign_within_limit(
    message: &[u8],
    sign: impl Fn(&[u8]) -> Result<Vec<u8>, Error>,
) -> Result<Vec<u8>, Error> {
    let first = sign(message);
    if first.is_ok() || message.len() <= SHORT {
        return first;
    }
    sign(KEY_CHECK)?;
    sign(message).or_else(|_| {
        sign(KEY_CHECK)?;
        let bytes = message.len();
        Err(Error::Unsupported(format!("the PKCS#11 module signs no message of {bytes} bytes")))
    })
}

/// `None` if the PIN is wrong.
fn log_in(uri: &Uri) -> Result<Option<Session>, Error> {
    let module = load(uri.module()?)?;
    let session = module.open_ro_session(slot(&module, uri)?).map_err(failed)?;
    match session.login(UserType::User, Some(&uri.pin()?)) {
        Ok(()) | Err(ModuleError::Pkcs11(RvError::UserAlreadyLoggedIn, _)) => Ok(Some(session)),
        Err(ModuleError::Pkcs11(RvError::PinIncorrect, _)) => Ok(None),
        Err(cause) => Err(failed(cause)),
    }
}

fn load(path: &Path) -> Result<Pkcs11, Error> {
    let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let mut modules = MODULES.lock();
    if let Some(module) = modules.get(&path) {
        return Ok(module.clone());
    }
    let module = Pkcs11::new(&path).map_err(failed)?;
    module.initialize(CInitializeArgs::OsThreads).map_err(failed)?;
    modules.insert(path, module.clone());
    Ok(module)
}

fn slot(module: &Pkcs11, uri: &Uri) -> Result<Slot, Error> {
    let mut fitting = Vec::new();
    for slot in module.get_slots_with_initialized_token().map_err(failed)? {
        let token = module.get_token_info(slot).map_err(failed)?;
        let facts = [
            ("token", token.label()),
            ("serial", token.serial_number()),
            ("manufacturer", token.manufacturer_id()),
            ("model", token.model()),
            ("slot-id", &slot.id().to_string()),
        ];
        if facts.iter().all(|(name, fact)| uri.get(name).is_none_or(|v| v == fact.as_bytes())) {
            fitting.push(slot);
        }
    }
    only(&fitting, "tokens")
}

fn find(session: &Session, uri: &Uri, class: ObjectClass) -> Result<ObjectHandle, Error> {
    let mut template = vec![Attribute::Class(class)];
    template.extend(uri.get("object").map(|label| Attribute::Label(label.to_vec())));
    template.extend(uri.get("id").map(|id| Attribute::Id(id.to_vec())));
    let what = if class == ObjectClass::PUBLIC_KEY { "public keys" } else { "private keys" };
    only(&session.find_objects(&template).map_err(failed)?, what)
}

fn public_key(session: &Session, object: ObjectHandle) -> Result<PublicKey, Error> {
    let wrong = || Error::Key("the PKCS#11 key is neither a P-256 nor an Ed25519 key".into());
    let attributes = session.get_attributes(object, &[AttributeType::EcPoint]).map_err(failed)?;
    let [Attribute::EcPoint(point)] = attributes.as_slice() else { return Err(wrong()) };
    // Modules differ in whether they wrap the point in a DER octet string.
    match (point.len(), point.as_slice()) {
        (34, [4, 32, point @ ..]) | (32, point) => PublicKey::from_ed25519(point),
        (67, [4, 65, 4, point @ ..]) | (65, [4, point @ ..]) => {
            let [x, y] =
                [&point[..32], &point[32..]].map(|half| BASE64_URL_SAFE_NO_PAD.encode(half));
            let jwk = serde_json::from_value::<Jwk>(
                json!({ "kty": "EC", "crv": "P-256", "x": x, "y": y }),
            );
            jwk.map(|jwk| jwk.key).map_err(|_| wrong())
        }
        _ => Err(wrong()),
    }
}

fn only<T: Copy>(found: &[T], what: &str) -> Result<T, Error> {
    match found {
        [one] => Ok(*one),
        _ => Err(Error::Key(format!(
            "the PKCS#11 URI fits {} {what} in the module, and must fit one",
            found.len()
        ))),
    }
}

fn pin_refused() -> Error {
    Error::Key("the PKCS#11 token refused the PIN; correct it and start again".into())
}

fn failed(cause: ModuleError) -> Error {
    Error::Key(match cause {
        ModuleError::Pkcs11(code, function) => {
            format!("the PKCS#11 module failed in {function}: {code:?}")
        }
        cause => format!("the PKCS#11 module cannot be used: {cause}"),
    })
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn ecdsa_sends_a_digest_however_long_the_message() {
        let long = vec![7; 1 << 20];
        assert_eq!(*request(Algorithm::Es256, &long).1, sha256(&long));
    }

    #[test]
    fn only_a_module_that_goes_on_signing_short_messages_refuses_for_good() {
        // The length of the message, and the calls that fail whatever their length.
        let sign = |length, failing: std::ops::Range<u32>| {
            let calls = Cell::new(0);
            sign_within_limit(&vec![0; length], |message| {
                let fails =
                    failing.contains(&calls.replace(calls.get() + 1)) || message.len() > 3000;
                if fails { Err(Error::Key("failed".into())) } else { Ok(Vec::new()) }
            })
        };
        assert!(sign(3000, 0..0).is_ok() && sign(3000, 0..1).is_ok());
        assert!(matches!(sign(3001, 0..0), Err(Error::Unsupported(_))));
        for (length, failing) in [(3001, 0..9), (3001, 2..9), (SHORT, 0..1)] {
            assert!(matches!(sign(length, failing), Err(Error::Key(_))));
        }
    }
}
