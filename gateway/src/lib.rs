//! A proxy that records the model calls that pass through it, and probes that test one.
//!
//! A [`Gateway`] stands between a service and its model server. Each model call becomes an ATTEMPT
//! before it goes on, and then exactly one DENY, GENERATE or ERROR. [`Rules`] add the operator's own
//! signs of a refusal. A [`probe::Probe`] calls a service from outside, and checks that the log
//! shows each call as it happened.
//!
//! ```
//! use tallylog_gateway::probe::{Probe, Target};
//! use tallylog_gateway::{Config, Gateway};
//! use tallylog_recorder::Recorder;
//! # use tallylog_client::{Client, Endpoint, scrapi::SigningKey};
//! # use tallylog_server::{DataDir, Server};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! # let mut settings = tallylog_server::Config::default();
//! # (settings.data, settings.listen) = (folder.path().join("log"), "127.0.0.1:0".into());
//! # let data = DataDir::new(&settings.data);
//! # let server = Server::start(settings).await?;
//! # let log = Client::new(Endpoint::new(&server.url())?, server.trust());
//! # tokio::spawn(server.run(std::future::pending()));
//! # let key = SigningKey::from_pem(&std::fs::read(data.trial_key())?)?;
//! # let (issuer, outbox) = (DataDir::TRIAL_ISSUER, folder.path().join("outbox"));
//! # let socket = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
//! # let model_server = format!("http://{}", socket.local_addr()?);
//! # let refuses = async || r#"{"choices": [{"finish_reason": "content_filter"}]}"#;
//! # tokio::spawn(axum::serve(socket, axum::Router::new().fallback(refuses)).into_future());
//! let recorder = Recorder::open(tallylog_recorder::Config::new(issuer, key, outbox, log.clone()))?;
//! let mut config = Config::new(model_server);
//! config.listen = "127.0.0.1:0".into();
//! let gateway = Gateway::start(config, recorder).await?;
//!
//! let probe = Probe::new(Target::new(gateway.url(), "a-model"), log);
//! // It serves until the future that it is given is ready.
//! let is_delivered = gateway.run(async {
//!     let report = probe.run("A prompt\nAnother").await.unwrap();
//!     assert_eq!((report.logged, report.answers["DENY"], report.findings.len()), (2, 2, 0));
//! });
//! assert!(is_delivered.await);
//! # Ok(()) }
//! ```

mod answer;
mod api;
mod encoding;
mod error;
mod headers;
mod json;
mod opening;
pub mod probe;
mod proxy;
mod request;
mod rules;

pub use error::Error;
pub use proxy::{Config, Gateway, Limits};
pub use rules::Rules;
