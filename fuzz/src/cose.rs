//! CBOR, statements, receipts and heads. Only what the log signed may verify.

use tallylog_scrapi::{Receipt, SignedHead, Statement, cbor};

use super::log::{LOG, TIME};
use super::{shown, vectors};

pub fn check(input: &[u8]) -> bool {
    check_cbor(input);
    check_statement(input) | check_receipt(input)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let receipt = |index| LOG.head.inclusion_receipt(index, &LOG.inclusion(index));
    let transparent = |index| {
        let mut statement = LOG.entries[index as usize].clone();
        statement.add_receipt(receipt(index));
        statement.to_bytes()
    };
    let mut seeds = vec![LOG.head.to_bytes(), LOG.entries[3].to_bytes(), transparent(0)];
    seeds.extend([transparent(4), receipt(6), LOG.head.consistency_receipt(0, &[])]);
    seeds.extend([3, 4].map(|first| LOG.head.consistency_receipt(first, &LOG.consistency(first))));
    [seeds, vectors("scitt-cose", ".cose"), vectors("microsoft", ".cose")].concat()
}

fn check_cbor(input: &[u8]) {
    let (mut taken, mut split) = (input, input);
    let item = shown(cbor::split_off(&mut split, "it"));
    if let Some(value) = shown(cbor::take(&mut taken, "it")) {
        assert_eq!(item.map(<[u8]>::len), Some(input.len() - taken.len()));
        let encoded = cbor::encode(&value);
        assert_eq!(cbor::encode(&cbor::decode(&encoded, "it").expect("our own CBOR")), encoded);
    }
    if let Some(items) = shown(cbor::parse_byte_strings(input, "it")) {
        assert_eq!(cbor::parse_byte_strings(&cbor::byte_strings(&items), "it"), Ok(items));
    }
}

fn check_statement(input: &[u8]) -> bool {
    let Some(statement) = shown(Statement::parse(input)) else { return false };
    let again = Statement::parse(&statement.to_bytes()).expect("a statement that was written");
    assert_eq!((again.logged(), again.receipts()), (statement.logged(), statement.receipts()));
    assert_eq!(again.unprotected_chain(), statement.unprotected_chain());
    let logged = Statement::parse(statement.logged()).expect("a logged form");
    assert_eq!(logged.to_bytes(), statement.logged());

    if shown(LOG.policy.authorize(&statement, LOG.size(), TIME)).is_some() {
        assert!(LOG.leaves.contains(&statement.leaf_hash()), "the issuer never signed this");
    }
    let receipts = statement.receipts().iter().filter_map(|bytes| shown(Receipt::parse(bytes)));
    receipts.filter(|receipt| is_included(&statement, receipt)).count() > 0
}

fn check_receipt(input: &[u8]) -> bool {
    let Some(receipt) = shown(Receipt::parse(input)) else { return false };
    let included = LOG.entries.iter().filter(|entry| is_included(entry, &receipt)).count();
    let mut heads =
        Vec::from_iter((0..=LOG.size()).filter_map(|size| {
            shown(LOG.trust.verify_consistency(size, &LOG.root(size)?, &receipt))
        }));
    assert!(included + heads.len() <= 1, "one receipt proves two things");
    if let Some(head) = shown(receipt.head()) {
        assert_eq!(SignedHead::parse(&head.to_bytes()).as_ref(), Ok(&head));
        if let Some(followed) = shown(LOG.trust.following(&head)) {
            let known = LOG.policy.log_keys();
            let mut keys = followed.log_keys().expect("a Tallylog's trust").all().iter();
            assert!(keys.all(|key| known.find(key.jwk.kid.as_bytes()).is_some()));
        }
        heads.extend(shown(LOG.trust.verify_head(head)));
    }
    heads.iter().for_each(|head| assert_eq!(head.claims(), LOG.head.claims()));
    !heads.is_empty()
}

fn is_included(statement: &Statement, receipt: &Receipt) -> bool {
    let Some(proved) = shown(LOG.trust.verify_inclusion(statement, receipt)) else { return false };
    assert_eq!(statement.logged(), LOG.entries[proved.index as usize].logged());
    assert_eq!(proved.path, LOG.inclusion(proved.index));
    assert_eq!(proved.head.expect("a Tallylog receipt").claims(), LOG.head.claims());
    true
}
