//! Policy payloads. The operator's key signs each input, so that it gets past the signature.

use std::sync::LazyLock;

use tallylog_scrapi::{
    Issuer, Policy, PolicyChange, Role, Signer, SigningKey, Statement, Trust, media_type, token,
};

use super::log::{ISSUER, LOG, OPERATOR_KEY, ORIGIN, OTHER_KEY, ed25519, p256};
use super::shown;

static OPERATOR: LazyLock<SigningKey> = LazyLock::new(|| p256(OPERATOR_KEY).randomized());

pub fn check(input: &[u8]) -> bool {
    let statement = Statement::sign(&*OPERATOR, ORIGIN, "policy", media_type::POLICY, input);
    let statement = statement.expect("a key in memory");
    let first = shown(Policy::first(&statement));
    first.iter().for_each(check_trust);

    let (before, mut after) = (&LOG.policy, LOG.policy.clone());
    if shown(after.apply(LOG.size(), &statement)).is_none() {
        assert_eq!((after.sequence(), after.trust()), (before.sequence(), before.trust()));
        assert!(after.issuers().eq(before.issuers()) && after.auditors().eq(before.auditors()));
        return first.is_some();
    }
    assert!(first.is_none(), "it is both a first policy and a later one");
    assert_eq!(PolicyChange::previous(&statement), Ok(Some(*before.newest().1.digest())));
    assert!(after.apply(LOG.size() + 1, &statement).is_err(), "it can be replayed");
    assert_eq!(after.issuer_at(ISSUER, LOG.size() - 1), before.issuer(ISSUER));
    assert_eq!(after.log_keys().checkpoint_key(), before.log_keys().checkpoint_key());
    for old in before.log_keys().all() {
        let new = after.log_keys().find(old.jwk.kid.as_bytes()).expect("no key is dropped");
        assert_eq!((new.role, &new.jwk.key), (old.role, &old.jwk.key));
        assert!(old.jwk.is_usable() || !new.jwk.is_usable(), "a revoked key is back");
    }
    check_trust(&after);
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut issuer = Issuer::default();
    let keys = [p256(OTHER_KEY), ed25519(OTHER_KEY)].map(|key| key.public_key().clone());
    issuer.keys.extend(keys.clone().map(Into::into));
    issuer.tokens.push(token::hash("another"));
    issuer.x509_roots.push(super::certificates::root());
    let mut changes = [(); 3].map(|()| PolicyChange::default());
    changes[0].issuers.extend([("urn:example:new".into(), Some(issuer)), (ISSUER.into(), None)]);
    changes[1].auditors.insert("auditor".into(), Some(token::hash("a third")));
    changes[2].log = LOG.policy.log_keys().rotated(Role::Operator, keys[0].clone()).ok();
    let signed = changes.map(|change| change.sign_next(&LOG.policy, &*OPERATOR).expect("a key"));
    signed.iter().chain(&LOG.entries[..1]).map(|statement| statement.payload().to_vec()).collect()
}

fn check_trust(policy: &Policy) {
    assert_eq!(Trust::parse(policy.trust().to_json().as_bytes()), Ok(policy.trust()));
}
