//! Fetching Bitcoin block headers.

use futures_util::future::join;
use serde_json::{Value, json};
use tallylog_evidence::time_anchor::{BlockHeader, BlockHeaders};
use tallylog_scrapi::text::quoted;
use url::Url;

use super::ServiceError;
use crate::Endpoint;

const MAX_ANSWER: usize = 4096;

/// Where block headers come from.
#[derive(Debug, Clone)]
pub struct HeaderSource(Source);

#[derive(Debug, Clone)]
enum Source {
    Node(Endpoint),
    Explorers(Box<[Endpoint; 2]>),
}

impl HeaderSource {
    /// The JSON-RPC port of your own node. A user name and password go in its URL.
    pub fn node(node: Endpoint) -> Self {
        Self(Source::Node(node))
    }

    /// Two Esplora explorers, which must agree on every header.
    ///
    /// # Errors
    /// If both are one server.
    pub fn explorers(first: Endpoint, second: Endpoint) -> Result<Self, ServiceError> {
        let server = |explorer: &Endpoint| {
            Url::parse(&explorer.to_string())
                .ok()
                .map(|url| (url.host().map(|h| h.to_owned()), url.port()))
        };
        if server(&first) == server(&second) {
            return Err(ServiceError::at(&first, "name two independent explorers, not one twice"));
        }
        Ok(Self(Source::Explorers(Box::new([first, second]))))
    }

    /// The header at each height, or why it could not be had.
    pub async fn fetch(&self, heights: &[u64]) -> BlockHeaders {
        let mut headers = BlockHeaders::new(match &self.0 {
            Source::Node(_) => "your own node",
            Source::Explorers(_) => "two explorers that agree (explorer-backed)",
        });
        for &height in heights {
            headers.insert(height, self.header(height).await.map_err(|error| error.0));
        }
        headers
    }

    async fn header(&self, height: u64) -> Result<BlockHeader, ServiceError> {
        let [first, second] = match &self.0 {
            Source::Node(node) => return from_node(node, height).await,
            Source::Explorers(explorers) => explorers.as_ref(),
        };
        let (one, other) = join(from_explorer(first, height), from_explorer(second, height)).await;
        let header = one?;
        if header != other? {
            return Err(ServiceError(format!("{first} and {second} disagree")));
        }
        Ok(header)
    }
}

async fn from_explorer(explorer: &Endpoint, height: u64) -> Result<BlockHeader, ServiceError> {
    let get = async |path: String| match explorer.get(&path, MAX_ANSWER).await {
        Ok(body) => Ok(String::from_utf8_lossy(&body).trim().to_owned()),
        Err(error) => Err(ServiceError::http(explorer, error)),
    };
    let hash = get(format!("block-height/{height}")).await?;
    // It goes into a path.
    if hash.len() != 64 || !hash.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        return Err(ServiceError::at(explorer, format!("{} is not a block hash", quoted(&hash))));
    }
    let header = get(format!("block/{hash}/header")).await?;
    BlockHeader::from_hex(&header, Some(&hash)).map_err(|cause| ServiceError::at(explorer, cause))
}

async fn from_node(node: &Endpoint, height: u64) -> Result<BlockHeader, ServiceError> {
    let hash = call(node, "getblockhash", json!([height])).await?;
    let header = call(node, "getblockheader", json!([hash, false])).await?;
    BlockHeader::from_hex(&header, Some(&hash)).map_err(|cause| ServiceError::at(node, cause))
}

async fn call(node: &Endpoint, method: &str, params: Value) -> Result<String, ServiceError> {
    let request = json!({ "jsonrpc": "2.0", "id": 0, "method": method, "params": params });
    let response = node.post("", "application/json", request.to_string().into(), MAX_ANSWER).await;
    let response = response.map_err(|error| ServiceError::http(node, error))?;
    let answer: Value = serde_json::from_slice(response.body()).unwrap_or_default();
    answer["result"].as_str().map(str::to_owned).ok_or_else(|| {
        let why = answer["error"]["message"].as_str().map(quoted);
        let why = why.unwrap_or_else(|| format!("HTTP status {}", response.status()));
        ServiceError::at(node, format!("{method} gave no result: {why}"))
    })
}
