use ct_merkle::mem_backed_tree::MemoryBackedTree;
use tallylog_scrapi::{EntryId, Proof, Receipt, Role, SignedHead, Statement, sha256};

use super::{all_pages, page};
use crate::support::{Log, Reply, TRIAL, block_on, http, pair, wait_for};

fn head(log: &Log, query: &str) -> tallylog_scrapi::HeadClaims {
    let head = SignedHead::parse(&log.get(&format!("/sth{query}")).is(200).body).unwrap();
    log.trust().verify_head(head).unwrap().claims().clone()
}

fn about(log: &Log, subject: &str, count: usize) -> Vec<Statement> {
    let key = log.trial_key().randomized();
    (0..count)
        .map(|n| Statement::sign(&key, TRIAL, subject, "text/plain", &n.to_be_bytes()).unwrap())
        .collect()
}

#[test]
fn served_proofs_are_those_of_an_independent_tree() {
    let mut log = Log::start();
    let mut theirs = MemoryBackedTree::<sha2::Sha256, [u8; 32]>::new();
    for count in [1, 5, 249, 1, 44] {
        log.register_all(&about(&log, "any", count));
        if count == 249 {
            log.restart();
        }
        for statement in page(&log.get(&format!("/statements?start={}", theirs.len()))) {
            theirs.push(sha256(&statement));
        }
        let size = theirs.len();
        assert_eq!(head(&log, "").root, theirs.root().as_bytes()[..]);
        for first in
            [1, 2, 3, 128, 255, 256, 257, size - 1, size].into_iter().filter(|first| *first <= size)
        {
            let path = |route: String| match Receipt::parse(&log.get(&route).is(200).body)
                .unwrap()
                .proof()
                .unwrap()
            {
                Proof::Inclusion { path, .. } | Proof::Consistency { path, .. } => path.concat(),
            };
            assert_eq!(
                path(format!("/entries/1.{}", first - 1)),
                theirs.prove_inclusion(first as usize - 1).as_bytes()
            );
            assert_eq!(
                path(format!("/consistency?first={first}")),
                theirs.prove_consistency((size - first) as usize).as_bytes()
            );
        }
    }
}

#[test]
fn each_batchs_head_is_kept_and_an_idle_log_keeps_time() {
    let mut log = Log::start();
    let early = log.register_all(&about(&log, "any", 3)).remove(0).inclusion.head.unwrap();
    let idle = wait_for("a later head", || {
        Some(head(&log, "")).filter(|now| now.time > early.claims().time)
    });
    assert_eq!((idle.size, idle.root), (4, early.claims().root));
    let late = log.register(&about(&log, "any", 1)[0]).inclusion.head.unwrap();
    assert!(late.claims().time >= idle.time);
    log.restart();

    let first = head(&log, "?covering=0");
    assert_eq!(first.size, 1);
    for (query, expected) in
        [("?covering=1", &early), ("?covering=3", &early), ("?covering=4", &late)]
    {
        assert_eq!(&head(&log, query), expected.claims());
    }
    assert_eq!(&head(&log, &format!("?at={}", early.claims().time)), early.claims());
    assert_eq!(head(&log, &format!("?at={}", u64::MAX)).size, 5);
    log.get(&format!("/sth?at={}", first.time - 1)).refuses(404, "no head yet");

    let client = log.client();
    block_on(client.prove_extends(&early, 1, &first.root)).unwrap();
    assert_eq!(block_on(client.head_extending(0, &sha256(b""))).unwrap().claims().size, 5);
    assert_eq!(block_on(client.entry_under(EntryId::Index(2), &early)).unwrap().inclusion.size, 4);
    log.get("/entries/1.4?size=4").refuses(404, "no entry 1.4");
    log.get("/consistency?first=1&second=3").refuses(404, "the next is at 4");
}

#[test]
fn statements_come_in_pages_by_range_and_by_subject() {
    let log = Log::with_config("[limits]\npage_items = 3");
    let odd = "a & b=c/é +%";
    let statements = [about(&log, odd, 2), about(&log, "other", 2), about(&log, odd, 3)].concat();
    log.register_all(&statements);
    let follow = |first| all_pages(Reply::to(first));
    let request = || http().get(format!("{}/statements", log.url));
    let logged: Vec<_> = statements.iter().map(|statement| statement.logged().to_vec()).collect();
    assert_eq!(
        follow(request().query(&[("start", 1), ("count", 100)])),
        logged.chunks(3).collect::<Vec<_>>()
    );
    assert_eq!(
        follow(request().query(&[("subject", odd)])).concat(),
        [&logged[..2], &logged[4..]].concat()
    );
    assert_eq!(block_on(log.client().entries_about(odd, 10)).unwrap().len(), 5);
    for empty in ["start=8", "start=18446744073709551615", "count=0", "subject=none"] {
        assert!(log.get(&format!("/statements?{empty}")).is(200).body.is_empty());
    }
}

#[test]
fn a_bad_query_names_its_parameter() {
    let log = Log::start();
    log.register_all(&pair(TRIAL, &log.trial_key()));
    for (route, status, cause) in [
        ("/entries/1.3", 404, "no entry 1.3"),
        (&format!("/entries/{}/statement", "ab".repeat(32)), 404, "no entry abab"),
        ("/entries/one", 400, "neither 1.<index> nor"),
        ("/entries/%ff", 400, "not UTF-8"),
        ("/statements?start=-1", 400, "`start`"),
        ("/statements?count=1&count=2", 400, "twice"),
        ("/sth?covering=3", 404, "only 3 entries"),
        ("/sth?covering=18446744073709551615", 404, "only 3 entries"),
        ("/sth?at=1&covering=1", 400, "not both"),
        ("/sth?at=yesterday", 400, "`at`"),
        ("/consistency", 400, "`first`"),
        ("/consistency?first=4", 400, "past the newer tree"),
        ("/consistency?first=1&second=4", 404, "only 3 entries"),
        ("/policy?size=0", 404, "no head"),
        ("/.well-known/scitt-keys/none", 404, "No such key"),
    ] {
        log.get(route).refuses(status, cause);
    }
}

#[test]
fn the_published_keys_are_the_pinned_ones() {
    use coset::CborSerializable;
    let log = Log::start();
    let trust = log.trust();
    let receipt_key = trust.log_keys().unwrap().active(Role::Receipt);
    let set =
        coset::CoseKeySet::from_slice(&log.get("/.well-known/scitt-keys").is(200).body).unwrap();
    assert_eq!((set.0.len(), &set.0[0].key_id[..]), (1, receipt_key.kid().as_bytes()));
    let one = log.get(&format!("/.well-known/scitt-keys/{}", receipt_key.kid())).is(200);
    assert_eq!(coset::CoseKey::from_slice(&one.body).unwrap(), set.0[0]);
    let jwks = log.get("/.well-known/jwks.json").is(200);
    assert_eq!(&tallylog_scrapi::Jwk::parse_set(&jwks.body).unwrap()[0].key, receipt_key);
    for role in [Role::Gateway, Role::Operator] {
        let kid = trust.log_keys().unwrap().active(role).kid();
        assert!(!jwks.text().contains(kid));
        log.get(&format!("/.well-known/scitt-keys/{kid}")).refuses(404, "/trust.json");
    }
    assert!(!jwks.text().contains("\"d\""));
    assert_eq!(block_on(log.client().endpoint().fetch_trust()).unwrap(), trust);
}
