//! `/heads`.

use tallylog_scrapi::{HeadClaims, SignedHead};

use super::page;
use crate::store::cluster::Cluster;
use crate::support::{Log, TRIAL, block_on, pair, skip, wait_for};

pub fn heads(log: &Log, query: &str) -> Vec<HeadClaims> {
    let verify = |bytes: Vec<u8>| log.trust().verify_head(SignedHead::parse(&bytes).unwrap());
    let heads = page(&log.get(&format!("/heads?{query}")).is(200)).into_iter().map(verify);
    heads.map(|head| head.unwrap().claims().clone()).collect()
}

fn gives_the_last_head_of_each_second(log: &Log) {
    let (client, key) = (log.client(), log.trial_key());
    let mut signed = vec![block_on(client.head_covering(0)).unwrap().claims().clone()];
    for _ in 0..2 {
        for _ in 0..4 {
            let entry = log.register_all(&pair(TRIAL, &key)).remove(0);
            signed.push(entry.inclusion.head.unwrap().claims().clone());
        }
        // The idle log signs its newest head again, which must not date any entry.
        let is_later =
            || block_on(client.head()).unwrap().claims().time > signed.last().unwrap().time;
        wait_for("the next second", || is_later().then_some(()));
    }
    let expected = |start: u64, end: u64| -> Vec<HeadClaims> {
        let between = Vec::from_iter(signed.iter().filter(|h| start < h.size && h.size <= end));
        let seconds = between.chunk_by(|one, next| one.time == next.time);
        seconds.map(|second| second[second.len() - 1].clone()).collect()
    };
    for (start, end) in
        [0, 1, 4, 9, 17].into_iter().flat_map(|s| signed.iter().map(move |h| (s, h.size)))
    {
        assert_eq!(heads(log, &format!("start={start}&end={end}")), expected(start, end));
    }
    assert_eq!(heads(log, ""), expected(0, 17));
    assert_eq!(heads(log, "count=1"), expected(0, 17)[..1]);
    assert_eq!(heads(log, &format!("start={}", u64::MAX)), []);
    log.get("/heads?end=2").refuses(404, "the next is at 3");
    log.get("/heads?end=18").refuses(404, "only 17 entries");
    log.get("/heads?start=x").refuses(400, "`start`");
}

#[test]
fn the_local_store_gives_the_last_head_of_each_second() {
    gives_the_last_head_of_each_second(&Log::start());
}

#[test]
fn postgresql_gives_the_last_head_of_each_second() {
    let Some(cluster) = Cluster::start().or_else(|| skip("PostgreSQL")) else { return };
    gives_the_last_head_of_each_second(&Log::start_with(&["--store", &cluster.database("heads")]));
}
