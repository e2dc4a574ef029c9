//! A P-256 or Ed25519 key that stays in a hardware module.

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
        key.sign(b"Tallylog key check")?;
        Ok(key)
    }

    fn sign_in(
        &self,
        session: &Session,
        key: ObjectHandle,
        message: &[u8],
    ) -> Result<Vec<u8>, Error> {
        let algorithm = self.public.algorithm();
        let signature = if algorithm == Algorithm::EdDsa {
            session.sign(
                &Mechanism::Eddsa(EddsaParams::new(EddsaSignatureScheme::Pure)),
                key,
                message,
            )
        } else {
            session.sign(&Mechanism::Ecdsa, key, &sha256(message))
        };
        let signature = signature.map_err(failed)?;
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
                Ok(signature) => return Ok(signature),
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
