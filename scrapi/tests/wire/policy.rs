use tallylog_scrapi::{
    Algorithm, Authority, ClockReset, KeyStatus, Policy, PolicyChange, Role, Signer, Statement,
    media_type,
};

use crate::fails;
use crate::log::{ISSUER, Log, ORIGIN, key, key_change, listing, statement};

#[test]
fn an_entry_is_judged_by_the_policy_at_its_index() {
    let mut log = Log::new();
    log.add(2);
    let next = key(Algorithm::EdDsa);
    log.change(listing(Some(&next), None));
    log.add(1);
    let mut removal = PolicyChange::default();
    removal.issuers.insert(ISSUER.into(), None);
    log.change(removal);

    let authority = |key, index| {
        log.policy.authorize(&statement(key, "x"), index, 0).map(|found| found.authority())
    };
    assert_eq!(authority(&log.issuer, 2), Ok(Authority::IssuerKey));
    assert_eq!(authority(&log.gateway, 2), Ok(Authority::Gateway));
    fails(authority(&next, 2), "does not verify");
    assert_eq!(authority(&next, 4), Ok(Authority::IssuerKey));
    fails(authority(&log.issuer, 4), "does not verify");
    fails(authority(&log.gateway, 4), "does not verify");
    fails(authority(&next, 6), "not in the log's policy");
    fails(authority(&log.receipt, 2), "does not verify");
    assert_eq!(log.policy.issuer_of_token("token"), None);
}

#[test]
fn revoked_keys_authorize_nothing() {
    let mut log = Log::new();
    let wrapped = statement(&log.gateway, "x");
    let retired = log.rotate(Role::Gateway);
    log.policy.authorize(&wrapped, 1, 0).unwrap();
    fails(log.policy.authorize(&wrapped, 2, 0), "does not verify");
    log.revoke(&retired);
    fails(log.policy.authorize(&wrapped, 1, 0), "since revoked");

    let mut change = listing(Some(&log.issuer), None);
    let keys = &mut change.issuers.get_mut(ISSUER).unwrap().as_mut().unwrap().keys;
    keys.push(keys[0].clone());
    keys[1].status = KeyStatus::Revoked;
    log.change(change);
    fails(log.policy.authorize(&statement(&log.issuer, "x"), 9, 0), "any of the 0 key(s)");
}

#[test]
fn a_change_must_be_the_operators_and_follow_the_newest() {
    let mut log = Log::new();
    let change = || listing(None, Some("new"));
    let [one, twin] = [(); 2].map(|()| change().sign_next(&log.policy, &log.operator).unwrap());
    assert_ne!(one.digest(), twin.digest());
    fails(
        log.policy.apply(1, &change().sign_next(&log.policy, &log.issuer).unwrap()),
        "operator key",
    );
    fails(log.policy.apply(1, &log.entries[0]), "does not follow");
    log.policy.apply(1, &one).unwrap();
    fails(log.policy.apply(2, &one), "does not follow");
    fails(log.policy.apply(2, &twin), "does not follow");
    fails(log.policy.authorize(&twin, 2, 0), "not in the policy's chain");
    fails(Policy::first(&one), "sequence 0");
    assert_eq!((log.policy.sequence(), log.policy.issuer_of_token("new")), (1, Some(ISSUER)));
}

#[test]
fn a_change_that_breaks_a_rule_leaves_the_policy_as_it_was() {
    let mut log = Log::new();
    let first_keys = log.policy.log_keys().clone();
    let retired = log.rotate(Role::Receipt);
    let keys = log.policy.log_keys().clone();
    let mut refuse = |change: PolicyChange, cause| {
        fails(log.policy.apply(2, &change.sign_next(&log.policy, &log.operator).unwrap()), cause);
        assert_eq!((log.policy.sequence(), log.policy.issuer_of_token("token")), (1, Some(ISSUER)));
    };
    refuse(key_change(first_keys), "brought back");
    refuse(key_change(Log::new().policy.log_keys().clone()), "checkpoint key");
    let mut mixed = listing(None, None);
    mixed.log = Some(keys.clone());
    refuse(mixed, "nothing else");
    for (name, cause) in
        [("urn:other", "already in use"), ("a\nb", "printable"), (" a", "no space")]
    {
        let mut renamed = listing(None, Some("token"));
        let issuer = renamed.issuers.remove(ISSUER).unwrap();
        renamed.issuers.insert(name.into(), issuer);
        refuse(renamed, cause);
    }
    fails(keys.revoked(log.receipt.public_key().kid()), "exactly one active");
    fails(keys.rotated(Role::Receipt, retired.public_key().clone()), "already has");
    fails(
        keys.rotated(Role::Gateway, key(Algorithm::Es256).public_key().clone()),
        "must be for EdDSA",
    );

    let previous = hex::encode(log.policy.newest().1.digest());
    for (members, cause) in
        [(r#""version":2"#, "version 2"), (r#""version":1,"admins":[]"#, "unknown field")]
    {
        let payload = format!(r#"{{{members},"sequence":2,"previous":"{previous}"}}"#);
        let statement = Statement::sign(
            &log.operator,
            ORIGIN,
            "policy",
            media_type::POLICY,
            payload.as_bytes(),
        );
        fails(log.policy.apply(2, &statement.unwrap()), cause);
    }
}

#[test]
fn a_proven_policy_is_whole_and_the_pinned_logs() {
    let mut log = Log::new();
    let trust = log.policy.trust();
    for token in ["second", "third"] {
        log.add(2);
        log.change(listing(None, Some(token)));
    }
    let (head, statements) = (trust.verify_head(log.head()).unwrap(), log.policy_statements());
    assert_eq!(
        Policy::proven(&trust, &head, &statements).unwrap().issuer_of_token("third"),
        Some(ISSUER)
    );
    for (left_out, cause) in [(0, "not whole"), (1, "does not follow"), (2, "not whole")] {
        let mut fewer = statements.clone();
        fewer.remove(left_out);
        fails(Policy::proven(&trust, &head, &fewer), cause);
    }
    fails(Policy::proven(&trust, &head, &[statements[0].without_receipts()]), "no proof");
    fails(
        Policy::proven(&log.receipt.public_key().clone().into(), &head, &statements),
        "needs the log's trust file",
    );

    // A stolen receipt key signs a tree whose policy is the thief's own.
    let mut forged = Log::new();
    forged.receipt = log.receipt;
    let head = trust.verify_head(forged.head()).unwrap();
    fails(Policy::proven(&trust, &head, &forged.policy_statements()), "other log keys");
}

#[test]
fn a_clock_reset_is_recorded_only_if_it_goes_back_and_comes_alone() {
    let mut log = Log::new();
    let with = |mut change: PolicyChange, from, to| {
        change.clock_reset = Some(ClockReset::new(from, to));
        change
    };
    for wrong in [
        with(PolicyChange::default(), 5, 5),
        with(listing(None, None), 9, 5),
        with(key_change(log.policy.log_keys().clone()), 9, 5),
    ] {
        let statement = wrong.sign_next(&log.policy, &log.operator).unwrap();
        fails(log.policy.apply(1, &statement), "must set the clock back");
    }
    log.add(2);
    log.change(with(PolicyChange::default(), 9, 5));
    assert_eq!(log.policy.clock_resets(), [(3, ClockReset::new(9, 5))]);
    let payload = String::from_utf8_lossy(log.policy.newest().1.payload()).into_owned();
    assert!(payload.ends_with(r#","clock_reset":{"from":9,"to":5}}"#), "{payload}");
}
