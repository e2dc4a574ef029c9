//! What a server can make the client hold or wait for.

use std::time::Duration;

use axum::Router;
use axum::response::Redirect;
use axum::routing::get;
use tallylog_client::{Client, Endpoint, Error};

use crate::support::{Log, Mock, block_on};

#[test]
fn answers_are_cut_off_by_size_time_and_redirects() {
    let log = Log::start();
    let mock = Mock::serve(
        Router::new()
            .route("/large/sth", get(async || vec![0; (1 << 20) + 1]))
            .route("/large/trust.json", get(async || vec![0; (1 << 20) + 1]))
            .route("/large/statements", get(async || vec![0; (64 << 20) + 1]))
            .route("/many/statements", get(async || vec![0x40; 3]))
            .route("/silent/sth", get(std::future::pending::<()>))
            .route("/circle/sth", get(async || Redirect::temporary("/circle/sth"))),
    );
    let endpoint = |path| Endpoint::new(&format!("{}/{path}", mock.url)).unwrap().with_retries(0);
    let client = |path| Client::new(endpoint(path), log.trust());
    let says = |error: Error, cause| assert!(error.to_string().contains(cause), "{error}");

    says(block_on(client("large").head()).unwrap_err(), "limit of 1048576 bytes");
    says(
        block_on(client("large").unverified_statements(0, 2)).unwrap_err(),
        "limit of 67108864 bytes",
    );
    says(block_on(client("many").unverified_statements(0, 2)).unwrap_err(), "3 statements where 2");
    assert_eq!(block_on(client("circle").head()).unwrap_err().status(), Some(307));
    let impatient =
        Client::new(endpoint("silent").with_timeout(Duration::from_millis(50)), log.trust());
    assert!(matches!(block_on(impatient.head()), Err(Error::Unreachable { .. })));

    let url = format!("{}/large", mock.url);
    log.cli(&["trust", "fetch", "--url", &url, "--out", "t.json"])
        .exits(1)
        .says("longer than the limit");
    assert!(!log.path("t.json").exists());
}
