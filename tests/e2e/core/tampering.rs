//! Someone who can write to the store, checksums and all, but has none of the log's keys.

use tallylog_merkle::Frontier;
use tallylog_scrapi::{
    Algorithm, Error, HeadClaims, PublicKey, Role, SignedHead, Signer, SigningKey,
};
use tallylog_server::Keyring;
use tallylog_store::{Entry, Head, NewEntry};

use crate::support::{Log, TRIAL, pair};

/// Names one key, and signs with another.
struct Impostor(PublicKey);

impl Signer for Impostor {
    fn public_key(&self) -> &PublicKey {
        &self.0
    }

    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        SigningKey::generate(Algorithm::Es256)?.sign(message)
    }
}

/// Adds an entry to a stopped log, under a head by `signer`.
fn append(log: &Log, signer: &dyn Signer) {
    let store = tallylog_store::open_local(&log.data().store()).unwrap();
    let tip = store.tip().unwrap().unwrap();
    let [statement, _] = pair(TRIAL, &log.trial_key());
    let size = tip.head.size;
    let mut tree = Frontier::new(size, store.nodes(&Frontier::nodes(size)).unwrap()).unwrap();
    tree.push(statement.leaf_hash());
    let (size, root, time) = (tree.size(), tree.root(), tip.clock);
    let claims = HeadClaims::new(log.trust().origin().unwrap(), size, root, time, 0);
    let signed = SignedHead::sign(claims, signer).unwrap().to_bytes().into();
    let entry = Entry { statement: statement.logged().to_vec().into(), annex: Default::default() };
    let entry = NewEntry { entry, digest: *statement.digest(), subject: [0; 32] };
    store.append(&[entry], &Head { size, time, root, signed }).unwrap();
}

#[test]
fn the_log_never_puts_its_signature_on_a_head_that_it_did_not_make() {
    let mut log = Log::start();
    let key = log.trust().log_keys().unwrap().active(Role::Receipt).clone();
    log.process.stop().ok();
    append(&log, &Impostor(key.clone()));
    log.try_restart().unwrap_err().exits(2).says("signature does not verify");

    // Under a true head it goes unseen at the start. It must not come true when its key is revoked.
    append(&log, &*Keyring::open(log.data().path()).signer(Role::Receipt, &key).unwrap());
    log.restart();
    log.cli(&["key", "revoke", "--", key.kid()]).ok();
    log.get("/sth?covering=1").refuses(503, "store has failed");
    log.trust()
        .verify_head(SignedHead::parse(&log.get("/sth?covering=2").is(200).body).unwrap())
        .unwrap();
}
