//! The newest head that enough witnesses have cosigned.

use std::time::Duration;

use serde::Deserialize;
use tallylog_scrapi::VerifiedHead;
use tallylog_scrapi::c2sp::{Checkpoint, Cosignature, PinnedLog, Quorum};
use tokio::time::Instant;

use crate::endpoint::SMALL;
use crate::{Client, Error};

const POLL: Duration = Duration::from_millis(250);

/// What a log can show of a quorum.
#[derive(Debug, Clone)]
pub enum Witnessed {
    /// The quorum has cosigned this head.
    Yes(Box<WitnessedHead>),
    /// The log offers no checkpoint that the quorum has cosigned, for this reason.
    No(String),
}

/// A head whose tree a quorum has cosigned.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct WitnessedHead {
    /// The head.
    pub head: VerifiedHead,
    /// The checkpoint of the same tree with its cosignatures, for [`Quorum::verify`].
    pub checkpoint: Vec<u8>,
    /// Who cosigned it, and when.
    pub cosignatures: Vec<Cosignature>,
    /// How many newer entries the log had when it was asked, which `head` leaves out.
    pub unwitnessed: u64,
}

#[derive(Deserialize)]
struct Offer {
    checkpoints: Vec<Checkpoint>,
}

impl Client {
    /// The newest head that `quorum` has cosigned, proved to be of one history with the log's
    /// newest. Witnesses lag, so it waits up to `patience` for them to cover all that the log holds
    /// now, and then takes what there is.
    ///
    /// # Errors
    /// If the log cannot be reached or gives what does not verify, as when the history that it
    /// shows here is not the one that it showed the witnesses.
    pub async fn witnessed_head(
        &self,
        quorum: &Quorum,
        patience: Duration,
    ) -> Result<Witnessed, Error> {
        let started = Instant::now();
        let newest = self.head().await?;
        let size = newest.claims().size;
        let found = loop {
            let found = self.newest_cosigned(quorum).await?;
            let covers = found.as_ref().is_ok_and(|checkpoint| checkpoint.size() >= size);
            if covers || started.elapsed() >= patience {
                break found;
            }
            tokio::time::sleep(POLL).await;
        };
        let checkpoint = match found {
            Ok(checkpoint) => checkpoint,
            Err(reason) => return Ok(Witnessed::No(reason)),
        };
        let head = if checkpoint.size() == size {
            newest
        } else {
            let head = self.head_covering(checkpoint.size().saturating_sub(1)).await?;
            let (older, newer) =
                if head.claims().size < size { (&head, &newest) } else { (&newest, &head) };
            self.prove_extends(newer, older.claims().size, &older.claims().root).await?;
            head
        };
        let unwitnessed = size.saturating_sub(checkpoint.size());
        let checkpoint = checkpoint.to_string().into_bytes();
        let cosignatures = quorum.verify(&self.trust(), &head, &checkpoint)?;
        Ok(Witnessed::Yes(Box::new(WitnessedHead { head, checkpoint, cosignatures, unwitnessed })))
    }

    /// The inner error says why the newest checkpoint on offer falls short.
    async fn newest_cosigned(&self, quorum: &Quorum) -> Result<Result<Checkpoint, String>, Error> {
        let log = PinnedLog::from_trust(&self.trust())?;
        let offer = self.endpoint.get("cosigned/checkpoints", SMALL).await?;
        let Offer { mut checkpoints } = serde_json::from_slice(&offer)
            .map_err(|_| Error::unexpected("the list of cosigned checkpoints is malformed"))?;
        checkpoints.sort_by_key(|checkpoint| std::cmp::Reverse(checkpoint.size()));
        let mut reason = None;
        for checkpoint in checkpoints {
            match quorum.verify_checkpoint(&log, &checkpoint) {
                Ok(_) => return Ok(Ok(checkpoint)),
                Err(cause) => reason = reason.or(Some(cause.to_string())),
            }
        }
        Ok(Err(reason.unwrap_or_else(|| "no witness has cosigned for this log".to_owned())))
    }
}
