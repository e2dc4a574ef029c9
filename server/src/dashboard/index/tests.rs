use std::ops::ControlFlow;
use std::sync::LazyLock;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::json;
use tallylog_evidence::audit::{Audit, Observation, Scope};
use tallylog_scrapi::c2sp::checkpoint_key;
use tallylog_scrapi::media_type::JSON;
use tallylog_scrapi::{Issuer, LogKeys, Policy, PolicyChange, Role as KeyRole, Signer, SigningKey};

use super::*;
use crate::dashboard::requests::Request;

static KEY: LazyLock<SigningKey> =
    LazyLock::new(|| SigningKey::from_ed25519_seed(&[1; 32]).unwrap());

static POLICY: LazyLock<Policy> = LazyLock::new(|| {
    let new = |role: KeyRole| SigningKey::generate(role.algorithm()).unwrap();
    let keys = [KeyRole::Receipt, KeyRole::Gateway, KeyRole::Operator].map(new);
    let [receipt, gateway, operator] = keys.each_ref().map(|key| key.public_key().clone());
    let checkpoint = checkpoint_key("log", new(KeyRole::Gateway).public_key()).unwrap();
    let (mut first, mut issuer) = (PolicyChange::default(), Issuer::default());
    first.log = Some(LogKeys::new(receipt, gateway, operator, checkpoint).unwrap());
    issuer.keys.push(KEY.public_key().clone().into());
    first.issuers.extend(["urn:0", "urn:1"].map(|name| (name.into(), Some(issuer.clone()))));
    Policy::first(&first.sign_first("log", &keys[2]).unwrap()).unwrap()
});

/// A whole log. It has few issuers, ids and times, so that every kind of finding comes up.
fn events() -> impl Strategy<Value = Vec<Statement>> {
    let kinds = &["ATTEMPT", "ATTEMPT", "DENY", "GENERATE", "ERROR", "X", "refused", "note"];
    let parts = (0..2, prop::sample::select(kinds), 0..14_u8, 0..6_u8, 0..3, 0..24_u8);
    let statement = parts.prop_map(|(issuer, kind, id, attempt, time, filed)| {
        let uuid = |number: u8| format!("00000000-0000-7000-8000-{number:012}");
        let (issuer, own) = (format!("urn:{issuer}"), if kind == "ATTEMPT" { id % 6 } else { id });
        let mut claims = json!({
            "event-type": kind,
            "event-id": uuid(own),
            "timestamp": 1_700_000_000 + time,
            "issuer": issuer,
        });
        match kind {
            "note" => claims = json!({ "see": [uuid(id), uuid(attempt + 4)] }),
            "X" => {}
            "ATTEMPT" => {
                (claims["prompt-hash"], claims["input-type"]) =
                    ("0".repeat(64).into(), "text".into());
            }
            _ => claims["attempt-id"] = uuid(attempt).into(),
        }
        if filed == 23 {
            claims["extra"] = json!({ "result": "denied", "attemptId": uuid(id) });
        }
        let subject = format!("urn:uuid:{}", uuid(if filed < 12 { filed } else { own }));
        Statement::sign(&*KEY, &issuer, &subject, JSON, claims.to_string().as_bytes()).unwrap()
    });
    let first = || vec![POLICY.newest().1.clone()];
    prop::collection::vec(statement, 1..40).prop_map(move |rest| [first(), rest].concat())
}

fn take_in(index: &mut Index, statements: &[Statement]) {
    statements.iter().for_each(|statement| index.add(statement.logged()).unwrap());
}

fn files() -> [std::fs::File; 2] {
    [(); 2].map(|()| tempfile::tempfile().unwrap())
}

fn open([table, requests]: &[std::fs::File; 2], rows: u64, size: usize, tally: Tally) -> Index {
    let table = Table::open(table.try_clone().unwrap(), rows).unwrap();
    let requests = Requests::open(requests.try_clone().unwrap(), size as u64, "salt").unwrap();
    Index { size: size as u64, salt: "salt".into(), table, requests, tally }
}

fn requests(index: &Index) -> Vec<Request> {
    let mut all = Vec::new();
    let keep = |request: &Request| {
        all.push(*request);
        ControlFlow::Continue(())
    };
    index.requests.scan(u64::MAX, index.size, keep).unwrap();
    all
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::with_cases(128)
    })]

    #[test]
    fn it_finds_what_the_audit_finds(events in events(), overdue in 0..40_u64) {
        let mut index = open(&files(), 0, 0, Tally::default());
        take_in(&mut index, &events);
        let mut audit = Audit::new(Scope::default());
        for (event, entry) in events.iter().zip(0..) {
            audit.add(Observation::check(entry, event, 0, &POLICY, &Scope::default()));
        }
        let summary = audit.summary(overdue);
        prop_assert_eq!(&index.tally.report(None, overdue)["chosen"]["unread"], &json!(summary.unread));
        for (issuer, figures) in &summary.issuers {
            let mut findings = BTreeMap::<_, u64>::new();
            for finding in summary.findings.iter().filter(|f| f.issuer.as_deref() == Some(issuer)) {
                *findings.entry(finding.kind).or_default() += 1;
            }
            let report = index.tally.report(Some(issuer), overdue);
            prop_assert_eq!(&report["chosen"]["findings"], &json!(findings));
            prop_assert_eq!(&report["chosen"]["unread"], &json!(figures.unread));
            prop_assert_eq!(&report["chosen"]["counts"], &json!(figures.counts));
            prop_assert_eq!(&report["chosen"]["refusal_rate"], &json!(figures.refusal_rate));
            prop_assert_eq!(&report["risk_categories"], &json!(figures.risk_categories));

            let mut own = requests(&index);
            own.retain(|request| request.issuer == index.requests.tag(issuer));
            prop_assert_eq!(json!(own.len()), json!(figures.counts)["ATTEMPT"].clone());
            let firsts = Vec::from_iter(own.iter().filter_map(|request| request.outcome));
            let refused = firsts.iter().filter(|(_, kind)| *kind == Kind::Deny).count();
            let rate = (!firsts.is_empty()).then(|| refused as f64 / firsts.len() as f64);
            prop_assert_eq!(rate, figures.refusal_rate);
            for request in own {
                let has_several = summary.findings.iter().any(|finding| {
                    finding.kind == FindingKind::MultipleOutcomes && finding.entries.contains(&request.entry)
                });
                prop_assert_eq!(request.second_outcome.is_some(), has_several);
            }
        }
    }

    #[test]
    fn rows_written_after_the_last_save_change_nothing(events in events(), cut in 0..40_usize) {
        let (saved, lost) = events.split_at(cut.min(events.len()));
        let file = files();
        let mut index = open(&file, 0, 0, Tally::default());
        take_in(&mut index, saved);
        let (rows, tally) = (index.table.rows(), serde_json::to_vec(&index.tally).unwrap());
        let before = requests(&index);
        index.requests.sync(index.size).unwrap();
        take_in(&mut index, lost);
        let after = requests(&index);
        let mut again = open(&file, rows, saved.len(), serde_json::from_slice(&tally).unwrap());
        prop_assert_eq!(requests(&again), before);
        take_in(&mut again, lost);
        prop_assert_eq!(requests(&again), after);
        prop_assert_eq!(again.tally, index.tally);
    }
}
