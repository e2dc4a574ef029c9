//! RFC 3161 tokens, OpenTimestamps proofs, block headers and stamped heads. No change to a stamp
//! proves another time or other content.

use std::sync::LazyLock;

use serde_json::Value;
use tallylog_evidence::time_anchor::{BlockHeaders, OtsProof, StampedHead, Token, TsaRoots};
use tallylog_scrapi::sha256;

use super::log::LOG;
use super::{is_valid, shown, vectors};

/// Attestations for a calendar and for block 5, after every kind of operation.
const ANSWER: &[u8] = b"\xff\x00\x83\xdf\xe3\x0d\x2e\xf9\x0c\x8e\x12\x11https://a.example\
    \xf1\x01a\xf2\xf3\x02\x03\x67\x08\x00\x05\x88\x96\x0d\x73\xd7\x19\x01\x01\x05";

static ROOTS: LazyLock<TsaRoots> = LazyLock::new(|| {
    let mut roots = TsaRoots::default();
    vectors("rfc3161/roots", ".pem").iter().for_each(|file| roots.trust(file).expect("a root"));
    roots
});
static CONTENTS: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| vectors("rfc3161", ".data"));
static GENUINE: LazyLock<Vec<(usize, Value)>> = LazyLock::new(|| {
    let tokens = vectors("rfc3161", ".tsr");
    tokens.iter().filter_map(|file| proved(&Token::parse(file).ok()?)).collect()
});
static HEADERS: LazyLock<Option<BlockHeaders>> =
    LazyLock::new(|| BlockHeaders::parse(&vectors("ots", "headers.json").pop()?).ok());

pub fn check(input: &[u8]) -> bool {
    shown(TsaRoots::default().trust(input));
    let headers = shown(BlockHeaders::parse(input));
    let stamp = shown(Token::parse(input)).as_ref().and_then(proved);
    assert!(stamp.iter().all(|stamp| GENUINE.contains(stamp)), "no authority said {stamp:?}");

    let stamped = shown(StampedHead::parse(input));
    if let Some(stamped) = &stamped {
        let again = StampedHead::parse(&stamped.to_bytes()).expect("our own file");
        assert_eq!(again.to_bytes(), stamped.to_bytes());
        let verdict = stamped.verify(&LOG.trust, &ROOTS, None);
        assert!(!is_valid(&verdict) || stamped.head().claims() == LOG.head.claims());
        assert!(verdict.facts().get("stamped_at").is_none_or(Value::is_null), "none stamped it");
    }
    check_proof(input) || stamp.is_some() || stamped.is_some() || headers.is_some()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let tokens = vectors("rfc3161", ".tsr");
    let mut stamped = StampedHead::new(LOG.head.clone()).linked_to(9, LOG.leaves[..2].to_vec());
    if let Some(token) = tokens.iter().find_map(|file| Token::parse(file).ok()) {
        stamped.add_token("https://tsa.example", token);
    }
    let own = vec![stamped.to_bytes(), ANSWER.to_vec(), pending().as_bytes().to_vec()];
    let ots = [".ots", "headers.json"].map(|end| vectors("ots", end)).concat();
    [own, tokens, ots, vectors("rfc3161/roots", "freetsa.pem")].concat()
}

/// Which of the contents a trusted authority stamped, and when.
fn proved(token: &Token) -> Option<(usize, Value)> {
    let verify = |content| token.verify(&ROOTS, content).expect("bytes in memory");
    let time = verify(None).facts().get("gen_time")?.clone();
    Some((CONTENTS.iter().position(|content| is_valid(&verify(Some(&content[..]))))?, time))
}

fn pending() -> OtsProof {
    OtsProof::from_answers(&[7; 32], &[([1; 16], ANSWER.to_vec())]).expect("a sound answer")
}

fn check_proof(input: &[u8]) -> bool {
    let before = pending();
    let (_, commitment) = before.pending().next().expect("a calendar");
    let upgraded = shown(before.upgraded(commitment, input));
    if let Some(after) = &upgraded {
        assert!(before.heights().iter().all(|height| after.heights().contains(height)));
    }
    let Some(proof) = shown(OtsProof::parse(input)) else { return upgraded.is_some() };
    assert!(OtsProof::is_one(input) && proof.as_bytes() == input);
    let named = proof.verify(None, None).facts()["digest"].as_str().map(hex::FromHex::from_hex);
    let digest = named.and_then(Result::ok).expect("a digest in hex");
    if is_valid(&proof.verify(Some(&digest), HEADERS.as_ref())) {
        assert_eq!(vectors("ots", "hello-world.txt").pop().map(|file| sha256(&file)), Some(digest));
    }
    true
}
