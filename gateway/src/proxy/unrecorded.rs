//! The paths that the operator lets through with no record.

use tallylog_scrapi::text::quoted;

use crate::Error;
use crate::api::{Api, Route, plain_path};

/// The list stands in each ATTEMPT, and so in a header of each answer.
const MAX_BYTES: usize = 1024;

pub struct Unrecorded(Vec<String>);

impl Unrecorded {
    pub fn new(given: &[String]) -> Result<Self, Error> {
        let pattern = |given: &String| {
            let refused =
                |problem| Error::Config(format!("the unrecorded path {} {problem}", quoted(given)));
            let plain = plain_path(given).filter(|path| !path.trim_end_matches('*').contains('*'));
            match plain {
                None => Err(refused("must be a path such as /v1/batches or /v1/audio/*")),
                // Responses can also be had over a WebSocket, which is what listing that path lets pass.
                Some(path) if matches!(Route::of(&path), Route::Model(api, _) if api != Api::Responses) => {
                    Err(refused("is a model call that the gateway knows, and always records"))
                }
                Some(path) => Ok(path),
            }
        };
        if given.iter().map(String::len).sum::<usize>() > MAX_BYTES {
            return Err(Error::Config(format!(
                "the unrecorded paths are longer than {MAX_BYTES} bytes together; end some with *"
            )));
        }
        given.iter().map(pattern).collect::<Result<_, _>>().map(Self)
    }

    pub fn has(&self, path: &str) -> bool {
        self.0.iter().any(|listed| match listed.strip_suffix('*') {
            Some(start) => path.starts_with(start) || start.strip_suffix('/') == Some(path),
            None => listed == path,
        })
    }

    pub fn list(&self) -> &[String] {
        &self.0
    }
}
