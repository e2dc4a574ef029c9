//! Plain requests, and stand-ins for other services.

use std::sync::LazyLock;

use reqwest::blocking::{Client, RequestBuilder};
use reqwest::header::HeaderMap;
use tallylog_scrapi::Problem;
use tokio::runtime::Runtime;

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    RUNTIME.block_on(future)
}

/// A client that follows no redirect, and keeps no connection that a restart would break.
pub fn http() -> &'static Client {
    static CLIENT: LazyLock<Client> = LazyLock::new(|| {
        let builder = Client::builder().no_proxy().tls_certs_only([]).timeout(super::PATIENCE);
        builder
            .redirect(reqwest::redirect::Policy::none())
            .pool_max_idle_per_host(0)
            .build()
            .unwrap()
    });
    &CLIENT
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Reply {
    #[track_caller]
    pub fn to(request: RequestBuilder) -> Self {
        let response = request.send().unwrap();
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Self { status, headers, body: response.bytes().unwrap().to_vec() }
    }

    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", Problem::parse(self.status, &self.body));
        self
    }

    /// Asserts a problem with this status whose title or detail has `cause`.
    #[track_caller]
    pub fn refuses(self, status: u16, cause: &str) -> Self {
        let reply = self.is(status);
        let problem = Problem::parse(status, &reply.body).to_string();
        assert!(reply.header("content-type").contains("problem"), "{:?}", reply.headers);
        assert!(problem.contains(cause), "no {cause:?} in: {problem}");
        reply
    }

    /// Empty if it is absent.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body)
            .unwrap_or_else(|error| panic!("{error}: {}", self.text()))
    }
}

/// Routes served on a free loopback port until this is dropped.
pub struct Mock {
    pub url: String,
    task: tokio::task::JoinHandle<()>,
}

impl Mock {
    pub fn serve(router: axum::Router) -> Self {
        let listener = block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        Self { url, task: RUNTIME.spawn(async { axum::serve(listener, router).await.unwrap() }) }
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.task.abort();
    }
}
