//! `/checkpoint` and `/tile/…`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::Router;
use axum::http::{StatusCode, Uri};
use tallylog_merkle::{leaf_hash, root};
use tallylog_scrapi::c2sp::PinnedLog;
use tallylog_scrapi::{EntryId, Hash};

use super::{checkpoint, grow, new_log};
use crate::support::{Log, Mock, block_on};

#[test]
fn tiles_and_checkpoints_are_the_receipts_tree_and_public_on_a_private_log() {
    let log = Log::start_with(&["--private"]);
    let first = block_on(log.client().entry(EntryId::Index(0))).unwrap().statement;
    let digests: Vec<Hash> = [first].iter().chain(&grow(&log, 259)).map(|s| *s.digest()).collect();
    let leaves: Vec<Hash> = digests.iter().map(|digest| leaf_hash(digest)).collect();

    let note = checkpoint(&log, "/checkpoint");
    PinnedLog::from_trust(&log.trust()).unwrap().verify_checkpoint(&note).unwrap();
    assert_eq!((note.size(), *note.root()), (259, root(&leaves)));
    assert_eq!(*note.root(), block_on(log.client().head()).unwrap().claims().root);
    let reply = log.get("/checkpoint");
    assert_eq!(reply.header("content-type"), "text/plain; charset=utf-8");
    assert_eq!(reply.header("cache-control"), "public, max-age=1");

    let bundle =
        |digests: &[Hash]| digests.iter().flat_map(|d| [&[0, 32], &d[..]].concat()).collect();
    for (path, expected) in [
        ("0/000", leaves[..256].concat()),
        ("0/000.p/1", leaves[..1].concat()),
        ("0/001.p/3", leaves[256..].concat()),
        ("1/000.p/1", root(&leaves[..256]).to_vec()),
        ("entries/000", bundle(&digests[..256])),
        ("entries/001.p/2", bundle(&digests[256..258])),
    ] {
        let reply = log.get(&format!("/tile/{path}")).is(200);
        assert_eq!(reply.body, expected, "{path}");
        assert_eq!(reply.header("content-type"), "application/octet-stream");
        assert_eq!(reply.header("cache-control"), "public, max-age=31536000, immutable");
    }
    let later = ["0/001", "0/001.p/4", "1/000.p/2", "2/000.p/1", "entries/001", "0/x001/000"];
    let misspelled = ["0/0", "00/000", "0/x000/000", "0/000.p/0", "0/000.p/256", "63/000", "%1b"];
    for path in later.into_iter().chain(misspelled) {
        let reply = log.get(&format!("/tile/{path}")).refuses(404, "tile/");
        assert_eq!(reply.header("cache-control"), "no-store");
    }
    log.get("/cosigned/checkpoint").refuses(404, "no witness");
}

#[test]
fn a_damaged_full_tile_gives_no_verdict_and_frames_nobody() {
    let log = new_log();
    grow(&log, 100);
    log.write("old", log.get("/checkpoint").body);
    grow(&log, 259);
    log.write("new", log.get("/checkpoint").body);
    let tiles = ["0/000", "0/001.p/3"].map(|path| (path, log.get(&format!("/tile/{path}")).body));
    let is_damaged = Arc::new(AtomicBool::new(false));
    let damage = is_damaged.clone();
    let mirror = Mock::serve(Router::new().fallback(async move |uri: Uri| {
        let found = tiles.into_iter().find(|(path, _)| uri.path() == format!("/tile/{path}"));
        let (path, mut tile) = found.ok_or(StatusCode::NOT_FOUND)?;
        tile[40] ^= u8::from(path == "0/000" && damage.load(Ordering::SeqCst));
        Ok::<_, StatusCode>(tile)
    }));
    let compare = || log.cli(&["compare", "old", "new", "--url", &mirror.url]);
    compare().ok();
    is_damaged.store(true, Ordering::SeqCst);
    compare().exits(3).says("different root");
    assert!(!log.path("fork-proof.json").exists());
}
