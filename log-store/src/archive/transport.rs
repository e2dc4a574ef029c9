//! HTTP for `object_store`. Its own client would turn on HTTP/2 for all of the program's requests.

use std::time::Duration;

use futures_util::future::BoxFuture;
use http_body_util::BodyExt;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService,
};

#[derive(Debug, Clone)]
pub(super) struct Transport(pub reqwest::Client);

impl Transport {
    pub fn new() -> reqwest::Result<Self> {
        let builder = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none());
        builder.connect_timeout(Duration::from_secs(5)).build().map(Self)
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

impl HttpService for Transport {
    fn call<'a: 'b, 'b>(
        &'a self,
        request: HttpRequest,
    ) -> BoxFuture<'b, Result<HttpResponse, HttpError>> {
        Box::pin(async move {
            let request = request.map(reqwest::Body::wrap).try_into().map_err(failed)?;
            let response = http::Response::from(self.0.execute(request).await.map_err(failed)?);
            Ok(response.map(|body: reqwest::Body| HttpResponseBody::new(body.map_err(failed))))
        })
    }
}

/// A URL may hold a signature, so it is left out.
pub(super) fn failed(error: reqwest::Error) -> HttpError {
    let kind = if error.is_connect() { HttpErrorKind::Connect } else { HttpErrorKind::Request };
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |at| at.source());
    HttpError::new_boxed(kind, causes.last().unwrap_or(&error).to_string().into())
}
