//! Forgetting on several servers that share a PostgreSQL.

use serde_json::json;

use super::{SECRET, gone, leaking_pair};
use crate::store::{cluster, with_copy_of};
use crate::support::{Log, TRIAL, pair, wait_for};

#[test]
fn what_one_server_forgets_the_others_forget_too() {
    let Some(cluster) = cluster() else { return };
    let url = cluster.database("log");
    let first = Log::start_with(&["--store", &url]);
    let second = Log::start_in(with_copy_of(first.data().path()), &["--store", &url]).unwrap();
    first.register_all(&pair(TRIAL, &first.trial_key()));
    let cut = first.next_second();
    let leak = leaking_pair(&first);
    first.register_all(&leak);
    wait_for("the dashboard", || second.get("/dashboard/figures").text().find(SECRET));

    first.erase(&[4]);
    assert_eq!(gone(&second), [4]);
    assert!(!second.get("/dashboard/figures").text().contains(SECRET));
    assert_eq!(second.register(&leak[1]).inclusion.index, 4);
    second.expire(cut, &[]);
    for log in [&first, &second] {
        let is_done = || log.get("/forgetting").json()["pending"] == json!([]);
        wait_for("the work", || is_done().then_some(()));
        assert_eq!((gone(log), log.files_with(SECRET)), (vec![1, 2, 4], vec![]));
    }
    first.cli(&["check", "--store", &url]).ok();
}
