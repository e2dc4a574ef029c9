use std::collections::BTreeSet;

use tallylog_client::Endpoint;
use tempfile::TempDir;

use super::*;

async fn start() -> (Server, Endpoint, TempDir) {
    let folder = TempDir::new().unwrap();
    let (data, listen) = (folder.path().into(), "127.0.0.1:0".into());
    let server = Server::start(Config { data, listen, ..Config::default() }).await.unwrap();
    let endpoint = Endpoint::new(&server.url()).unwrap().with_retries(0);
    (server, endpoint, folder)
}

/// A router lists its paths only in its `Debug` form.
#[tokio::test]
async fn the_described_paths_are_exactly_those_of_the_router() {
    let (server, endpoint, _folder) = start().await;
    let shown = format!("{:?}", server.router);
    let quoted = shown.split('"').skip(1).step_by(2);
    let routed = quoted.filter(|text| text.starts_with('/') && !text.contains("__private__"));
    let routed: BTreeSet<_> = routed.map(str::to_owned).collect();

    tokio::spawn(server.run(std::future::pending()));
    let document = endpoint.get("openapi.json", 1 << 20).await.unwrap();
    let document: serde_json::Value = serde_json::from_slice(&document).unwrap();
    let described = document["paths"].as_object().unwrap().keys();
    let described = described.map(|path| match path.split_once("/tile/") {
        Some((prefix, _)) => format!("{prefix}/tile/{{*path}}"),
        None => path.clone(),
    });
    assert_eq!(described.collect::<BTreeSet<_>>(), routed);
}
