//! The data folder.

use std::fs;
use std::path::{Path, PathBuf};

use tallylog_witness::{Config, KeySource, Witness};
use tempfile::tempdir;

use crate::support::*;

#[track_caller]
fn refused(config: Config, cause: &str) {
    let error = Witness::open(config).err().unwrap().to_string();
    assert!(error.contains(cause), "{error}");
}

fn files(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|e| e.unwrap().path()).collect();
    paths.sort();
    let read = |path: PathBuf| match fs::read(&path) {
        Ok(bytes) => vec![(path, bytes)],
        Err(_) => files(&path),
    };
    paths.into_iter().flat_map(read).collect()
}

#[test]
fn the_key_is_made_once_and_belongs_to_one_process_and_one_name() {
    let folder = tempdir().unwrap();
    let mut config = cosigner(folder.path());
    config.key_out = Some(folder.path().join("shared.vkey"));
    let first = Witness::open(config.clone()).unwrap();
    let key = first.key().to_string();
    assert_eq!(fs::read_to_string(folder.path().join("shared.vkey")).unwrap(), format!("{key}\n"));
    refused(config.clone(), "another witness is running");
    drop(first);
    assert_eq!(Witness::open(config.clone()).unwrap().key().to_string(), key);
    refused(config.clone().log(KeySource::new(&log_key())), "given twice");
    config.name = Some("other".into());
    refused(config, "cannot become");
}

#[test]
fn a_key_without_its_state_is_refused() {
    let folder = tempdir().unwrap();
    drop(Witness::open(cosigner(folder.path())).unwrap());
    fs::remove_dir(folder.path().join("data/logs")).unwrap();
    refused(cosigner(folder.path()), "second history");
}

#[tokio::test]
async fn damaged_state_and_later_versions_are_refused_untouched() {
    let folder = tempdir().unwrap();
    let peer = Peer::start(cosigner(folder.path())).await;
    assert_eq!(peer.add(&request(0, &tree(0, 3))).await.status(), 200);
    peer.stop().await;
    drop(until("the folder", async || Witness::open(cosigner(folder.path())).ok()).await);

    let data = folder.path().join("data");
    let state = files(&data.join("logs")).remove(0).0;
    for (path, from, to, cause) in [
        (&data.join("witness.json"), "\"version\": 1", "\"version\": 2", "later release"),
        (&state, "\"version\": 1", "\"version\": 2", "later release"),
        (&state, "\\n3\\n", "\\n2\\n", "did not cosign"),
        (&state, "}", "", "damaged"),
        (&state, "\"cosigned\"", "\"cosignee\"", "damaged"),
    ] {
        let good = fs::read_to_string(path).unwrap();
        fs::write(path, good.replace(from, to)).unwrap();
        let before = files(&data);
        refused(cosigner(folder.path()), cause);
        assert_eq!(files(&data), before);
        fs::write(path, good).unwrap();
    }
}
