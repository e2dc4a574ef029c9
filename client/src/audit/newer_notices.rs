//! Notices that came after the head which is being read.

use std::sync::Arc;

use tallylog_scrapi::{Notices, VerifiedHead};

use super::dating::withheld;
use super::forgotten::unannounced;
use super::options::Options;
use super::scoped::issuer_of;
use crate::{Client, Error};

impl Client {
    /// The notices under the log's newest head, which `known` are if that has no newer policy
    /// than `head`. An entry under an old head may have been forgotten since.
    pub(super) async fn newest_notices(
        &self,
        head: &VerifiedHead,
        known: &Arc<Notices>,
        options: &Options,
    ) -> Result<Arc<Notices>, Error> {
        let newest = self.head().await?;
        if newest.claims().policy_entry <= head.claims().policy_entry {
            return Ok(known.clone());
        }
        self.prove_prefix(head, &newest).await?;
        let notices = if options.scoped {
            let opening = self.open_issuer(&newest, issuer_of(&options.scope)?, None).await?;
            opening.issuer.notices().clone()
        } else {
            self.policy(&newest).await.map_err(withheld)?.0.notices().clone()
        };
        if !known.iter().eq(notices.iter().take(known.iter().count())) {
            return Err(Error::unexpected("it shows other notices than under an earlier head"));
        }
        Ok(notices)
    }

    /// The error for an `entry` that is missing, and that `known` do not account for.
    pub(super) async fn missing(
        &self,
        entry: u64,
        (head, known): (&VerifiedHead, &Arc<Notices>),
        options: &Options,
    ) -> Error {
        let covers =
            |notices: &Notices| notices.erased(entry).is_some() || entry < notices.expired();
        match self.newest_notices(head, known, options).await {
            Ok(newer) if covers(&newer) && !covers(known) => Error::Unreachable {
                url: self.endpoint().to_string(),
                cause: format!(
                    "entry {entry} was erased or expired after the head that is being read; try \
                     again, under the newest head"
                ),
            },
            _ => Error::unexpected(unannounced(entry)),
        }
    }
}
